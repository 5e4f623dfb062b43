"""Build the template bank: tracks that cover the pool, each with the light that the blurred model predicts.

The tracks are drawn from a scrambled Sobol sequence (quasi-Monte Carlo). Each one's expected charges and times are
quantised to bytes. A principal component analysis of the log charges gives each track a few coordinates, in which an
event can be compared quickly with the whole bank.
"""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, Vector, f32, i32, i64, plain
from recon.base.jit import entry_kernel, kernel, lean_kernel, vector_kernel
from recon.base.stored import stored_result
from recon.geometry.solids import centre_of, solids_of
from recon.geometry.trajectory import TRACK_PARAMETERS, Trajectory, across, plus
from recon.hall import IWS, Hall
from recon.hall.pmts import ZONE_COUNT
from recon.likelihood.cost.reading import new_observation, slots_of
from recon.likelihood.light_model import density
from recon.likelihood.light_model.features import COLUMN_LENGTH
from recon.likelihood.light_model.model import Evaluators, LightModel, predict, zone_evaluators

# This many tracks are drawn, and about 20,000 of them cross the pool.
_TRIALS = 2**15
# Their cos theta is this least value plus the rest times a uniform number to this power. That favours steep tracks
# a little, as the flux does.
_LEAST_COSINE = 0.03
_COSINE_POWER = 0.8

# The quantisation of the tables: the steps of the log charge and of the times, and the origin of the times.
LOG_CHARGE_STEP = 1 / 32
TIME_STEP_NS = 0.75
EARLIEST_NS = -40.0
LARGEST_BYTE = 255.0

# What the tables hold of each track and PMT: its mean log charge, its typical time, and that less its earliest time.
LOG_CHARGE, TIME, DELAY = range(3)
TABLE_COUNT = 3

# Patterns of charge are compared in this many principal components, which are found from every so many tracks.
COMPONENTS = 24
_SAMPLE_EVERY = 8
# The tracks are projected onto them in this many pieces, to save memory.
_PIECES = 16
_LEAST_COORDINATE_STEP = 1e-6


class Bank(NamedTuple):
    """The template tracks, their expected light, and their principal components.

    ``point`` and ``travel`` are (3, tracks). ``expected`` is (tracks, tables, columns), in bytes; its columns are those
    of an OBSERVATION, zone after zone. ``components`` (COMPONENTS, columns) projects an event's log charges.
    ``coordinates`` (COMPONENTS, tracks) holds the tracks' own projections as bytes: a projection is (byte + origin) *
    step, with each component's ``coordinate_origins`` and ``coordinate_steps``.
    """

    point: Array
    travel: Array
    expected: Array
    components: Array
    coordinates: Array
    coordinate_steps: Array
    coordinate_origins: Array


def build_bank(hall: Hall, model: LightModel, *, stored: bool = False) -> Bank:
    """Build the bank for a hall and a light model. ``stored`` caches its tracks on disk, for a model used again."""
    # Every command imports this module, and that one takes half a second.
    from scipy.stats import qmc

    draws = plain(qmc.Sobol(TRACK_PARAMETERS, scramble=True, seed=0).random(_TRIALS), float)
    evaluators = zone_evaluators(hall, model, sharp=False)
    layout = new_observation(slots_of(hall))
    arguments = solids_of(hall.tank), evaluators, layout, draws, model.upward, hall.tank.radius_m
    point, travel, expected = stored_result(_crossing_tracks, *arguments) if stored else _crossing_tracks(*arguments)
    log_charge = expected[:, LOG_CHARGE]
    components = _principal_components(log_charge)
    pieces = np.array_split(log_charge, _PIECES)
    coordinates = np.hstack([components @ (f32(LOG_CHARGE_STEP) * piece.T) for piece in pieces])
    # Without a live PMT there is no track.
    spanned = coordinates if len(expected) else np.zeros((COMPONENTS, 1))
    steps = np.maximum(np.ptp(spanned, axis=1) / LARGEST_BYTE, _LEAST_COORDINATE_STEP)
    origins = spanned.min(axis=1) / steps
    return Bank(
        point=plain(point.T, np.float32),
        travel=plain(travel.T, np.float32),
        expected=plain(expected, np.uint8),
        components=components,
        coordinates=plain(np.rint(coordinates / steps[:, None] - origins[:, None]), np.uint8),
        coordinate_steps=plain(steps, np.float32),
        coordinate_origins=plain(origins, np.float32),
    )


