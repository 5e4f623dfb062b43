"""Evaluate the light model: a multilayer perceptron with two hidden ReLU layers, for each pool shape and zone.

outputs = W3 relu(W2 relu(W1 x + b1) + b2) + b3

x holds the geometric features of one track and one PMT (``inputs``), and the outputs are the parameters of the
densities of that PMT's charge and time (``density``). For speed, the parts of W1 x that depend only on the PMT, or only
on the track, are computed once, and units that are zero for a whole block of PMTs are skipped.
"""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, f32
from recon.base.jit import kernel, vector_kernel
from recon.base.matrix_block import BLOCK_COLUMNS, BLOCK_ROWS
from recon.base.simd import aligned_records, column_record_type, exp
from recon.geometry.trajectory import Trajectory
from recon.hall import IWS, OWS, Hall
from recon.hall.pmts import MOST_PMTS
from recon.likelihood.light_model.dense import dense
from recon.likelihood.light_model.density import DIRECT_PE, FIRST_NS, LOG_SCATTERED_PE, OUTPUT_COUNT
from recon.likelihood.light_model.features import (
    COLUMN_LENGTH,
    LEAST_PATH_M,
    THROUGH_GOING_M,
    ZONE,
    chords_of,
    fill_pmt_inputs,
    fixed_inputs,
    track_inputs,
)
from recon.likelihood.light_model.inputs import BY_X, BY_Y, FIRST_TRACK_INPUT, FIXED_INPUTS, FOLD_COUNT, FOLDS, UNFOLDED

# A layer's outputs are clipped from below: at zero for a ReLU, and in effect not at all for the last, linear layer.
_RELU = 0.0
_LINEAR = -1e30
# The widest hidden layer that there is room for.
MOST_UNITS = 18 * BLOCK_ROWS
Mirrors = tuple[bool, bool]
BOTH_MIRRORS = True, True


class Network(NamedTuple):
    """The weights of a network's layers. Each matrix is (outputs, inputs + 1), with the bias as its last column."""

    first: Array
    second: Array
    last: Array


class DirectLight(NamedTuple):
    """A pool's direct light relative to ``recon.geometry.water``: a factor, and an additional attenuation per metre."""

    scale: float = 1.0
    loss_per_m: float = 0.0


class LightModel(NamedTuple):
    """The light model of one pool shape: two networks for each zone, and the weights of the error estimate.

    The ``blurred`` networks were trained on randomly displaced tracks. Their cost is smooth and has few local minima,
    so a fit starts with them and finishes with the ``sharp`` ones. A model describes downward muons, or only ``upward``
    ones. With a ``range_m`` they stop after that path through the pool; the networks were not trained on such tracks,
    and describe them only roughly. ``mirrors`` says whether the networks' inputs are folded in x, and in y.
    """

    blurred: tuple[Network, ...]
    sharp: tuple[Network, ...]
    error_weights: Array
    direct: DirectLight = DirectLight()
    upward: bool = False
    range_m: float = THROUGH_GOING_M
    mirrors: Mirrors = BOTH_MIRRORS


