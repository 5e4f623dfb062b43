"""Daya Bay's three halls, whose descriptions ship with muonpool, and how to recognise them.

A description that only bears one of their names is not one of them.
"""

import functools
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Literal, NamedTuple, get_args

from recon.hall.description_files import read_hall
from recon.hall.halls import Hall, shape_digest
from recon.hall.octagons import as_pool
from recon.hall.terrain import FLAT, Terrain

DESCRIPTIONS = Path(str(files("recon.hall") / "descriptions"))
PoolKind = Literal["near", "far"]


class _Shipped(NamedTuple):
    """A hall's kind of pool, and its number of ADs in the early period, when the experiment had six in all."""

    pool: PoolKind
    early_ads: int


_SHIPPED = {"EH1": _Shipped("near", 2), "EH2": _Shipped("near", 1), "EH3": _Shipped("far", 3)}
HALL_NAMES = tuple(_SHIPPED)
DEFAULT_HALL = HALL_NAMES[0]


@functools.cache
def shipped_hall(name: str, six_ads: bool = False) -> Hall:
    if not six_ads:
        return read_hall(DESCRIPTIONS / f"{name}.toml")
    hall = shipped_hall(name)
    tank = replace(hall.tank, vessels=hall.tank.vessels[: _SHIPPED[name].early_ads])
    return replace(hall, pool=as_pool(tank), six_ads=True)


def is_daya_bay(hall: Hall) -> bool:
    """Tell whether this is one of the shipped halls, with any PMT table."""
    return hall.name in _SHIPPED and hall == replace(shipped_hall(hall.name, hall.six_ads), pmts=hall.pmts)


def is_as_shipped(hall: Hall) -> bool:
    """Tell whether this is one of the shipped halls, with the shipped PMT table too."""
    return is_daya_bay(hall) and hall.pmts == shipped_hall(hall.name).pmts


@functools.lru_cache(maxsize=16)
def daya_bay_pool(hall: Hall) -> PoolKind | None:
    """Return which of Daya Bay's pools has the shapes of this hall, whatever its name; None for any other tank."""
    for name, shipped in _SHIPPED.items():
        if any(shape_digest(shipped_hall(name, early)) == shape_digest(hall) for early in (False, True)):
            return shipped.pool
    return None


def pool_shape(hall: Hall) -> str:
    """Return a word for the hall's shapes, which is the same for all halls that one light model serves."""
    return daya_bay_pool(hall) or shape_digest(hall)


def one_hall_of_each_pool() -> list[Hall]:
    """Return the first hall with the near pool, and the first with the far one."""
    first = {shipped.pool: name for name, shipped in reversed(_SHIPPED.items())}
    return [shipped_hall(first[pool]) for pool in get_args(PoolKind)]


def other_halls(hall: Hall) -> list[Hall]:
    """Return the other halls of the site, if this is one of Daya Bay's."""
    return [shipped_hall(name) for name in HALL_NAMES if name != hall.name] if is_daya_bay(hall) else []


def terrain_of(hall: Hall) -> Terrain:
    """Return the shape of the rock over a hall, also over one that a program has built without it."""
    if hall.terrain is None and hall.name in _SHIPPED:
        return terrain_of(shipped_hall(hall.name))
    return hall.terrain or FLAT
