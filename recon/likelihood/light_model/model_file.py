"""Read and write the .npz file of a light model, which holds its weights and the names of its inputs."""

import functools
import hashlib
import io
import itertools
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.npyio import NpzFile

from recon.base.arrays import Array
from recon.base.errors import InputError, refuse_newer_format
from recon.base.matrix_block import BLOCK_ROWS
from recon.hall import Hall, load_hall
from recon.hall.daya_bay import DEFAULT_HALL, pool_shape
from recon.hall.halls import zones_of
from recon.likelihood.light_model.inputs import INPUT, Inputs
from recon.likelihood.light_model.model import BOTH_MIRRORS, MOST_UNITS, DirectLight, LightModel, Network
from recon.likelihood.uncertainty import ErrorTerms
from recon.settings import LikelihoodSettings

MODEL_FILE = Path(str(files("recon.likelihood") / "light_model.npz"))
# A file that states no format version has version 1, whose models are all folded in x and y. A file is written in that
# version if it can be, so that `regress` can give it to an older revision.
_FORMAT_VERSION = 2
_KINDS = ("blurred", "sharp")
_UPWARD = "_upward"
HOW_TO_GET_A_MODEL = (
    "make one from events with `muonpool tune`, and give --tuned; or from the toy alone with `muonpool fit likelihood "
    '--hall FILE -o MODEL.npz`, and put model_file = "MODEL.npz" under [likelihood] in a --config file'
)
_CURE = "fit it again with `muonpool tune` or `muonpool fit likelihood`"
# Weights mean nothing without the order of what they multiply.
_NAMES = {"input_names": Inputs._fields, "error_term_names": ErrorTerms._fields}
# A file of the first release stores no names. These are the digests of those that it was fitted to.
_FIRST_RELEASE = {"input_names": "eaf069044065aacd", "error_term_names": "b1c189d7b8e3a6a9"}


class Delays(NamedTuple):
    """How much later than the model predicts each PMT's light comes in the toy, and the statistical error of that."""

    delay_ns: Array
    error_ns: Array


class ModelFile(NamedTuple):
    """The path and the bytes of a model file, as it was when read.

    Holding the bytes lets it travel to a worker, and key a cache that a new file at the same path cannot leave stale.
    """

    path: Path
    content: bytes

    @classmethod
    def read(cls, path: Path) -> Self:
        if not path.is_file():
            raise InputError(f"{path}: no such light model; check likelihood.model_file, or run `muonpool tune` again")
        return cls(path, path.read_bytes())

    @classmethod
    def of(cls, settings: LikelihoodSettings) -> Self:
        """Read the file that the settings name, or else the shipped one."""
        return cls.read(Path(settings.model_file or MODEL_FILE))

    def suits(self, hall: Hall) -> bool:
        """Tell whether the file has a light model for the shapes of this hall."""
        return f"{pool_shape(hall)}_error_weights" in _unpacked(self)

    def require_for(self, hall: Hall) -> None:
        if not self.suits(hall):
            holder = "muonpool ships" if self.path == MODEL_FILE else f"{self.path}: is of another tank, and holds"
            lack = f"no light model for the shapes of {hall.name}, which likelihood needs"
            raise InputError(f"{holder} {lack}; {HOW_TO_GET_A_MODEL}")

    def model(self, hall: Hall, *, upward: bool = False) -> LightModel:
        """Return the hall's light model, or raise InputError if the file has none for its shapes and our inputs."""
        self.require_for(hall)
        stored, shape = _unpacked(self), pool_shape(hall)
        _check_names(stored, self.path)
        if upward:
            self.require_upward()

        def network(kind: str, zone: int) -> Network:
            keys = (_key(shape, upward, kind, zone, name) for name in Network._fields)
            read = Network(*(np.array(stored[key], np.float32, order="C") for key in keys))
            if any(len(matrix) > MOST_UNITS or len(matrix) % BLOCK_ROWS for matrix in read):
                raise InputError(f"{self.path}: a layer is not a multiple of {BLOCK_ROWS} up to {MOST_UNITS}; {_CURE}")
            return read

        blurred, sharp = (tuple(network(kind, zone) for zone in zones_of(hall)) for kind in _KINDS)
        direct = DirectLight(*map(float, stored.get(f"{shape}_direct", ())))
        in_x, in_y = map(bool, stored.get(f"{shape}_mirrors", BOTH_MIRRORS))
        error_weights = stored[f"{shape}_error_weights"].copy()
        return LightModel(blurred, sharp, error_weights, direct, upward, mirrors=(in_x, in_y))

    def starting_model(self, hall: Hall, *, upward: bool = False) -> LightModel:
        """Return a model to train further in this hall: its own, or else the near pool's, moved to its centre."""
        if self.suits(hall):
            return self.model(hall, upward=upward)
        near_hall = load_hall(DEFAULT_HALL)
        near = self.read(MODEL_FILE).model(near_hall, upward=upward)
        shift_m = np.subtract(hall.tank.centre_m, near_hall.tank.centre_m)
        blurred, sharp = (
            tuple(_moved(getattr(near, kind)[zone], shift_m) for zone in zones_of(hall)) for kind in _KINDS
        )
        return near._replace(blurred=blurred, sharp=sharp)

    def delays(self, hall: Hall) -> Delays:
        """Return the delays for each row of the hall's PMT table. They are zero unless measured in this layout."""
        values = np.zeros((len(Delays._fields), len(hall.pmts)))
        values[:, hall.pmts.in_pool] = _unpacked(self).get(_delays_key(hall), 0.0)
        return Delays(*values)

    def with_delays(self, delays: Mapping[Hall, Delays]) -> bytes:
        """Return the content of this file, with these halls' delays added."""
        more = {_delays_key(hall): np.array(own, np.float32)[:, hall.pmts.in_pool] for hall, own in delays.items()}
        return _packed({**_unpacked(self), **more})

    def has_upward(self) -> bool:
        return any(_UPWARD in key for key in _unpacked(self))

    def require_upward(self) -> None:
        if not self.has_upward():
            raise InputError(f"{self.path}: has seen no upward muons; for --upward, {_CURE}")


