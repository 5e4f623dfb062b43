"""Check tracks, found or true, as (tracks, 4) arrays of x0, y0, theta and phi."""

from collections.abc import Sequence

import numpy as np

from recon.base.arrays import Array
from recon.base.placeholders import is_code
from recon.geometry.directions import unit_vectors
from recon.hall import Tank
from recon.screening.origin import Origin
from recon.screening.points import LENGTH_UNITS

_LEAST_CODE = 99.0
# phi may run from -180 or from 0, and be shifted a little.
_MOST_PHI_DEG = 540.0
# A muon that lights the tank passes within this distance of it, and most pass through it.
_FARTHEST_M = 30.0
# It takes this many different values to recognise radians: in both angles at once, and in one alone.
_FEWEST_IN_BOTH = 3
_FEWEST_IN_ONE = 10
# In radians the angles of a sample spread over at least this much.
_LEAST_SPREAD = 0.3


def has_placeholder(lines: Array) -> Array:
    """Mark the tracks with a code such as -999, one non-zero number four times, or one large number as x0 and y0."""
    x0_m, y0_m, theta_deg, phi_deg = lines.T
    is_repeated = (x0_m == y0_m) & (
        (abs(x0_m) >= _LEAST_CODE) | ((x0_m != 0) & (x0_m == theta_deg) & (x0_m == phi_deg))
    )
    return np.asarray(is_code(lines).any(axis=1) | is_repeated)


def is_out_of_range(lines: Array, slack_deg: float = 0.0) -> Array:
    """Mark the tracks whose theta or phi is outside its range."""
    _, _, theta_deg, phi_deg = lines.T
    return np.asarray((abs(theta_deg - 90) > 90 + slack_deg) | (abs(phi_deg) > _MOST_PHI_DEG))


def misses_the_hall(lines: Array, tank: Tank) -> Array:
    return np.asarray(_distance_m(lines, tank) > tank.radius_m + _FARTHEST_M)


def _distance_m(lines: Array, tank: Tank, x_factor: float = 1.0, y_factor: float = 1.0) -> Array:
    """Return each track's closest distance to the pool's centre, after scaling x0 and y0 by the factors."""
    x0_m, y0_m, theta_deg, phi_deg = lines.T
    apart = np.column_stack([x_factor * x0_m, y_factor * y0_m, np.zeros(len(lines))]) - tank.centre_m
    return np.asarray(np.linalg.norm(np.cross(apart, unit_vectors(theta_deg, phi_deg)), axis=1))


def require_degrees(lines: Array, columns: Sequence[str], origin: Origin) -> None:
    """Refuse angles that look like radians. A column whose scale is set, even to 1, is not checked."""
    _, _, theta, phi = lines.T
    looks_small = {
        name: len(np.unique(values)) if abs(values).max() <= most and np.ptp(values) > _LEAST_SPREAD else 0
        for name, values, most in ((columns[2], theta, np.pi + 0.01), (columns[3], phi, 2 * np.pi + 0.01))
        if origin.checks_whole_columns and len(lines) and name not in origin.scales
    }
    fewest = _FEWEST_IN_BOTH if len(looks_small) == 2 and all(looks_small.values()) else _FEWEST_IN_ONE
    if in_radians := [name for name, distinct in looks_small.items() if distinct >= fewest]:
        finding = f"look{'s' * (len(in_radians) == 1)} like radians"
        otherwise = ", or 1 if they are degrees" + "; cosines must be converted" * bool(abs(theta).max() <= 1)
        raise origin.wrong_unit(in_radians, finding, np.degrees(1), otherwise)


def require_metres(lines: Array, tank: Tank, columns: Sequence[str], origin: Origin) -> None:
    """Refuse tracks that mostly miss the hall, if reading x0 or y0 as centimetres or millimetres explains that."""
    if not origin.checks_whole_columns or len(lines) < _FEWEST_IN_BOTH or misses_the_hall(lines, tank).mean() <= 0.5:
        return
    for unit, factor in reversed(LENGTH_UNITS.items()):
        for names, factors in (
            (columns[:1], (factor, 1)),
            (columns[1:2], (1, factor)),
            (columns[:2], (factor, factor)),
        ):
            if np.median(_distance_m(lines, tank, *factors)) < tank.radius_m:
                raise origin.wrong_unit(names, f"look{'s' * (len(names) == 1)} like {unit}", factor)
