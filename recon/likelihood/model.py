"""The light model: a small network for each pool shape and zone, from geometry to what each PMT should read."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, Record, f32
from recon.base.jit import kernel, vector_kernel
from recon.geometry.trajectory import Trajectory
from recon.hall import IWS, OWS, Hall, Pool
from recon.likelihood.dense import BLOCK_COLUMNS, dense
from recon.likelihood.density import DIRECT_PE, FIRST_NS, LOG_SCATTERED_PE, PREDICTION_ROWS
from recon.likelihood.features import THROUGH_GOING_M, ZONE, fill_inputs
from recon.likelihood.inputs import INPUT_COUNT

# A layer's outputs are kept above a floor: zero makes it a rectifier, and the last layer has none to speak of.
_RECTIFIED = 0.0
_LINEAR = -1e30


class Network(NamedTuple):
    """Three layers with rectifiers between them. Each matrix is (outputs, inputs + 1): its last column is the bias."""

    first: Array
    second: Array
    last: Array


class DirectLight(NamedTuple):
    """A pool's direct light, against that of ``recon.geometry.water``: a factor, and a further loss on its way."""

    scale: float = 1.0
    loss_per_m: float = 0.0


class LightModel(NamedTuple):
    """For one pool shape, a network for each zone, twice over, and the weights of the direction error's terms.

    The ``blurred`` networks were fitted with tracks that are somewhat off. They have no sharp edges and few false
    minima, so they lead the search to where the ``sharp`` ones can finish it. A model describes
    downward muons, or only ``upward`` ones. With a ``range_m`` they stop after that path through the pool; the
    networks have not seen such tracks, and describe them only roughly.
    """

    blurred: tuple[Network, Network]
    sharp: tuple[Network, Network]
    error_weights: Array
    direct: DirectLight = DirectLight()
    upward: bool = False
    range_m: float = THROUGH_GOING_M


class ZoneView(NamedTuple):
    """One zone's live PMTs and network, with the scratch space to evaluate it. Not to be shared between threads.

    ``pmts`` is an array of one ZONE record. The layers are (units + 1, PMTs); their last row stays at one, and so
    carries the bias.
    """

    pmts: Array
    network: Network
    is_sharp: bool
    direct: DirectLight
    inputs: Array
    first_layer: Array
    second_layer: Array


Views = tuple[ZoneView, ZoneView]


def pool_shape(hall: Hall) -> str:
    return "far" if hall.name == "EH3" else "near"


def live_rows(hall: Hall, zone: int) -> Array:
    return np.flatnonzero(hall.pmts.live & (hall.pmts.detector == zone))


def zone_record(hall: Hall, zone: int, range_m: float = THROUGH_GOING_M) -> Array:
    """One ZONE record, in an array."""
    rows = live_rows(hall, zone)
    x, y, z = hall.pmts.position_m[rows].T
    nx, ny, nz = hall.pmts.facing[rows].T
    columns = {"x": x, "y": y, "z": z, "nx": nx, "ny": ny, "nz": nz}
    columns |= {"mirror_x": np.where(x < 0, -1, 1), "mirror_y": np.where(y < 0, -1, 1)}
    columns |= {"response": hall.pmts.response[rows], "log_response": np.log(hall.pmts.response[rows])}
    pmts = np.zeros(1, ZONE)
    pmts["zone"] = zone
    pmts["range_m"] = range_m
    pmts["count"] = len(rows)
    for name, values in columns.items():
        pmts[name][0, : len(rows)] = values
    return pmts


def zone_views(hall: Hall, model: LightModel, *, sharp: bool) -> Views:
    def view(zone: int) -> ZoneView:
        network = (model.sharp if sharp else model.blurred)[zone]
        width = -(-len(live_rows(hall, zone)) // BLOCK_COLUMNS) * BLOCK_COLUMNS
        return ZoneView(
            pmts=zone_record(hall, zone, model.range_m),
            network=network,
            is_sharp=sharp,
            direct=model.direct,
            inputs=np.ones((INPUT_COUNT + 1, width), np.float32),
            first_layer=np.ones((len(network.first) + 1, width), np.float32),
            second_layer=np.ones((len(network.second) + 1, width), np.float32),
        )

    return view(IWS), view(OWS)


@kernel
def new_prediction(view: ZoneView) -> Array:
    """Its rows are longer than the zone has PMTs, to fill whole blocks."""
    return np.empty((PREDICTION_ROWS, view.inputs.shape[1]), np.float32)


@vector_kernel
def adapt_direct_light(pmts: Record, direct: DirectLight) -> None:
    """Turn ``direct_pe`` into this pool's. The networks' inputs are filled before, and so are the same in all pools."""
    if direct.scale != 1 or direct.loss_per_m != 0:
        for i in range(pmts.count):
            pmts.direct_pe[i] *= f32(direct.scale) * math.exp(-f32(direct.loss_per_m) * pmts.source_distance[i])


@vector_kernel
def _complete(pmts: Record, is_sharp: bool, prediction: Array) -> None:
    """Add the geometry and the PMTs' responses.

    Direct light has sharp edges, so a blurred network gets none and predicts all the light itself.
    """
    for i in range(prediction.shape[1]):
        prediction[DIRECT_PE, i] = pmts.direct_pe[i] * pmts.response[i] * f32(is_sharp)
        prediction[FIRST_NS, i] = pmts.first_ns[i]
    for i in range(prediction.shape[1]):
        prediction[LOG_SCATTERED_PE, i] += pmts.log_response[i]


@kernel
def predict(pool: Pool, view: ZoneView, track: Trajectory, prediction: Array) -> bool:
    """Fill ``prediction``. False if the track misses the zone, or it has no live PMT."""
    pmts = view.pmts[0]
    if pmts.count == 0 or not fill_inputs(pool, pmts, track, view.inputs):
        return False
    dense(view.network.first, view.inputs, view.first_layer, _RECTIFIED)
    dense(view.network.second, view.first_layer, view.second_layer, _RECTIFIED)
    dense(view.network.last, view.second_layer, prediction, _LINEAR)
    if view.is_sharp:
        adapt_direct_light(pmts, view.direct)
    _complete(pmts, view.is_sharp, prediction)
    return True
