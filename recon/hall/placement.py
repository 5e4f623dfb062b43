"""Check that a table's PMTs stand in their zones and look into them."""

from dataclasses import replace

import numpy as np

from recon.base.errors import InputError, first_few, warn
from recon.base.outputs import PathLike
from recon.hall.pmts import DETECTORS, PmtTable, lie_in_own_zone
from recon.hall.shapes import POOL_CENTRE_M, Pool

# A PMT stands nearer than this to what it is mounted on, and has more water than this before it.
_CLEARANCE_M = 0.45
# If more PMTs than this face their walls, the table's sign convention is wrong, and not just a few rows.
_MOST_STRAYS = 5
# Two PMTs that are nearer than this are at one position, but for rounding.
_SAME_PLACE_M = 0.01


def placed(table: PmtTable, pool: Pool, hall_name: str, origin: PathLike) -> PmtTable:
    """Check a table against the pool, and return it with the few PMTs that face their walls marked as not live."""
    _require_own_zones(table, pool, hall_name, origin)
    _warn_of_shared_positions(table, origin)
    ahead, behind = (
        lie_in_own_zone(table.detector, table.position_m + step_m * table.facing, pool)
        for step_m in (_CLEARANCE_M, -_CLEARANCE_M)
    )
    backward = table.live & behind & ~ahead
    if not backward.any():
        return table
    finding = f"{origin}: the normals nx, ny, nz of PMT {first_few(table.pmt[backward])} point into the wall"
    if backward.sum() > _MOST_STRAYS:
        raise InputError(f"{finding}; give where the photocathode looks, so reverse their signs")
    warn(f"{finding}, so its hits are left out; give where the photocathode looks")
    return replace(table, live=table.live & ~backward)


def _warn_of_shared_positions(table: PmtTable, origin: PathLike) -> None:
    """Warn of live PMTs at one position. One that is not live may share its position with its replacement."""
    pmt, position_m = table.pmt[table.live], table.position_m[table.live]
    pairs = [
        f"{pmt[row]} and {other}"
        for row in range(len(pmt))
        for other in pmt[row + 1 :][np.linalg.norm(position_m[row + 1 :] - position_m[row], axis=1) < _SAME_PLACE_M][:1]
    ]
    if pairs:
        warn(f"{origin}: PMT {first_few(pairs)} are at one position; correct it, or mark one of each as not live")


def _require_own_zones(table: PmtTable, pool: Pool, hall_name: str, origin: PathLike) -> None:
    """Refuse PMTs outside their zone, with the likely cause."""
    inside = table.in_own_zone(pool)
    if inside.all():
        return
    position = table.position_m
    guesses = {
        "the positions look like millimetres; convert them to metres": position / 1000,
        "the positions look like centimetres; convert them to metres": position / 100,
        "z looks positive downwards; it is negative under water": position * (1, 1, -1),
        "x and y look swapped; x runs along the 16 m side": position[:, [1, 0, 2]],
        "z looks measured from the pool's middle; 0 is the surface": position + POOL_CENTRE_M,
        "z looks measured from the floor; 0 is the surface": position + 2 * np.array(POOL_CENTRE_M),
    }
    cause = "check its position and detector"
    if inside.mean() <= 0.9:
        fitting = (text for text, moved in guesses.items() if lie_in_own_zone(table.detector, moved, pool).mean() > 0.9)
        cause = next(fitting, "is this the table of another hall?")
        if abs(position).max() > 100:
            cause = list(guesses)[0 if abs(position).max() > 2000 else 1]
    row = int(np.argmin(inside))
    raise InputError(
        f"{origin}: PMT {table.pmt[row]} at {tuple(position[row].tolist())} is outside the "
        f"{DETECTORS[table.detector[row]]} of {hall_name} ({(~inside).sum()} of {len(table)} are misplaced): {cause}"
    )