# The track's own inputs and the bias are summed into the weights of three further rows: each PMT's two signs, and one.
_INPUT_ROWS = FIRST_TRACK_INPUT + FOLD_COUNT
_VARYING_ROWS = np.setdiff1d(np.arange(_INPUT_ROWS, dtype=np.intp), FIXED_INPUTS)
_BLOCK = (np.float32, (MOST_UNITS, BLOCK_COLUMNS))
# A network as the kernels run it: its matrices in the corners of larger ones, and its layers' values for one block of
# PMTs at a time. Many of a layer's units are zero for a whole block, and the next layer reads only the active ones.
_NETWORK = column_record_type(
    first=(np.float32, (_INPUT_ROWS, MOST_UNITS)),
    of_track=(np.float32, (len(FOLDS) + 1, MOST_UNITS)),
    second=(np.float32, (MOST_UNITS, MOST_UNITS)),
    last=(np.float32, (MOST_UNITS, OUTPUT_COUNT)),
    # What the fixed inputs add to the first layer, for one block after another.
    of_pmts=(np.float32, (MOST_PMTS // BLOCK_COLUMNS * MOST_UNITS, BLOCK_COLUMNS)),
    second_biases=_BLOCK,
    last_biases=(np.float32, (OUTPUT_COUNT, BLOCK_COLUMNS)),
    first_units=np.int64,
    second_units=np.int64,
    inputs=(np.float32, (_INPUT_ROWS, COLUMN_LENGTH)),
    first_layer=_BLOCK,
    second_layer=_BLOCK,
    active=(np.intp, (3, MOST_UNITS)),  # for each layer, a list of its active units
    is_sharp=bool,
    direct_scale=float,
    direct_loss_per_m=float,
)


class ZoneEvaluator(NamedTuple):
    """A zone's PMTs (a ZONE record) and its network, with working space, so each thread needs its own.

    The zone's live PMTs are repeated to fill whole blocks.
    """

    pmts: Record
    network: Record


Evaluators = tuple[ZoneEvaluator, ZoneEvaluator]


def live_rows(hall: Hall, zone: int) -> Array:
    """Return the rows of the PMT table that hold a zone's live PMTs."""
    return np.flatnonzero(hall.pmts.live & (hall.pmts.detector == zone))


def padded_count(count: int) -> int:
    """Round a number of PMTs up to a multiple of BLOCK_COLUMNS."""
    return -(-count // BLOCK_COLUMNS) * BLOCK_COLUMNS


def zone_record(hall: Hall, zone: int, mirrors: Mirrors) -> Array:
    """Return an array of one ZONE record, with the zone's live PMTs, for through-going muons."""
    return _zone_record(hall, zone, live_rows(hall, zone), THROUGH_GOING_M, mirrors)


def _zone_record(hall: Hall, zone: int, rows: Array, range_m: float, mirrors: Mirrors) -> Array:
    x, y, z = hall.pmts.position_m[rows].T
    nx, ny, nz = hall.pmts.facing[rows].T
    columns = {"x": x, "y": y, "z": z, "nx": nx, "ny": ny, "nz": nz}
    columns |= {f"p_{axis}": columns[axis].astype(np.float32) for axis in "xyz"}
    in_x, in_y = mirrors
    columns |= {"mirror_x": np.where(in_x & (x < 0), -1, 1), "mirror_y": np.where(in_y & (y < 0), -1, 1)}
    columns |= {"response": hall.pmts.response[rows], "log_response": np.log(hall.pmts.response[rows])}
    pmts = aligned_records((1,), ZONE)
    pmts["zone"] = zone
    pmts["range_m"] = range_m
    pmts["count"] = len(rows)
    for name, values in columns.items():
        pmts[name][0, : len(rows)] = values
    return pmts


def _network_record(network: Network, direct: DirectLight, is_sharp: bool, pmts: Record) -> Record:
    """Lay out a network for the kernels, with the first layer's response to these PMTs' fixed inputs."""
    (record,) = aligned_records((1,), _NETWORK)
    first, of_track = np.hsplit(network.first, [FIRST_TRACK_INPUT])
    of_pmts = first[:, FIXED_INPUTS] @ fixed_inputs(pmts)
    matrices = {
        "first": first.T,
        "of_track": of_track.T,
        "second": network.second[:, :-1].T,
        "last": network.last[:, :-1].T,
        "of_pmts": of_pmts.reshape(len(first), -1, BLOCK_COLUMNS).swapaxes(0, 1).reshape(-1, BLOCK_COLUMNS),
        "second_biases": network.second[:, -1:].repeat(BLOCK_COLUMNS, axis=1),
        "last_biases": network.last[:, -1:].repeat(BLOCK_COLUMNS, axis=1),
    }
    for name, matrix in matrices.items():
        record[name][: len(matrix), : matrix.shape[1]] = matrix
    record.first_units, record.second_units = len(network.first), len(network.second)
    for fold, signs in ((BY_X, pmts.mirror_x), (BY_Y, pmts.mirror_y), (UNFOLDED, 1)):
        record.inputs[FIRST_TRACK_INPUT + fold] = signs
    record.is_sharp = is_sharp
    record.direct_scale, record.direct_loss_per_m = direct
    return record


def zone_evaluators(hall: Hall, model: LightModel, *, sharp: bool) -> Evaluators:
    """Return new evaluators of the sharp or the blurred networks, for the inner and the outer zone."""
    networks = model.sharp if sharp else model.blurred

    def evaluator(zone: int) -> ZoneEvaluator:
        rows = live_rows(hall, zone)
        (pmts,) = _zone_record(hall, zone, np.resize(rows, padded_count(len(rows))), model.range_m, model.mirrors)
        # A zone that the tank lacks has no PMTs, so its network is never run.
        network = networks[min(zone, len(networks) - 1)]
        return ZoneEvaluator(pmts, _network_record(network, model.direct, sharp, pmts))

    return evaluator(IWS), evaluator(OWS)


@vector_kernel
def adapt_direct_light(pmts: Record, direct: DirectLight) -> None:
    """Scale ``direct_pe`` to this pool's light yield and absorption.

    Call it after the networks' inputs are filled, so that those are the same in all pools.
    """
    if direct.scale != 1 or direct.loss_per_m != 0:
        for i in range(pmts.count):
            pmts.direct_pe[i] *= f32(direct.scale) * exp(-f32(direct.loss_per_m) * pmts.source_distance[i])


@vector_kernel
def _complete_prediction(pmts: Record, is_sharp: bool, prediction: Array) -> None:
    """Add the direct light, the earliest time and the PMTs' responses to the network's outputs.

    Direct light has sharp edges, so a blurred network gets none and predicts all the light itself.
    """
    for i in range(pmts.count):
        prediction[DIRECT_PE, i] = pmts.direct_pe[i] * pmts.response[i] * f32(is_sharp)
        prediction[FIRST_NS, i] = pmts.first_ns[i]
    for i in range(pmts.count):
        prediction[LOG_SCATTERED_PE, i] += pmts.log_response[i]


@vector_kernel
def _absorb_track_inputs(network: Record, values: tuple[float, ...]) -> None:
    """Multiply the track's inputs by their weights once, and store the sums as the weights of the sign rows."""
    for fold in range(FOLD_COUNT):
        for unit in range(MOST_UNITS):
            total = network.of_track[len(FOLDS), unit] if fold == UNFOLDED else f32(0)
            for index in range(len(FOLDS)):
                if FOLDS[index] == fold:
                    total += network.of_track[index, unit] * f32(values[index])
            network.first[FIRST_TRACK_INPUT + fold, unit] = total


@vector_kernel
def _run_network(network: Record, width: int, prediction: Array) -> None:
    """Run the forward pass for ``width`` PMTs, one block at a time."""
    first, second, active = network.first_layer, network.second_layer, network.active
    for block in range(width // BLOCK_COLUMNS):
        column = block * BLOCK_COLUMNS
        biases = network.of_pmts[block * network.first_units :][: network.first_units]
        count = dense(network.first, biases, network.inputs, _VARYING_ROWS, first, (column, 0), _RELU, active[0])
        biases = network.second_biases[: network.second_units]
        count = dense(network.second, biases, first, active[0, :count], second, (0, 0), _RELU, active[1])
        dense(network.last, network.last_biases, second, active[1, :count], prediction, (0, column), _LINEAR, active[2])


@kernel
def predict(solids: Record, evaluator: ZoneEvaluator, track: Trajectory, prediction: Array) -> bool:
    """Fill ``prediction`` (PREDICTION_ROWS, PMTs); return False if the track misses the zone or it has no live PMT."""
    pmts, network = evaluator
    chords = chords_of(solids, pmts, track)
    if pmts.count == 0 or not chords.length > LEAST_PATH_M:
        return False
    fill_pmt_inputs(solids, pmts, track, chords, network.inputs)
    _absorb_track_inputs(network, track_inputs(track, chords))
    _run_network(network, pmts.count, prediction)
    if network.is_sharp:
        adapt_direct_light(pmts, DirectLight(network.direct_scale, network.direct_loss_per_m))
    _complete_prediction(pmts, network.is_sharp, prediction)
    return True
