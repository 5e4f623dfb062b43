"""The file that holds the light models of both pool shapes, with the names of what they were fitted to."""

import functools
import hashlib
import itertools
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np

from recon.base.arrays import Array, plain
from recon.base.errors import InputError
from recon.hall import IWS, OWS
from recon.hall.pmts import ZONES
from recon.likelihood.inputs import Inputs
from recon.likelihood.model import LightModel, Network
from recon.likelihood.uncertainty import ErrorTerms

MODEL_FILE = Path(str(files("recon.likelihood") / "light_model.npz"))
_KINDS = ("blurred", "sharp")
# Weights mean nothing without the order of what they multiply.
_NAMES = {"input_names": Inputs._fields, "error_term_names": ErrorTerms._fields}
# A file of the first release stores no names. These are the digests of those that it was fitted to.
_FIRST_RELEASE = {"input_names": "eaf069044065aacd", "error_term_names": "b1c189d7b8e3a6a9"}


@functools.cache
def shipped_model(shape: str) -> LightModel:
    return load_model(MODEL_FILE, shape)


def load_model(path: Path, shape: str) -> LightModel:
    """Raises InputError if the file was fitted to other inputs than this code computes."""
    with np.load(path) as stored:
        _check_names(stored, path)

        def network(kind: str, zone: int) -> Network:
            return Network(*(plain(stored[f"{shape}_{kind}_{zone}_{name}"], np.float32) for name in Network._fields))

        blurred, sharp = ((network(kind, IWS), network(kind, OWS)) for kind in _KINDS)
        return LightModel(blurred, sharp, stored[f"{shape}_error_weights"])


def save_models(models: Mapping[str, LightModel], path: Path) -> None:
    arrays = {key: np.array(names) for key, names in _NAMES.items()}
    arrays |= {f"{shape}_error_weights": model.error_weights for shape, model in models.items()}
    for (shape, model), kind, zone in itertools.product(models.items(), _KINDS, ZONES):
        matrices = getattr(model, kind)[zone]._asdict()
        arrays |= {f"{shape}_{kind}_{zone}_{name}": matrix for name, matrix in matrices.items()}
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def _check_names(stored: Mapping[str, Array], path: Path) -> None:
    cure = "fit it again with `muonpool fit likelihood`"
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
