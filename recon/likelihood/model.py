"""The light model: a small network for each pool shape and zone, from geometry to what each PMT should read."""

import functools
import itertools
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np

from muonpool_base.arrays import Array, Record, f32, plain
from muonpool_base.jit import kernel, vector_kernel
from recon.hall import IWS, OWS, Hall, Pool
from recon.likelihood.dense import BLOCK_COLUMNS, dense
from recon.likelihood.density import DIRECT_PE, FIRST_NS, PREDICTION_ROWS
from recon.likelihood.features import FEATURE_COUNT, ZONE, describe
from recon.trajectory import Trajectory

MODEL_FILE = Path(str(files("recon.likelihood") / "light_model.npz"))
ZONES = (IWS, OWS)
_KINDS = ("blurred", "sharp")


class Network(NamedTuple):
    """Three layers with rectifiers between them. Each matrix is (outputs, inputs + 1): its last column is the bias."""

    first: Array
    second: Array
    last: Array


class LightModel(NamedTuple):
    """For one pool shape, a network for each zone, twice over, and the weights of the direction error's terms.

    The ``blurred`` networks were fitted with tracks that are somewhat off. They have no sharp edges and few false
    minima, so they lead the search to where the ``sharp`` ones can finish it.
    """

    blurred: tuple[Network, Network]
    sharp: tuple[Network, Network]
    error_weights: Array


class ZoneView(NamedTuple):
    """One zone's live PMTs and network, with the scratch space to evaluate it. Not to be shared between threads."""

    pmts: Array
    network: Network
    is_sharp: bool
    features: Array
    first_layer: Array
    second_layer: Array


Views = tuple[ZoneView, ZoneView]


def pool_shape(hall: Hall) -> str:
    return "far" if hall.name == "EH3" else "near"


@functools.cache
def shipped_model(shape: str) -> LightModel:
    with np.load(MODEL_FILE) as stored:

        def network(kind: str, zone: int) -> Network:
            return Network(*(plain(stored[f"{shape}_{kind}_{zone}_{name}"], np.float32) for name in Network._fields))

        blurred, sharp = ((network(kind, IWS), network(kind, OWS)) for kind in _KINDS)
        return LightModel(blurred, sharp, stored[f"{shape}_error_weights"])


def save_models(models: dict[str, LightModel], path: Path) -> None:
    arrays = {f"{shape}_error_weights": model.error_weights for shape, model in models.items()}
    for (shape, model), kind, zone in itertools.product(models.items(), _KINDS, ZONES):
        matrices = getattr(model, kind)[zone]._asdict()
        arrays |= {f"{shape}_{kind}_{zone}_{name}": matrix for name, matrix in matrices.items()}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def live_rows(hall: Hall, zone: int) -> Array:
    return np.flatnonzero(hall.pmts.live & (hall.pmts.detector == zone))


def zone_record(hall: Hall, zone: int) -> Array:
    """One ZONE record, in an array."""
    rows, pmts = live_rows(hall, zone), np.zeros(1, ZONE)
    position, facing = hall.pmts.position_m[rows].T, hall.pmts.facing[rows].T
    pmts["zone"], pmts["count"] = zone, len(rows)
    names = ["x", "y", "z", "nx", "ny", "nz", "mirror_x", "mirror_y"]
    for name, values in zip(names, [*position, *facing, *np.where(position[:2] < 0, -1, 1)], strict=True):
        pmts[name][0, : len(rows)] = values
    return pmts


def zone_views(hall: Hall, model: LightModel, *, sharp: bool) -> Views:
    def view(zone: int) -> ZoneView:
        network = (model.sharp if sharp else model.blurred)[zone]
        width = -(-len(live_rows(hall, zone)) // BLOCK_COLUMNS) * BLOCK_COLUMNS
        heights = FEATURE_COUNT, len(network.first), len(network.second)
        return ZoneView(
            zone_record(hall, zone), network, sharp, *(np.ones((h + 1, width), np.float32) for h in heights)
        )

    return view(IWS), view(OWS)


@kernel
def new_prediction(view: ZoneView) -> Array:
    """Its rows are longer than the zone has PMTs, to fill whole blocks."""
    return np.empty((PREDICTION_ROWS, view.features.shape[1]), np.float32)


@vector_kernel
def _copy_geometry(pmts: Record, is_sharp: bool, prediction: Array) -> None:
    for i in range(prediction.shape[1]):
        prediction[DIRECT_PE, i], prediction[FIRST_NS, i] = pmts.direct_pe[i] * f32(is_sharp), pmts.first_ns[i]


@kernel
def predict(pool: Pool, view: ZoneView, track: Trajectory, prediction: Array) -> bool:
    """Fill ``prediction``. False if the track misses the zone, or it has no live PMT."""
    if view.pmts[0].count == 0 or not describe(pool, view.pmts[0], track, view.features):
        return False
    # The last row of each layer stays at one, and so carries the bias.
    dense(view.network.first, view.features, view.first_layer, 0.0)
    dense(view.network.second, view.first_layer, view.second_layer, 0.0)
    dense(view.network.last, view.second_layer, prediction, -1e30)
    _copy_geometry(view.pmts[0], view.is_sharp, prediction)
    return True