def _principal_components(log_charge: Array) -> Array:
    """Return the leading eigenvectors of the log charges' covariance; zeros beyond the number of PMTs."""
    sample = LOG_CHARGE_STEP * log_charge[::_SAMPLE_EVERY].astype(float)
    _, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
    leading = axes[:, ::-1][:, :COMPONENTS].T
    components = np.zeros((COMPONENTS, log_charge.shape[1]), np.float32)
    components[: len(leading)] = leading
    return components


@lean_kernel
def first_column(observed: Record, zone: int) -> int:
    """Return the column of the bank's tables at which a zone's PMTs begin."""
    return 0 if zone == IWS else i64(observed.width[IWS])


@entry_kernel
def _crossing_tracks(
    solids: Record, evaluators: Evaluators, layout: Record, draws: Array, upward: bool, radius_m: float
) -> tuple[Array, Array, Array]:
    """Return the points, directions and tables of the drawn tracks that cross a zone.

    ``layout`` is an OBSERVATION record, which gives the number of columns of each zone.
    """
    point, travel = np.empty((len(draws), 3)), np.empty((len(draws), 3))
    expected = np.zeros((len(draws), TABLE_COUNT, i64(layout.width[0]) + i64(layout.width[1])), np.uint8)
    prediction = np.empty((density.PREDICTION_ROWS, COLUMN_LENGTH), np.float32)
    count = 0
    for draw in draws:
        track = _drawn_track(draw, upward, centre_of(solids), radius_m)
        seen = False
        for zone in range(ZONE_COUNT):
            if predict(solids, evaluators[zone], track, prediction):
                _store_expected(prediction, layout.count[zone], expected[count], first_column(layout, zone))
                seen = True
        if seen:
            for axis in range(3):
                point[count, axis] = track.point[axis]
                travel[count, axis] = track.travel[axis]
            count += 1
    return point[:count], travel[:count], expected[:count]


@kernel
def _drawn_track(draw: Array, upward: bool, centre: Vector, radius_m: float) -> Trajectory:
    """Map four numbers between 0 and 1 to a track: a direction, and a point on a disc perpendicular to it."""
    for_theta, for_phi, for_distance, for_turn = draw
    cosine = _LEAST_COSINE + (1 - _LEAST_COSINE) * for_theta**_COSINE_POWER
    sine = math.sqrt(1 - cosine**2)
    phi = 2 * math.pi * for_phi
    travel = sine * math.cos(phi), sine * math.sin(phi), cosine if upward else -cosine
    first, second = across(travel)
    off_m = radius_m * math.sqrt(for_distance)
    turn = 2 * math.pi * for_turn
    return Trajectory(plus(plus(centre, off_m * math.cos(turn), first), off_m * math.sin(turn), second), travel)


@vector_kernel
def _byte(value: float) -> int:
    return i32(min(max(value + 0.5, 0.0), LARGEST_BYTE))


@vector_kernel
def _store_expected(prediction: Array, count: int, expected: Array, begin: int) -> None:
    """Quantise one zone's prediction into a track's tables, from the column ``begin`` on."""
    log_charges, times, delays = expected[LOG_CHARGE, begin:], expected[TIME, begin:], expected[DELAY, begin:]
    for i in range(count):
        mean_pe = density.mean_charge(prediction, i)
        log_charge = density.log_charge_centre(mean_pe)
        delay_ns = density.typical_delay_ns(prediction, i, log_charge)
        log_charges[i] = _byte((1 - density.no_hit_probability(mean_pe)) * log_charge / LOG_CHARGE_STEP)
        times[i] = _byte((prediction[density.FIRST_NS, i] + delay_ns - EARLIEST_NS) / TIME_STEP_NS)
        delays[i] = _byte(delay_ns / TIME_STEP_NS)
