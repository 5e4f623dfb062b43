"""Section 4: which hits are in the Use Set, and how the bad-hit tolerances shrink."""

from recon.base.arrays import Array, Record
from recon.base.jit import lean_kernel
from recon.geometry.light_path import Line, emission_point, facing_cosine, residual_distance, time_residual
from recon.geometry.obstacles import depth_in_ad, obstruction, outside_water, ows_obstruction
from recon.hall import FIRST_AD, FLOOR, IWS, OWS
from recon.lms.state import DETECTOR_COUNT, Rules, Search, Tolerances, cone_of, position_of

# A tolerance is set this far under the value that it is to exclude.
_JUST_UNDER = 1e-9
# PMTs within this distance of one line count as lying on it.
_COLLINEAR_M = 0.05


@lean_kernel
def adjoins(start_wall: int, wall: int) -> bool:
    """Whether hits on ``wall`` join an initial set begun on ``start_wall``. The floor takes only its own."""
    if wall == FLOOR:
        return True
    return start_wall != FLOOR and (wall - start_wall + 1) % 8 <= 2


@lean_kernel
def select_initial(search: Search, rules: Rules, first: int) -> int:
    """The candidate ``first`` and the largest pool hits around its wall. Returns the size of this Use Set."""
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
def _measure_obstructions(search: Search, rules: Rules, line: Line) -> None:
    """``obstruction`` of every candidate, with its branches lifted out of the loops so that these run as SIMD."""
    hits = search.hits
    pool = rules.pool
    iws = search.detectors[IWS]
    ows = search.detectors[OWS]
    for i in range(ows.begin, ows.end):
        hits.obstruction[i] = ows_obstruction(pool, emission_point(line, hits.d_0q[i]), position_of(hits, i))
    for i in range(iws.begin, iws.end):
        hits.obstruction[i] = max(0.0, outside_water(pool.inner, emission_point(line, hits.d_0q[i])))
    for ad in range(pool.ad_count):
        centre = pool.ad_centres_m[ad]
        for i in range(iws.begin, iws.end):
            depth = depth_in_ad(centre, 0.0, emission_point(line, hits.d_0q[i]), position_of(hits, i))
            hits.obstruction[i] = depth if depth > hits.obstruction[i] else hits.obstruction[i]
    for i in range(search.detectors[FIRST_AD].begin, search.detectors[DETECTOR_COUNT - 1].end):
        q = emission_point(line, hits.d_0q[i])
        hits.obstruction[i] = obstruction(pool, hits.detector[i], q, position_of(hits, i))


@lean_kernel
def select_direct(search: Search, rules: Rules, line: Line, tolerances: Tolerances) -> int:
    """The three criteria for seeing direct light. Returns the size of the new Use Set."""
    hits = search.hits
    count = 0
    for detector, state in enumerate(search.detectors):
        cone = cone_of(rules, detector)
        t0 = state.t0
        for i in range(state.begin, state.end):
            hits.d_qe[i] = residual_distance(time_residual(hits.time[i], t0, hits.t_0p[i]), cone)
            q = emission_point(line, hits.d_0q[i])
            facing = (hits.nx[i], hits.ny[i], hits.nz[i])
            hits.facing[i] = facing_cosine(position_of(hits, i), q, hits.d_qp[i], facing)
    _measure_obstructions(search, rules, line)
    for i in range(search.detectors[DETECTOR_COUNT - 1].end):
        in_time = (hits.d_qe[i] <= tolerances.residual_m) | (not rules.use_times)
        # Counted without a branch, which the processor could not predict.
        search.members[count] = i
        count += in_time & (hits.obstruction[i] <= tolerances.obstacle_m) & (hits.facing[i] <= tolerances.facing)
    return count


@lean_kernel
def _shrink(search: Search, count: int, measure: Array, tolerance: float, final: float, most: int) -> tuple[float, int]:
    """Lower the tolerance on ``measure`` to exclude up to ``most`` hits. Returns it, and the Use Set's new size."""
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
    """Exclude the worst hits of a Use Set of ``count``. Returns the new tolerances and its new size.

    Each tolerance may exclude six, but from a set of under ten only one goes in all. There is no floor: a set that
    gets too small is rejected later.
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
    """Whether the PMTs lie on one line, about which a track could be turned freely."""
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
