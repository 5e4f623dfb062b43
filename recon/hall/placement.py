"""Check that a table's PMTs stand in their zones and look into them."""

from dataclasses import replace

import numpy as np

from recon.base.errors import InputError, first_few, warn
from recon.base.outputs import PathLike
from recon.hall.pmts import PmtTable, detector_names, lie_in_own_zone
from recon.hall.tank import Tank

# A PMT stands nearer than this to what it is mounted on, and has more water than this before it.
_CLEARANCE_M = 0.45
# If more PMTs than this face their walls, the table's sign convention is wrong, and not just a few rows.
_MOST_STRAYS = 5
# Two PMTs that are nearer than this are at one position, but for rounding.
_SAME_PLACE_M = 0.01
# With a larger share of its PMTs in their places, a table has the right unit and frame.
_FEW_MISPLACED = 0.9
_CURE = "check its position and detector; x_m, y_m and z_m are the centre of its photocathode, which is in the water"


def placed(table: PmtTable, tank: Tank, hall_name: str, origin: PathLike) -> PmtTable:
    """Check a table against the tank, and return it with the few PMTs that face their walls marked as not live."""
    if table.zone_names != (names := tuple(zone.name for zone in tank.zones)):
        if (table.in_pool & (table.detector >= len(names))).any():
            raise InputError(f"{origin}: has PMTs in a second zone, but {hall_name} has one; give that hall's table")
        table = replace(table, zone_names=names)
    _require_own_zones(table, tank, hall_name, origin)
    _warn_of_shared_positions(table, origin)
    ahead, behind = (
        lie_in_own_zone(table.detector, table.position_m + step_m * table.facing, tank)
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


def _require_own_zones(table: PmtTable, tank: Tank, hall_name: str, origin: PathLike) -> None:
    """Refuse PMTs outside their zone, with the likely cause."""
    inside = table.in_own_zone(tank)
    if inside.all():
        return
    row = int(np.argmin(inside))
    position_m = table.position_m[row]
    where = f"outside the {detector_names(table.zone_names)[table.detector[row]]} of {hall_name}"
    if table.in_pool[row]:
        where += "".join(f", inside {vessel.name}" for vessel in tank.vessels if vessel.contains(position_m[None])[0])
    cause = _cause_of_many(table, tank) if inside.mean() <= _FEW_MISPLACED else _CURE
    raise InputError(
        f"{origin}: PMT {table.pmt[row]} at {tuple(position_m.tolist())} is {where} "
        f"({(~inside).sum()} of {len(table)} are misplaced): {cause}"
    )


def _cause_of_many(table: PmtTable, tank: Tank) -> str:
    """Guess the unit or the frame of a table in which many PMTs are misplaced."""
    position = table.position_m
    top_m, floor_m = tank.outer.top_m, tank.outer.floor_m
    heights = f"the water reaches from z = {floor_m:g} to {top_m:g}"
    middle_m = np.array([0, 0, tank.centre_m[2]])
    guesses = {
        "the positions look like millimetres; convert them to metres": position / 1000,
        "the positions look like centimetres; convert them to metres": position / 100,
        f"z looks positive downwards; {heights}": position * (1, 1, -1),
        "x and y look swapped; exchange them": position[:, [1, 0, 2]],
        f"z looks measured from the pool's middle; {heights}": position + middle_m,
        f"z looks measured from the floor; {heights}": position + np.array([0, 0, floor_m]),
    }
    if abs(position).max() > 100:
        return list(guesses)[0 if abs(position).max() > 2000 else 1]
    fits = (text for text, at in guesses.items() if lie_in_own_zone(table.detector, at, tank).mean() > _FEW_MISPLACED)
    return next(fits, f"is this the table of another hall? If not, {_CURE}")
