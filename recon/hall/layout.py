"""The default PMT layouts, from the design grids."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.hall.pmts import DETECTORS, EMI, FIRST_AD, FLOOR, HAMAMATSU, PmtTable
from recon.hall.shapes import AD_MIDDLE_M, WALL_NORMALS, Pool

Values = tuple[float, ...]
_COLUMNS = ["detector", "wall", "x_m", "y_m", "z_m", "nx", "ny", "nz"]


class _WallGrid(NamedTuple):
    """A grid of PMTs on each wall of a zone. Its columns are distances from the wall's middle, to both sides."""

    detector: str
    faces_out: bool
    stand_off_m: float
    end_columns_m: Values
    side_columns_m: Values
    corner_columns_m: Values
    rows_m: Values


class _FloorGrid(NamedTuple):
    """The PMTs on a zone's floor. Each point also stands for its mirror images in x and y."""

    detector: str
    z_m: float
    points_m: tuple[tuple[float, float], ...]


class Layout(NamedTuple):
    walls: tuple[_WallGrid, ...]
    floors: tuple[_FloorGrid, ...]
    emi_counts: dict[str, int]


# fmt: off
NEAR_LAYOUT = Layout(
    walls=(
        _WallGrid("IWS", False, 0.22, (0,), (0, 2.75), (0.7,), (-0.5, -3.35, -5.5, -7.7)),
        _WallGrid("IWS", False, 0.22, (1.1,), (1.4, 4.1), (), (-1.6, -4.6, -7.55)),
        _WallGrid("OWS", True, 0.19, (0,), (0, 2.75), (0.7,), (-1.05, -4.0, -6.35, -8.45)),
        _WallGrid("OWS", False, 0.22, (1.1,), (1.4, 4.1), (1.1,), (-0.9, -3.9, -6.85, -9.45)),
    ),
    floors=(
        _FloorGrid("IWS", -8.7, ((6, 0.8), (5.4, 2.4), (4, 3), (1, 3), (1, 0.8), (0, 0))),
        _FloorGrid("OWS", -9.6, ((7.3, 0), (6.85, 2.2), (5.2, 3.85), (3.05, 4.3), (0, 4.3), (3, 0), (0.6, 2), (0, 0))),
    ),
    emi_counts={"IWS": 44, "OWS": 59},
)
FAR_LAYOUT = Layout(
    walls=(
        _WallGrid("IWS", False, 0.35, (0, 2.9), (0, 2.9), (0.7,), (-0.35, -3.35, -5.55, -7.8)),
        _WallGrid("IWS", False, 0.35, (1.45, 4.15), (1.45, 4.15), (), (-1.7, -4.65, -7.65)),
        _WallGrid("OWS", True, 0.38, (1.45, 4.15), (1.45, 4.15), (0.7,), (-1.6, -4.6, -6.8, -9.05)),
        _WallGrid("OWS", False, 0.35, (1.45, 4.15), (1.45, 4.15), (1.15,), (-1.0, -3.95, -6.95, -9.55)),
    ),
    floors=(
        _FloorGrid("IWS", -8.55, ((0.6, 4.4), (0.6, 6.15), (4, 6.15), (5.25, 5.25), (6.15, 4), (6.15, 0.6),
                                  (4.4, 0.6), (0.6, 0), (0, 0.6))),
        _FloorGrid("OWS", -9.55, ((0.6, 5), (0.6, 7.35), (4, 7.35), (6, 6), (7.35, 4), (7.35, 0.6), (5, 0.6),
                                  (3, 2.3))),
    ),
    emi_counts={"IWS": 57, "OWS": 78},
)
# fmt: on

_AD_PMT_RADIUS_M = 2.32
_AD_RINGS_M = np.arange(-1.75, 2, 0.5)
_AD_COLUMNS = 24


def _both_signs(*values: float) -> list[float]:
    return sorted({sign * value + 0.0 for value in values for sign in (-1, 1)})


def _wall_pmts(grid: _WallGrid, pool: Pool) -> Iterator[tuple[object, ...]]:
    mounted_on = pool.outer if grid.detector == "OWS" and not grid.faces_out else pool.inner
    columns = (grid.end_columns_m, grid.corner_columns_m, grid.side_columns_m, grid.corner_columns_m)
    for index, (middle, normal) in enumerate(zip(mounted_on.wall_middles(), WALL_NORMALS, strict=True)):
        facing = normal if grid.faces_out else -normal
        for column, z in itertools.product(_both_signs(*columns[index % 4]), grid.rows_m):
            x, y = middle + grid.stand_off_m * facing + column * np.array([-normal[1], normal[0]])
            yield grid.detector, index + 1, x, y, z, facing[0] + 0.0, facing[1] + 0.0, 0.0


def _floor_pmts(grid: _FloorGrid) -> Iterator[tuple[object, ...]]:
    for point in grid.points_m:
        for x, y in itertools.product(_both_signs(point[0]), _both_signs(point[1])):
            yield grid.detector, FLOOR, x, y, grid.z_m, 0.0, 0.0, 1.0


def pool_pmts(layout: Layout, pool: Pool) -> PmtTable:
    """Build a pool's PMT table, with ids from 1 and the IWS first.

    Which PMTs are EMIs is not public, so they are spread evenly over the ids.
    """
    rows = [row for grid in layout.walls for row in _wall_pmts(grid, pool)]
    rows += [row for floor in layout.floors for row in _floor_pmts(floor)]
    frame = pd.DataFrame(rows, columns=_COLUMNS).sort_values("detector", kind="stable", ignore_index=True)
    frame = frame.round({"x_m": 4, "y_m": 4}).assign(pmt=np.arange(1, len(frame) + 1), model=HAMAMATSU)
    for detector, emi_count in layout.emi_counts.items():
        members = frame.index[frame["detector"] == detector]
        frame.loc[members[np.arange(emi_count) * len(members) // emi_count], "model"] = EMI
    return PmtTable.from_frame(frame)


def with_ad_pmts(table: PmtTable, pool: Pool) -> PmtTable:
    """Add 192 PMTs in each AD, numbered after the table's last id. A table that has AD PMTs is left as it is."""
    if not table.in_pool.all():
        return table
    rows = []
    for ad, (x, y) in enumerate(pool.ads()):
        for ring, column in itertools.product(_AD_RINGS_M, range(_AD_COLUMNS)):
            angle = 2 * np.pi * (column + 0.5) / _AD_COLUMNS
            cos, sin = np.cos(angle), np.sin(angle)
            place = x + _AD_PMT_RADIUS_M * cos, y + _AD_PMT_RADIUS_M * sin, AD_MIDDLE_M + ring
            rows.append((DETECTORS[FIRST_AD + ad], 0, *place, -cos, -sin, 0.0))
    added = pd.DataFrame(rows, columns=_COLUMNS).round(6)
    added = added.assign(pmt=table.pmt[-1] + 1 + np.arange(len(added)), model=HAMAMATSU, live=True)
    return PmtTable.from_frame(pd.concat([table.to_frame(), added]))