@functools.lru_cache(maxsize=2)
def _unpacked(file: ModelFile) -> Mapping[str, Array]:
    """Return a model file's arrays. They are shared, so a model takes copies."""
    try:
        with NpzFile(io.BytesIO(file.content)) as stored:
            # numpy does not reach a checksum if damage has made an array shorter.
            if stored.zip is None or stored.zip.testzip():
                raise zipfile.BadZipFile
            arrays = dict(stored)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{file.path}: is damaged, or is no light model; copy or make the file again") from None
    refuse_newer_format(file.path, int(arrays.get("format_version", 1)), _FORMAT_VERSION)
    return arrays


def _moved(network: Network, shift_m: Array) -> Network:
    """Return the network that predicts the same for a tank that is moved by this vector."""
    first = network.first.copy()
    for point in ("pmt", "entry", "exit"):
        first[:, -1] -= first[:, [getattr(INPUT, f"{point}_{axis}_m") for axis in "xyz"]] @ shift_m
    return network._replace(first=first)


def _key(shape: str, upward: bool, kind: str, zone: int, matrix: str) -> str:
    return f"{shape}{_UPWARD if upward else ''}_{kind}_{zone}_{matrix}"


def _delays_key(hall: Hall) -> str:
    """Digest what delays hold for: the hall's name, which stands for its muons, its shapes, and its PMTs to the mm."""
    table = hall.pmts
    places = np.rint(1000 * np.hstack([table.position_m, table.facing])[table.in_pool]).astype(int)
    return f"delays_{_digest([hall.name, pool_shape(hall), str(places.tolist())])}"


def save_models(models: Mapping[str, Sequence[LightModel]], path: Path) -> None:
    path.write_bytes(model_bytes(models))


def model_bytes(models: Mapping[str, Sequence[LightModel]]) -> bytes:
    """Return the content of a model file.

    ``models`` gives each pool shape's downward model, and perhaps an upward one, of which only the networks are stored.
    """
    are_all_folded = all(of_shape[0].mirrors == BOTH_MIRRORS for of_shape in models.values())
    arrays = {key: np.array(names) for key, names in _NAMES.items()}
    arrays["format_version"] = np.array(1 if are_all_folded else _FORMAT_VERSION)
    for shape, of_shape in models.items():
        arrays[f"{shape}_direct"] = np.array(of_shape[0].direct)
        arrays[f"{shape}_error_weights"] = of_shape[0].error_weights
        arrays[f"{shape}_mirrors"] = np.array(of_shape[0].mirrors)
        for model, kind in itertools.product(of_shape, _KINDS):
            for zone, network in enumerate(getattr(model, kind)):
                matrices = network._asdict()
                arrays |= {_key(shape, model.upward, kind, zone, name): matrix for name, matrix in matrices.items()}
    return _packed(arrays)


def _packed(arrays: Mapping[str, Array]) -> bytes:
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def _check_names(stored: Mapping[str, Array], path: Path) -> None:
    """Raise InputError unless the file was fitted to our inputs and error terms, in our order."""
    for key, ours in _NAMES.items():
        if key not in stored:
            if _digest(ours) != _FIRST_RELEASE[key]:
                raise InputError(f"{path}: was fitted to the {key} of the first release, which have changed; {_CURE}")
            continue
        pairs = itertools.zip_longest(stored[key].tolist(), ours, fillvalue="nothing")
        for place, (in_file, in_code) in enumerate(pairs):
            if in_file != in_code:
                raise InputError(f"{path}: its {key} have {in_file} in place {place}, and ours {in_code}; {_CURE}")


def _digest(names: Sequence[str]) -> str:
    return hashlib.sha256(" ".join(names).encode()).hexdigest()[:16]
