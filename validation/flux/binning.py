"""Choose bins that suit the events and the tracker: the finest in which the unfolding is still precise enough.

B bins are allowed if their mean relative error is under a constant over B. With a perfect tracker that error is
sqrt(B / N), so B grows as the cube root of the N tracks, as in Rice's rule for histograms. A tracker that smears
directions amplifies the errors of fine bins, and so gets fewer.
"""

import bisect
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from validation.flux.bins import Bins
from validation.flux.counts import NO_TRACK
from validation.flux.response import Response
from validation.flux.smooth_sky import SmoothSky, fit_smooth_sky
from validation.flux.unfolding import Unfolded, unfold

# A map of 50 bins may have errors of 12%, and a projection of 10 bins errors of 12% too.
_MAP_ERROR_TIMES_BINS = 6.0
_PROJECTION_ERROR_TIMES_BINS = 1.2
# With larger errors, a map shows more noise than sky.
_LARGEST_ERROR = 0.21
_MOST_BINS = 600
_RING_COUNTS = (1, 2, 5, 10, 25)
_SECTOR_COUNTS = (1, 4, 6, 8, 12, 18, 24, 36)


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
        tracks = self.response.areas_m2()[:NO_TRACK] @ self.smooth.per_m2
        bins_of = functools.partial(Bins.for_tracks, tracks)
        if bin_count:
            return self._finest(bins_of, range(1, bin_count + 1), None)
        return self._finest(bins_of, range(1, _MOST_BINS + 1), _MAP_ERROR_TIMES_BINS)

    def in_zenith(self) -> Unfolded:
        return self._finest(lambda count: Bins.regular(count, 1), _RING_COUNTS, _PROJECTION_ERROR_TIMES_BINS)

    def in_bearing(self) -> Unfolded:
        return self._finest(lambda count: Bins.regular(1, count), _SECTOR_COUNTS, _PROJECTION_ERROR_TIMES_BINS)

    def _finest(self, bins_of: Callable[[int], Bins], sizes: Sequence[int], error_times_bins: float | None) -> Unfolded:
        """Search the rising sizes by bisection. The first is a single bin, which is always allowed."""
        unfolded_in = functools.cache(lambda size: unfold(*self, bins_of(size)))

        def is_too_fine(size: int) -> bool:
            try:
                found = unfolded_in(size)
            except np.linalg.LinAlgError:
                return True
            allowed = min(error_times_bins / len(found.bins), _LARGEST_ERROR) if error_times_bins else np.inf
            return not _mean_relative_error(found) < allowed

        return unfolded_in(sizes[bisect.bisect_left(sizes, True, lo=1, key=is_too_fine) - 1])


def _mean_relative_error(found: Unfolded) -> float:
    """Return the bins' relative statistical error, averaged with their fluxes as weights."""
    variance = np.diag(found.covariances.data_statistics + found.covariances.twin_statistics)
    return float(np.sqrt(variance).sum() / found.per_m2.sum())
