"""The keys of a detector description, as its TOML file has them. Lengths are metres, with z up."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from recon.base.errors import nearest
from recon.base.settings import RelativePath, Settings
from recon.hall.tank import MOST_CORNERS, MOST_VESSELS, Lid, Point
from recon.settings import RPC_RESOLUTION_M, DetectorSettings

PMT_RADIUS_M = 0.10
_LONGEST_NAME = 40
# Hardly a muon gets deeper than this.
_DEEPEST_MWE = 12_000
_SECTIONS_OF_CONFIG = ("simulation", "switches", "input", "tune", "compare")


def _printable(name: str) -> str:
    if not (0 < len(name.strip()) <= _LONGEST_NAME and name.isprintable()):
        raise ValueError(f"give a name of 1 to {_LONGEST_NAME} characters, on one line")
    return name.strip()


def _fit_for_columns(name: str) -> str:
    if not re.fullmatch(r"[^\W_][\w -]*", name):
        raise ValueError("it goes into the names of columns, so use letters and digits, with any -, _ or space between")
    return name


def _as_list(tables: Any) -> Any:
    """Read [zone] as a single [[zone]]."""
    return [tables] if isinstance(tables, Mapping) else tables


def _as_pair(value: Any) -> Any:
    return (value, value) if isinstance(value, int | float) else value


_Name = Annotated[str, AfterValidator(_printable)]


class ZoneKeys(Settings):
    name: Annotated[_Name, AfterValidator(_fit_for_columns)]
    floor_m: float
    trigger_multiplicity: PositiveInt
    radius_m: PositiveFloat | None = None
    corners_m: tuple[Point, ...] | None = Field(default=None, max_length=MOST_CORNERS)

    @model_validator(mode="after")
    def _has_one_outline(self) -> Self:
        if (self.radius_m is None) == (self.corners_m is None):
            raise ValueError("give either radius_m, for a cylinder, or corners_m, for a polygon")
        return self


class VesselKeys(Settings):
    name: _Name | None = None
    centre_m: Point
    radius_m: PositiveFloat
    top_m: float
    bottom_m: float
    is_ad: bool = False


class RpcKeys(Settings):
    z_m: float
    half_size_m: Annotated[tuple[PositiveFloat, PositiveFloat], BeforeValidator(_as_pair)]
    centre_m: Point = (0.0, 0.0)
    resolution_m: PositiveFloat = RPC_RESOLUTION_M


class TelescopeKeys(Settings):
    y_m: tuple[float, ...] = Field(min_length=1)
    z_m: float


class HillKeys(Settings):
    east: float
    north: float
    width: PositiveFloat
    height: NonNegativeFloat


class TerrainKeys(Settings):
    plain: NonNegativeFloat = 1.0
    hills: tuple[HillKeys, ...] = ()

    @model_validator(mode="after")
    def _covers_the_hall(self) -> Self:
        if not self.plain + sum(hill.height for hill in self.hills):
            raise ValueError("it has no rock; give the plain or a hill a height, or set overburden_mwe = 0")
        return self


class SiteKeys(Settings):
    overburden_mwe: NonNegativeFloat = Field(le=_DEEPEST_MWE)
    bearing_of_x_deg: float
    muon_flux_hz_m2: PositiveFloat | None = None
    position_m: Point | None = None
    terrain: TerrainKeys = TerrainKeys()


class Description(DetectorSettings):
    """A whole description. docs/own-detector.md says what each key means."""

    name: _Name
    pmts: RelativePath = None
    top_m: float
    lid: Lid
    pmt_radius_m: PositiveFloat = PMT_RADIUS_M
    zone: Annotated[tuple[ZoneKeys, ...], BeforeValidator(_as_list)] = Field(min_length=1, max_length=2)
    vessel: Annotated[tuple[VesselKeys, ...], BeforeValidator(_as_list)] = Field(default=(), max_length=MOST_VESSELS)
    rpc: RpcKeys | None = None
    telescopes: TelescopeKeys | None = None
    site: SiteKeys

    @classmethod
    def _explanation(cls, problem: Mapping[str, Any]) -> str:
        *tables, last = problem["loc"] or ("the file",)
        key = key_name(*tables, last)
        if problem["type"] == "extra_forbidden":
            return f"unknown key {key}; {_cure_for_unknown(str(last), _keys_within(cls, tables))}"
        if problem["type"] == "missing" and isinstance(last, str):
            return f"{key} is missing; add it, as docs/own-detector.md shows"
        if problem["type"] == "too_long" and last in ("zone", "vessel", "corners_m"):
            return f"{key}: there are {problem['ctx']['actual_length']}; give at most {problem['ctx']['max_length']}"
        if problem["type"] in ("missing", "tuple_type", "too_long") and key.partition("_m")[1]:
            return f"{key}: {problem['msg']}; write a point as [x, y], and several as [[x, y], [x, y], ...]"
        value = "" if isinstance(problem["input"], Mapping | list | tuple) else f" = {problem['input']!r}"
        return f"{key}{value}: {problem['msg'].removeprefix('Value error, ')}"


def key_name(*place: str | int) -> str:
    """Spell a key for a message. The tables and items of a list count from 1, as in zone[1].radius_m."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")


def _keys_within(kind: type[Settings], tables: list[str | int]) -> list[str]:
    """List the keys that the table at this place may have."""
    for table in (part for part in tables if isinstance(part, str)):
        annotation: Any = kind.model_fields[table].annotation
        kind = (get_args(annotation) or [annotation])[0]
    return list(kind.model_fields)


def _cure_for_unknown(key: str, known: list[str]) -> str:
    if key in Description.model_fields:
        return "move it above the first table"
    if key in _SECTIONS_OF_CONFIG:
        return "it is no part of a detector, so move it to a --config file"
    if key.startswith("diameter") and "radius_m" in known:
        return "give radius_m, which is half of it"
    if (in_metres := re.sub("_[cm]m$", "_m", key)) in known:
        return f"give {in_metres}, in metres"
    return f"did you mean {nearest(key, known)}? The keys there are {', '.join(known)}"
