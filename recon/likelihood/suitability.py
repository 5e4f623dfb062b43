"""Warn if the light model does not describe a run, whose tracks would then be poor and their errors too small.

The goodness-of-fit check compares three medians over the run's fits with fixed limits: the fitted light scale, and the
numbers of outlying charges and of outlying times per hit.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import warn
from recon.base.tallies import Tally
from recon.settings import LikelihoodSettings

# With fewer fits than this, the medians fluctuate too much.
_FEWEST_FITS = 100
# The limits on the medians over a run's fits: of the factor by which the light is off, and of the outlying charges
# and times for each hit. Events that suit the model, from the toy or from Geant4, stay under 1.1, 0.052 and 0.085.
_MOST_LIGHT_FACTOR = 1.35
_MOST_CHARGE_OUTLIERS = 0.062
_MOST_TIME_OUTLIERS = 0.1


class _Counts(NamedTuple):
    """The numbers of fits, and of fitted light scales, that are beyond each limit.

    A median is over its limit if over half of the values are. Unlike medians, these counts add across chunks.
    """

    fits: int
    with_charge_outliers: int
    with_time_outliers: int
    light_scales: int
    too_bright: int
    too_dark: int


@dataclass(frozen=True)
class Suitability(Tally):
    """A tally of how well some events fit the light model, which its ``subject`` names."""

    counts: _Counts

    @classmethod
    def of(cls, fits: Array, settings: LikelihoodSettings) -> Self:
        """Count the FIT records that are beyond each limit."""
        fits = fits[fits["fitted"]]
        log_scale = fits["log_scale"][np.isfinite(fits["log_scale"])] - math.log(settings.light_scale)
        counts = _Counts(
            fits=len(fits),
            with_charge_outliers=int(np.sum(fits["charge_outliers"] > _MOST_CHARGE_OUTLIERS * fits["hit_count"])),
            with_time_outliers=int(np.sum(fits["time_outliers"] > _MOST_TIME_OUTLIERS * fits["hit_count"])),
            light_scales=len(log_scale),
            too_bright=int(np.sum(log_scale > math.log(_MOST_LIGHT_FACTOR))),
            too_dark=int(np.sum(log_scale < -math.log(_MOST_LIGHT_FACTOR))),
        )
        return cls(model_name(settings), counts)

    def plus(self, later: Self) -> Self:
        return replace(self, counts=_Counts(*(a + b for a, b in zip(self.counts, later.counts, strict=True))))

    @property
    def fails(self) -> bool:
        counts = self.counts
        has_outliers = 2 * max(counts.with_charge_outliers, counts.with_time_outliers) > counts.fits
        is_light_off = 2 * max(counts.too_bright, counts.too_dark) >= counts.light_scales
        return counts.fits >= _FEWEST_FITS and (has_outliers or is_light_off)

    def conclude(self) -> None:
        if self.fails:
            warn(
                f"these events do not fit {self.subject}, so trust neither the likelihood's tracks nor their errors; "
                "check the offsets, or run `muonpool tune` on these events and give --tuned"
            )


def model_name(settings: LikelihoodSettings) -> str:
    return f"the light model {settings.model_file}" if settings.model_file else "the shipped light model"
