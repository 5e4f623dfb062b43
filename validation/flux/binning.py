"""Choose bins that suit the events and the tracker: the finest in which the unfolding is still precise enough.

B bins are allowed if their mean relative error is under a constant over B. With a perfect tracker that error is
sqrt(B / N), so B grows as the cube root of the N tracks, as in Rice's rule for histograms. A tracker that smears
directions amplifies the errors of fine bins, and so gets fewer.
"""

import bisect
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from validation.flux.bins import Bins
from validation.flux.cells import ROWS, SHAPE
from validation.flux.counts import NO_TRACK
from validation.flux.response import Response
from validation.flux.smooth_sky import SmoothSky, fit_smooth_sky
from validation.flux.unfolding import Unfolded, unfold

# A map of 50 bins may have errors of 12%, and a projection of 10 bins errors of 12% too.
_MAP_ERROR_TIMES_BINS = 6.0
_PROJECTION_ERROR_TIMES_BINS = 1.2
# With larger errors, a map shows more noise than sky.
_LARGEST_ERROR = 0.21
_MAP_SIZES = np.geomspace(1, 1000, 180)
_RINGS = [Bins(tuple(range(0, ROWS + 1, ROWS // count)), (1,) * count) for count in (1, 2, 5, 10, 25)]
_SECTORS = [Bins((0, ROWS), (count,)) for count in (1, 4, 6, 8, 12, 18, 24, 36)]


class Unfolder(NamedTuple):
    """The data's lit events by outcome, with all that is needed to unfold them in any bins."""

    by_outcome: Array
    response: Response
    smooth: SmoothSky

    @classmethod
    def of(cls, by_outcome: Array, response: Response) -> Self:
        return cls(by_outcome, response, fit_smooth_sky(by_outcome[:NO_TRACK], response))

    def sky(self, bin_count: int | None = None) -> Unfolded:
        """Unfold in both zenith and bearing, with about this many bins if the twin can tell them apart."""
        tracks = (self.response.areas_m2()[:NO_TRACK].sum(axis=0) * self.smooth.per_m2).reshape(SHAPE).sum(axis=1)
        sizes = _MAP_SIZES if bin_count is None else [*_MAP_SIZES[bin_count > _MAP_SIZES], bin_count]
        choices = [Bins.for_tracks(tracks, size) for size in sizes]
        return self._finest(choices, _MAP_ERROR_TIMES_BINS if bin_count is None else None)

    def in_zenith(self) -> Unfolded:
        return self._finest(_RINGS, _PROJECTION_ERROR_TIMES_BINS)

    def in_bearing(self) -> Unfolded:
        return self._finest(_SECTORS, _PROJECTION_ERROR_TIMES_BINS)

    def _finest(self, choices: Sequence[Bins], error_times_bins: float | None) -> Unfolded:
        """Search ever finer choices by bisection. The first is a single bin, which is always allowed."""
        unfolded_in = functools.cache(functools.partial(unfold, *self))

        def is_too_fine(bins: Bins) -> bool:
            try:
                found = unfolded_in(bins)
            except np.linalg.LinAlgError:
                return True
            allowed = min(error_times_bins / len(bins), _LARGEST_ERROR) if error_times_bins else np.inf
            return not _mean_relative_error(found) < allowed

        return unfolded_in(choices[bisect.bisect_left(choices, True, lo=1, key=is_too_fine) - 1])


def _mean_relative_error(found: Unfolded) -> float:
    """Return the bins' relative statistical error, averaged with their fluxes as weights."""
    variance = np.diag(found.covariances.data_statistics + found.covariances.twin_statistics)
    return float(np.sqrt(variance).sum() / found.per_m2.sum())
