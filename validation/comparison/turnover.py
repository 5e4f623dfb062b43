"""Classify the events of a paired comparison by what became of their tracks, and test the counts.

On each side an event has a good track, a junk track (an outlier, far from its muon), or none. The events on which the
sides disagree are the discordant pairs of that contingency table:

    base, new    good     junk     none
    good                  ruined   lost
    junk         mended
    none         gained

Ruined against mended tracks get a sign test, and lost against gained ones McNemar's test.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from validation.comparison.judging import RUIN, Change
from validation.comparison.significance import FEWEST_ENTRIES, mcnemar, sign_test, t_test
from validation.measure.estimates import estimate
from validation.measure.metrics import CORE_DEG, METRICS, TAIL_DEG, Columns, Metric, junk_flags
from validation.measure.outcomes import CLEAR_MARGIN

# For a precise tracker, junk begins before TAIL_DEG: at this many times its median error, but not under CORE_DEG.
_JUNK_IN_MEDIANS = 5
# Events that were too hard before give worse tracks. Up to this many times the base's mean error is no fault.
_GAINED_IN_MEANS = 2

_GOOD_EFFICIENCIES = [metric for name, metric in METRICS.items() if name.startswith("good_efficiency")]
_MEAN_THROUGH_GAINS = replace(
    METRICS["direction_mean_deg"],
    name="direction_mean_by_turnover_deg",
    label="Mean direction error: effect of lost and gained tracks (deg)",
)
RUINED_TRACKS = replace(
    METRICS["junk_share"], name="ruined_tracks", label="Ruined tracks, against mended ones", kind=RUIN
)


@dataclass(frozen=True)
class Discordant:
    """The events that have a good track on one side only, as rows of the outcome tables.

    Attributes:
        ruined, mended: On the other side the track is junk by a clear margin.
        lost, gained: The other side has no track.
        good_count: How many good tracks the base side has.
        muons: For each row of the tables, a number that is the same in every scenario that tracks this muon.
    """

    ruined: Array
    mended: Array
    lost: Array
    gained: Array
    good_count: int
    muons: Array


def ruin_change(scenario: str, ruined: int, mended: int) -> Change:
    """Test the number of ruined tracks against that of mended ones, by the sign test."""
    error = math.sqrt(ruined + mended)
    return Change(scenario, RUINED_TRACKS, mended, ruined, error, sign_test(ruined, mended), mended, ruined)


class Turnover:
    """The tracks that are lost, gained, ruined and mended between two outcome tables of the same events.

    A track is junk if it lies far from its muon in position, or is over ``junk_deg`` off in direction. That limit
    follows the tracker's resolution, whereas the metrics of a single run always put it at TAIL_DEG.
    """

    def __init__(self, base: pd.DataFrame, new: pd.DataFrame) -> None:
        self._base, self._new = base, new
        in_base, in_new = base["found"].to_numpy(), new["found"].to_numpy()
        self.both = in_base & in_new
        self._lost = in_base & ~in_new
        self._gained = in_new & ~in_base
        self.junk_deg = TAIL_DEG
        if self.both.sum() >= FEWEST_ENTRIES:
            median_deg = max(table["miss_deg"][self.both].median() for table in (base, new))
            self.junk_deg = float(np.clip(_JUNK_IN_MEDIANS * median_deg, CORE_DEG, TAIL_DEG))
        self._base_junk, self._new_junk = (junk_flags(Columns(table), self.junk_deg) for table in (base, new))
        was_good, is_good = self._base_junk == 0, self._new_junk == 0
        self.discordant = Discordant(
            ruined=np.flatnonzero(was_good & self._is_clearly_junk(new)),
            mended=np.flatnonzero(is_good & self._is_clearly_junk(base)),
            lost=np.flatnonzero(was_good & self._lost),
            gained=np.flatnonzero(is_good & self._gained),
            good_count=int(was_good.sum()),
            muons=base["true_x0_m"].to_numpy(),
        )

    def _is_clearly_junk(self, table: pd.DataFrame) -> Array:
        """Tell which tracks are junk by a clear margin.

        Without the margin, a slightly worse resolution would carry some tracks over the limit and count as ruin.
        """
        is_junk = table["miss_deg"].to_numpy() > CLEAR_MARGIN * self.junk_deg
        # A reference that an earlier release wrote lacks this flag, and the two sides must be treated alike.
        if "is_far_astray" in self._base:
            is_junk |= table["is_far_astray"].to_numpy()
        return np.asarray(is_junk)

    def changes(self, scenario: str) -> Iterator[Change]:
        yield ruin_change(scenario, len(self.discordant.ruined), len(self.discordant.mended))
        for metric in _GOOD_EFFICIENCIES:
            yield from self._good_tracks(scenario, metric)
        if np.isfinite(self._base_junk[self.both]).sum() >= FEWEST_ENTRIES:
            yield self._moved_by_turnover(scenario, METRICS["junk_share"], self._base_junk, self._new_junk)
            yield self._mean_error(scenario)

    def _good_tracks(self, scenario: str, metric: Metric) -> Iterator[Change]:
        """Test an efficiency for good tracks by the tracks that were lost and gained.

        One that both sides found counts as unchanged however it moved, since the resolution judges that.
        """
        counted = np.isfinite(metric.of(self._base))
        before, after = (np.where(counted, junk == 0, np.nan) for junk in (self._base_junk, self._new_junk))
        for change in mcnemar(scenario, metric, before, np.where(self.both, before, after)):
            yield replace(change, new_all=float(np.nanmean(after)))

    def _mean_error(self, scenario: str) -> Change:
        """Test what gains and losses do to the mean error, if the gained tracks are clearly worse than the rest."""
        before, after = (table["miss_deg"].to_numpy(float) for table in (self._base, self._new))
        change = self._moved_by_turnover(scenario, _MEAN_THROUGH_GAINS, before, after)
        allowed_deg = max(_GAINED_IN_MEANS * change.base, CORE_DEG)
        gained_are_bad = estimate(after[self._gained], "mean").value > allowed_deg
        return change if gained_are_bad else replace(change, p_value=1.0)

    def _moved_by_turnover(self, scenario: str, metric: Metric, before: Array, after: Array) -> Change:
        """Test how far gains and losses alone move a mean. Tracks that are as good as the rest do not move it.

        If 10% of the kept tracks are junk, a gained junk track adds 0.9 to the sum and a gained good one takes 0.1
        away; a lost track does the opposite. The sum is divided by the number of tracks on the larger side.
        """
        usual = max(estimate(values[self.both], metric.statistic) for values in (before, after))
        gained, lost = (values[np.isfinite(values)] for values in (after[self._gained], before[self._lost]))
        excess = np.r_[gained - usual.value, usual.value - lost]
        count = max(np.isfinite(values).sum() for values in (before, after))
        error = np.hypot(np.sqrt((excess**2).sum()), (len(gained) - len(lost)) * usual.error) / count
        base_value = float(np.nanmean(before))
        change = t_test(scenario, metric, base_value, max(float(base_value + excess.sum() / count), 0.0), float(error))
        return replace(change, new_all=float(np.nanmean(after)))

    def table(self) -> pd.DataFrame:
        """Tabulate the lost and the gained tracks with their direction errors, beside those that both sides found."""
        groups = {
            "lost": (self._base, self._base_junk, self._lost),
            "gained": (self._new, self._new_junk, self._gained),
            "kept, base": (self._base, self._base_junk, self.both),
            "kept, new": (self._new, self._new_junk, self.both),
        }
        return pd.DataFrame(
            {
                "tracks": name,
                "count": int(rows.sum()),
                "junk": int(np.nansum(junk[rows])),
                "median_error_deg": estimate(table["miss_deg"].to_numpy()[rows], "median").value,
                "mean_error_deg": estimate(table["miss_deg"].to_numpy()[rows], "mean").value,
                "junk_beyond_deg": self.junk_deg,
            }
            for name, (table, junk, rows) in groups.items()
        )
