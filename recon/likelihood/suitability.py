"""Notice events that the light model does not describe, whose tracks would be poor and their errors too small."""

import math
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import warn
from recon.settings import LikelihoodSettings

# With fewer fits than this the medians are too unsure.
_FEWEST_FITS = 100


class Signs(NamedTuple):
    """Medians over the fits: the factor by which the light is off, and outlying charges and times for each hit."""

    light_factor: float
    charge_misfit: float
    time_misfit: float


# Events that suit the model, from the toy or from Geant4, stay under 1.1, 0.052 and 0.085.
_MOST = Signs(light_factor=1.35, charge_misfit=0.062, time_misfit=0.1)


def signs_of(fits: Array, settings: LikelihoodSettings) -> Signs:
    """Of FIT records that were all fitted."""
    log_scale = fits["log_scale"][np.isfinite(fits["log_scale"])] - math.log(settings.light_scale)
    charges, times = (float(np.median(fits[name] / fits["hit_count"])) for name in ("charge_misfit", "time_misfit"))
    return Signs(math.exp(abs(np.median(log_scale))) if len(log_scale) else math.inf, charges, times)


def warn_if_unsuited(fits: Array, settings: LikelihoodSettings) -> None:
    """The text is the same for every batch, so that it is shown once."""
    fits = fits[fits["fitted"]]
    if len(fits) >= _FEWEST_FITS and any(np.greater(signs_of(fits, settings), _MOST)):
        model = f"the light model {settings.model_file}" if settings.model_file else "the shipped light model"
        warn(
            f"these events do not fit {model}, so trust neither the likelihood's tracks nor their errors; "
            "check the offsets, or run `muonpool tune` on these events and give --tuned"
        )
