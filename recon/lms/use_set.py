"""Select the Use Set, the hits that are taken to see direct light, by three cuts (section 4 of the paper).

A hit passes if its time residual as a distance is within d_tol, its light is obstructed by no more than s_tol, and its
PMT faces the light to within r_tol. Outliers are rejected step by step: each iteration of the fit lowers the tolerances
to just under the worst few hits, until they reach their final values.
"""

import numpy as np

from recon.base.arrays import Array, Record, i64
from recon.base.jit import lean_kernel
from recon.geometry.light_path import Line, emission_point, facing_cosine, residual_distance, time_residual
from recon.geometry.obstacles import measure_obstructions, set_emission_point, set_pmt
from recon.hall import FLOOR
from recon.hall.pmts import SIDE_WALLS
from recon.lms.state import Rules, Search, Tolerances, cone_of, padded_end, position_of

# A tolerance is set this far under the value that it is to exclude.
_JUST_UNDER = 1e-9
# PMTs within this distance of one line count as lying on it.
_COLLINEAR_M = 0.05


@lean_kernel
def adjoins(start_wall: int, wall: int) -> bool:
    """Return whether hits on ``wall`` join an initial set begun on ``start_wall``.

    Those on the floor always do. Those on a side wall do if the set began on that wall, or on one next to it.
    """
    if wall == FLOOR:
        return True
    return start_wall != FLOOR and (wall - start_wall + 1) % SIDE_WALLS <= 2


@lean_kernel
def select_initial(search: Search, rules: Rules, first: int) -> int:
    """Start the Use Set with hit ``first`` and the largest pool hits around its wall, and return its size."""
    hits = search.hits
    members = search.members
    members[0] = first
    count = 1
    for i in search.by_charge:
        if i != first and count <= rules.max_initial_hits and adjoins(hits.wall[first], hits.wall[i]):
            place = count
            while place > 0 and members[place - 1] > i:
                members[place] = members[place - 1]
                place -= 1
            members[place] = i
            count += 1
    return count


@lean_kernel
def _measure_obstructions(hits: Record, solids: Record, line: Line, detector: int, listed: Array) -> None:
    """Fill ``obstruction`` for one detector's listed candidates, packed together so that the loops run as SIMD."""
    for k, i in enumerate(listed):
        set_emission_point(hits, k, emission_point(line, hits.d_0q[i]))
        set_pmt(hits, k, position_of(hits, i))
    measure_obstructions(solids, detector, 0.0, hits, padded_end(i64(0), len(listed)))
    for k, i in enumerate(listed):
        hits.obstruction[i] = hits.depth_m[k]


@lean_kernel
def select_direct(search: Search, rules: Rules, line: Line, tolerances: Tolerances) -> int:
    """Select the hits that pass the three cuts for direct light, and return the size of this new Use Set.

    Obstacles take the most time, and so are looked for only where the other two cuts are passed.
    """
    hits = search.hits
    members = search.members
    count = 0
    for detector, state in enumerate(search.detectors):
        if state.begin == state.end:
            continue
        cone = cone_of(rules, detector)
        t0 = state.t0
        for i in range(state.begin, padded_end(state.begin, state.end)):
            hits.d_qe[i] = residual_distance(time_residual(hits.time[i], t0, hits.t_0p[i]), cone)
            q = emission_point(line, hits.d_0q[i])
            facing = (hits.nx[i], hits.ny[i], hits.nz[i])
            hits.facing[i] = facing_cosine(position_of(hits, i), q, hits.d_qp[i], facing)
            in_time = (hits.d_qe[i] <= tolerances.residual_m) | (not rules.use_times)
            hits.may_be_direct[i] = in_time & (hits.facing[i] <= tolerances.facing)
        # Counted without a branch, which the processor could not predict.
        end = np.uint64(count)
        for i in range(state.begin, state.end):
            members[end] = i
            end += hits.may_be_direct[i]
        listed = members[count:end]
        _measure_obstructions(hits, rules.solids, line, detector, listed)
        for i in listed:
            members[np.uint64(count)] = i
            count += hits.obstruction[i] <= tolerances.obstacle_m
    return count


@lean_kernel
def _shrink(search: Search, count: int, measure: Array, tolerance: float, final: float, most: int) -> tuple[float, int]:
    """Lower the tolerance on ``measure`` to exclude up to ``most`` hits, and return it and the Use Set's new size."""
    if tolerance <= final or most <= 0:
        return tolerance, count
    largest = search.largest[: most + 1]
    for place in range(len(largest)):
        largest[place] = final
    for i in search.members[:count]:
        if measure[i] > largest[most]:
            place = most
            while place > 0 and largest[place - 1] < measure[i]:
                largest[place] = largest[place - 1]
                place -= 1
            largest[place] = measure[i]
    tolerance = final if largest[most] <= final else max(final, largest[most - 1] - _JUST_UNDER)
    remaining = 0
    for i in search.members[:count]:
        search.members[remaining] = i
        remaining += measure[i] <= tolerance
    return tolerance, remaining


@lean_kernel
def shrink_tolerances(search: Search, rules: Rules, count: int, now: Tolerances) -> tuple[Tolerances, int]:
    """Exclude the worst hits of a Use Set of ``count``. Return the new tolerances and its new size.

    By default each tolerance may exclude six hits, but a set of under ten loses only one hit to all three together. A
    set may shrink to any size here; one that gets too small is rejected later.
    """
    hits = search.hits
    final = rules.final
    most = rules.max_excluded_hits
    kept = count - 1 if count < rules.few_hits else 0
    residual_m, count = _shrink(search, count, hits.d_qe, now.residual_m, final.residual_m, min(most, count - kept))
    allowed = min(most, count - kept)
    obstacle_m, count = _shrink(search, count, hits.obstruction, now.obstacle_m, final.obstacle_m, allowed)
    facing, count = _shrink(search, count, hits.facing, now.facing, final.facing, min(most, count - kept))
    return Tolerances(residual_m, obstacle_m, facing), count


@lean_kernel
def fully_shrunk(tolerances: Tolerances, final: Tolerances) -> bool:
    return (
        tolerances.residual_m <= final.residual_m
        and tolerances.obstacle_m <= final.obstacle_m
        and tolerances.facing <= final.facing
    )


@lean_kernel
def are_collinear(hits: Record, count: int) -> bool:
    """Return whether the PMTs lie on one line, about which a track could be turned freely."""
    axis = (0.0, 0.0, 0.0)
    length = 0.0
    for i in range(count):
        x, y, z = hits.x[i] - hits.x[0], hits.y[i] - hits.y[0], hits.z[i] - hits.z[0]
        if x * x + y * y + z * z > length:
            axis = (x, y, z)
            length = x * x + y * y + z * z
    for i in range(count):
        x, y, z = hits.x[i] - hits.x[0], hits.y[i] - hits.y[0], hits.z[i] - hits.z[0]
        along = x * axis[0] + y * axis[1] + z * axis[2]
        if x * x + y * y + z * z - along * along / length > _COLLINEAR_M**2:
            return False
    return True
