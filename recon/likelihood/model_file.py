"""The file that holds the light model of one pool shape or of both, with the names of what they were fitted to."""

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

from recon.base.arrays import Array, plain
from recon.base.errors import InputError
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONES
from recon.likelihood.inputs import Inputs
from recon.likelihood.model import DirectLight, LightModel, Network
from recon.likelihood.uncertainty import ErrorTerms

MODEL_FILE = Path(str(files("recon.likelihood") / "light_model.npz"))
# A file without a version has the first.
_FORMAT_VERSION = 1
_KINDS = ("blurred", "sharp")
# Weights mean nothing without the order of what they multiply.
_NAMES = {"input_names": Inputs._fields, "error_term_names": ErrorTerms._fields}
# A file of the first release stores no names. These are the digests of those that it was fitted to.
_FIRST_RELEASE = {"input_names": "eaf069044065aacd", "error_term_names": "b1c189d7b8e3a6a9"}


class ModelFile(NamedTuple):
    """A file as it was when read. So it keys a cache that a new file cannot leave stale, and can travel to a worker."""

    path: Path
    content: bytes

    @classmethod
    def read(cls, path: Path) -> Self:
        if not path.is_file():
            raise InputError(f"{path}: no such light model; check likelihood.model_file, or run `muonpool tune` again")
        return cls(path, path.read_bytes())

    def model(self, shape: str) -> LightModel:
        """Raises InputError if it is no model of this pool shape, or was fitted to other inputs than ours."""
        stored = self._arrays()
        if stored.get("format_version", 1) > _FORMAT_VERSION:
            raise InputError(f"{self.path}: has a format version newer than this program's; upgrade muonpool")
        if f"{shape}_error_weights" not in stored:
            raise InputError(f"{self.path}: holds no light model of a {shape} pool; give one tuned in this hall")
        _check_names(stored, self.path)

        def network(kind: str, zone: int) -> Network:
            return Network(*(plain(stored[f"{shape}_{kind}_{zone}_{name}"], np.float32) for name in Network._fields))

        blurred, sharp = ((network(kind, IWS), network(kind, OWS)) for kind in _KINDS)
        direct = DirectLight(*map(float, stored.get(f"{shape}_direct", ())))
        return LightModel(blurred, sharp, stored[f"{shape}_error_weights"], direct)

    def _arrays(self) -> dict[str, Array]:
        try:
            with NpzFile(io.BytesIO(self.content)) as stored:
                return dict(stored)
        except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"{self.path}: is damaged, or is no light model; copy or make the file again") from None


def save_models(models: Mapping[str, LightModel], path: Path) -> None:
    path.write_bytes(model_bytes(models))


def model_bytes(models: Mapping[str, LightModel]) -> bytes:
    arrays = {key: np.array(names) for key, names in _NAMES.items()} | {"format_version": np.array(_FORMAT_VERSION)}
    arrays |= {f"{shape}_direct": np.array(model.direct) for shape, model in models.items()}
    arrays |= {f"{shape}_error_weights": model.error_weights for shape, model in models.items()}
    for (shape, model), kind, zone in itertools.product(models.items(), _KINDS, ZONES):
        matrices = getattr(model, kind)[zone]._asdict()
        arrays |= {f"{shape}_{kind}_{zone}_{name}": matrix for name, matrix in matrices.items()}
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def _check_names(stored: Mapping[str, Array], path: Path) -> None:
    cure = "fit it again with `muonpool tune` or `muonpool fit likelihood`"
    for key, ours in _NAMES.items():
        if key not in stored:
            if _digest(ours) != _FIRST_RELEASE[key]:
                raise InputError(f"{path}: was fitted to the {key} of the first release, which have changed; {cure}")
            continue
        pairs = itertools.zip_longest(stored[key].tolist(), ours, fillvalue="nothing")
        for place, (in_file, in_code) in enumerate(pairs):
            if in_file != in_code:
                raise InputError(f"{path}: its {key} have {in_file} in place {place}, and ours {in_code}; {cure}")


def _digest(names: Sequence[str]) -> str:
    return hashlib.sha256(" ".join(names).encode()).hexdigest()[:16]
