"""The bank: tracks spread over the whole pool, with the light that the blurred model predicts for each."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from recon.base.arrays import Array, f32, plain
from recon.base.jit import entry_kernel, kernel
from recon.geometry.trajectory import TRACK_PARAMETERS, Trajectory, across, plus
from recon.hall import Hall, Pool
from recon.hall.pmts import ZONE_COUNT
from recon.hall.shapes import POOL_CENTRE_M
from recon.likelihood.density import FIRST_NS, chance_of_silence, log_charge_centre, mean_charge, typical_delay_ns
from recon.likelihood.model import LightModel, Views, new_prediction, predict, zone_views
from recon.likelihood.reading import Slots, slots_of, zone_slots

# Tracks drawn; about 20,000 of them cross the pool.
_TRIALS = 2**15
# Their cos theta is this least value plus the rest times a uniform number to this power. That favours steep tracks
# a little, as the flux does.
_LEAST_COSINE = 0.03
_COSINE_POWER = 0.8

# The tables hold bytes: log charge in these steps, and delay and time in these, the time from this origin.
LOG_CHARGE_STEP = 1 / 32
TIME_STEP_NS = 0.75
EARLIEST_NS = -40.0
LARGEST_BYTE = 255.0

# Patterns of charge are compared in this many principal components, which are found from every so many tracks.
COMPONENTS = 24
_SAMPLE_EVERY = 8
# The tracks are projected onto them in this many pieces, to save memory.
_PIECES = 16


class Expected(NamedTuple):
    """Each is (tracks, slots), in bytes: a PMT's mean log charge, its typical time, and that less its earliest time."""

    log_charge: Array
    time: Array
    delay: Array


class Bank(NamedTuple):
    """``point`` and ``travel`` are (3, tracks).

    ``components`` (COMPONENTS, slots) project an event's log charges, to be compared quickly with the tracks' own
    ``coordinates`` (COMPONENTS, tracks).
    """

    point: Array
    travel: Array
    expected: Expected
    components: Array
    coordinates: Array


def build_bank(hall: Hall, model: LightModel) -> Bank:
    views = zone_views(hall, model, sharp=False)
    slots = slots_of(hall)
    draws = plain(qmc.Sobol(TRACK_PARAMETERS, scramble=True, seed=0).random(_TRIALS), float)
    pool_radius_m = math.hypot(np.linalg.norm(hall.pool.outer.corners(), axis=1).max(), POOL_CENTRE_M[2])
    point, travel = np.empty((2, 3, _TRIALS), np.float32)
    expected = Expected(*np.zeros((len(Expected._fields), _TRIALS, slots.total), np.uint8))
    count = _fill_bank(hall.pool, views, slots, draws, model.upward, pool_radius_m, point, travel, expected)
    expected = Expected(*(table[:count] for table in expected))

    components = _principal_components(expected.log_charge)
    pieces = [components @ (f32(LOG_CHARGE_STEP) * piece.T) for piece in np.array_split(expected.log_charge, _PIECES)]
    return Bank(
        point=plain(point[:, :count], np.float32),
        travel=plain(travel[:, :count], np.float32),
        expected=expected,
        components=components,
        coordinates=plain(np.hstack(pieces), np.float32),
    )


def _principal_components(log_charge: Array) -> Array:
    """Those of the largest variance first; zeros if there are fewer PMTs than COMPONENTS."""
    sample = LOG_CHARGE_STEP * log_charge[::_SAMPLE_EVERY].astype(float)
    _, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
    leading = axes[:, ::-1][:, :COMPONENTS].T
    components = np.zeros((COMPONENTS, log_charge.shape[1]), np.float32)
    components[: len(leading)] = leading
    return components


@entry_kernel
def _fill_bank(
    pool: Pool,
    views: Views,
    slots: Slots,
    draws: Array,
    upward: bool,
    radius_m: float,
    point: Array,
    travel: Array,
    expected: Expected,
) -> int:
    """Keep the drawn tracks that cross a zone, and return their number."""
    count = 0
    for draw in draws:
        track = _drawn_track(draw, upward, radius_m)
        seen = False
        for zone in range(ZONE_COUNT):
            prediction = new_prediction(views[zone])
            if predict(pool, views[zone], track, prediction):
                _store_expected(prediction, count, zone_slots(zone, slots.iws_count, slots.total), expected)
                seen = True
        if seen:
            for axis in range(3):
                point[axis, count] = track.point[axis]
                travel[axis, count] = track.travel[axis]
            count += 1
    return count


@kernel
def _drawn_track(draw: Array, upward: bool, radius_m: float) -> Trajectory:
    """From four numbers between 0 and 1: a direction, and a point on a disc across it."""
    for_theta, for_phi, for_distance, for_turn = draw
    cosine = _LEAST_COSINE + (1 - _LEAST_COSINE) * for_theta**_COSINE_POWER
    sine = math.sqrt(1 - cosine**2)
    phi = 2 * math.pi * for_phi
    travel = sine * math.cos(phi), sine * math.sin(phi), cosine if upward else -cosine
    first, second = across(travel)
    off_m = radius_m * math.sqrt(for_distance)
    turn = 2 * math.pi * for_turn
    return Trajectory(plus(plus(POOL_CENTRE_M, off_m * math.cos(turn), first), off_m * math.sin(turn), second), travel)


@kernel
def _byte(value: float) -> int:
    return int(min(max(value + 0.5, 0.0), LARGEST_BYTE))


@kernel
def _store_expected(prediction: Array, track: int, span: tuple[int, int], expected: Expected) -> None:
    begin, end = span
    for i in range(end - begin):
        mean_pe = mean_charge(prediction, i)
        log_charge = log_charge_centre(mean_pe)
        delay_ns = typical_delay_ns(prediction, i, log_charge)
        expected.log_charge[track, begin + i] = _byte((1 - chance_of_silence(mean_pe)) * log_charge / LOG_CHARGE_STEP)
        expected.time[track, begin + i] = _byte((prediction[FIRST_NS, i] + delay_ns - EARLIEST_NS) / TIME_STEP_NS)
        expected.delay[track, begin + i] = _byte(delay_ns / TIME_STEP_NS)
