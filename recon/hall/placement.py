"""Check that a table's PMTs stand in their zones and look into them."""

from dataclasses import replace
from functools import partial

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import InputError, first_few, warn
from recon.base.outputs import PathLike
from recon.hall.pmts import PmtTable, detector_names, in_all_periods, lie_in_own_zone, without
from recon.hall.tank import Tank

# A PMT faces its wall if the water ends within the first distance before it, and goes on for the second behind it.
_AHEAD_M, _BEHIND_M = 0.45, 0.6
# If more PMTs than this face their walls, the table's sign convention is wrong, and not just a few rows.
_MOST_STRAYS = 5
# Two PMTs that are nearer than this are at one position, but for rounding.
_SAME_PLACE_M = 0.01
# With a larger share of its PMTs in their places, a table has the right unit and frame.
_FEW_MISPLACED = 0.9
# A table in metres spans at most two of the tank's radii, and one in centimetres more than this many.
_LEAST_CENTIMETRE_SCALE = 30
# PMTs that lie in the water once they are moved forward by this much were given at their mounts.
_ON_THE_WALL_M = 0.3
_CURE = "check its position and detector; x_m, y_m and z_m are the centre of its photocathode, which is in the water"


def placed(table: PmtTable, tank: Tank, hall_name: str, origin: PathLike) -> PmtTable:
    """Check a table against the tank, and return it with the few PMTs that face their walls marked as not live."""
    if table.zone_names != (names := tuple(zone.name for zone in tank.zones)):
        if (table.in_pool & (table.detector >= len(names))).any():
            raise InputError(f"{origin}: has PMTs in a second zone, but {hall_name} has one; give that hall's table")
        table = in_all_periods(partial(replace, zone_names=names), table)
    _require_own_zones(table, tank, hall_name, origin)
    _warn_of_shared_positions(table.history.tables[-1] if table.history else table, origin)
    ahead_m, behind_m = (table.position_m + step_m * table.facing for step_m in (_AHEAD_M, -_BEHIND_M))
    has_room = lie_in_own_zone(table.detector, ahead_m, tank)
    for vessel in tank.vessels:
        has_room |= table.in_pool & vessel.contains(ahead_m)
    backward = table.live & ~has_room & lie_in_own_zone(table.detector, behind_m, tank)
    if not backward.any():
        return table
    finding = f"{origin}: the normals nx, ny, nz of PMT {first_few(table.pmt[backward])} point into the wall"
    if backward.sum() > _MOST_STRAYS:
        raise InputError(f"{finding}; give where the photocathode looks, so reverse their signs")
    warn(f"{finding}, so its hits are left out; give where the photocathode looks")
    return without(backward, table)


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
    scale = np.ptp(position, axis=0).max() / tank.radius_m
    if scale > _LEAST_CENTIMETRE_SCALE:
        unit = "millimetres" if scale > 10 * _LEAST_CENTIMETRE_SCALE else "centimetres"
        return f"the positions look like {unit}; convert them to metres"

    def fit(positions_m: Array) -> bool:
        return bool(lie_in_own_zone(table.detector, positions_m, tank).mean() > _FEW_MISPLACED)

    if fit(position + _ON_THE_WALL_M * table.facing):
        return "they lie on their walls or just beyond; give the centre of each photocathode, which is in the water"
    top_m, floor_m = tank.outer.top_m, tank.outer.floor_m
    guesses = {
        "z looks positive downwards": position * (1, 1, -1),
        "z looks measured from the floor": position + np.array([0, 0, floor_m]),
        "z looks measured from the pool's middle": position + np.array([0, 0, tank.centre_m[2]]),
        "z looks measured from the top": position + np.array([0, 0, top_m]),
    }
    if causes := [text for text, positions_m in guesses.items() if fit(positions_m)]:
        return f"{', or '.join(causes)}; the water reaches from z = {floor_m:g} to {top_m:g}"
    if fit(position[:, [1, 0, 2]]):
        return "x and y look swapped; exchange them"
    return f"is this the table of another hall? If not, {_CURE}"
