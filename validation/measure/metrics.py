"""Define the tracking metrics: efficiencies, resolutions, biases, tail fractions and the coverage of stated errors.

A metric takes one number from each event of an outcomes table, and is their proportion ("share"), mean, RMS or
quantile. ``estimates.py`` gives its standard error: by Wilson's interval for a proportion, by the delta method for an
RMS, and from order statistics for a quantile. A 68% half-width is the 68% quantile of the absolute deviations from the
median.

An event is attempted if the pool triggered, and an efficiency is a share of the attempted events. A track is junk, that
is an outlier, if its direction is over TAIL_DEG from its muon's, or if it is astray: too far from the muon in position.
Any other track is good.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.errors import nearest
from validation.measure.estimates import Estimate, estimate
from validation.measure.outcomes import OPTIONAL_COLUMNS
from validation.measure.zones import ZONE_KEYS

TAIL_DEG = 10.0
CORE_DEG = 3.0
# A few tracks tens of metres off would dominate the RMS, so it is truncated here, and the rest count as a tail.
POSITION_RANGE_M = 5.0
# Two hits close together in one detector can give any speed.
_BETA_RANGE = 3.0
_T0_TAIL_NS = 30.0
# Good tracks are also counted in these bands, so that a gain in one cannot hide a loss in another.
THETA_BANDS_DEG = (0, 30, 60, 180)
THETA_EDGES_DEG = np.arange(0, 91, 10)
PHI_EDGES_DEG = np.arange(-180, 181, 30)


@dataclass(frozen=True)
class Columns:
    """A view of an outcomes table in which a missing optional column reads as NaN, and any other raises KeyError."""

    table: pd.DataFrame

    def __getitem__(self, name: str) -> Array:
        if name in self.table:
            return np.asarray(self.table[name].values)
        if name in OPTIONAL_COLUMNS:
            return np.full(len(self.table), np.nan)
        raise KeyError(f"no column {name} among the outcomes; is it {nearest(name, [*self.table, *OPTIONAL_COLUMNS])}?")


Values = Callable[[Columns], Array]


@dataclass(frozen=True)
class Metric:
    """A statistic of one number for each event.

    Attributes:
        statistic: One that ``estimate`` knows.
        values: Gives the numbers, with NaN for an event that does not count.
        kind: How comparisons judge the metric; they leave out one without a kind.
        decided_by: Another metric, which must change in the same way for a change in this one to count.
    """

    name: str
    label: str
    statistic: str
    values: Values
    kind: str | None = None
    decided_by: str | None = None

    def of(self, table: pd.DataFrame) -> Array:
        """Return the metric's number for each event of an outcomes table."""
        return np.asarray(self.values(Columns(table)), float)

    def measure(self, table: pd.DataFrame) -> Estimate:
        return estimate(self.of(table), self.statistic)


def _column(name: str) -> Values:
    return lambda t: t[name]


def _among(counted: Array, values: Array) -> Array:
    """Replace the values of the events that are not ``counted`` by NaN."""
    return np.where(counted, values, np.nan)


def _known(values: Array) -> Array:
    return np.asarray(~np.isnan(values))


def _in_range(name: str, limit: float = POSITION_RANGE_M) -> Values:
    return lambda t: _among(abs(t[name]) < limit, t[name])


def _beyond_range(t: Columns) -> Array:
    return _among(_known(t["d_x0_m"]), np.maximum(abs(t["d_x0_m"]), abs(t["d_y0_m"])) >= POSITION_RANGE_M)


def _upward_found(t: Columns, truly_upward: bool) -> Array:
    counted = t["true_theta_deg"] > 90 if truly_upward else t["true_theta_deg"] <= 90
    return _among(t["attempted"] & counted, t["theta_deg"] > 90)


def _within_own_error(t: Columns) -> Array:
    return _among(_known(t["miss_deg"] + t["direction_error_deg"]), t["miss_deg"] <= t["direction_error_deg"])


def junk_flags(t: Columns, limit_deg: float = TAIL_DEG) -> Array:
    """Return 1 for each junk track, 0 for a good one, and NaN for an event without a track or without truth."""
    return _among(_known(t["miss_deg"]), (t["miss_deg"] > limit_deg) | (t["is_astray"] == 1))


def _good_among(t: Columns, counted: Array) -> Array:
    """Return whether each counted event with truth has a good track, and NaN for the other events."""
    return _among(counted & _known(t["true_theta_deg"]), junk_flags(t) == 0)


def _good_in_band(low: int, high: int) -> Metric:
    def values(t: Columns) -> Array:
        theta_deg = t["true_theta_deg"]
        return _good_among(t, t["attempted"] & (low <= theta_deg) & (theta_deg < high))

    label = f"Efficiency for good tracks, true theta {low} to {high}"
    return Metric(f"good_efficiency_theta_{low}_{high}", label, "share", values, "efficiency")


def _about_median(name: str) -> Values:
    """Return the function that gives a column's absolute deviations from its median."""
    return lambda t: abs(t[name] - estimate(t[name], "median").value)


def _far_from_median(name: str, limit: float) -> Values:
    return lambda t: _among(_known(t[name]), _about_median(name)(t) > limit)


def _t0_metrics(zone: str) -> list[Metric]:
    """Return a zone's metrics of T0: against the true T0 if there is one, and else against the largest hit."""
    error, from_hit = f"d_t0_{zone}_ns", f"t0_{zone}_less_hit_ns"
    title = f"{zone.upper()} T0"
    return [
        Metric(f"t0_{zone}_bias_ns", f"{title} error, median (ns)", "median", _column(error), "time bias"),
        Metric(f"t0_{zone}_spread_ns", f"{title} error, 68% half-width (ns)", "68%", _about_median(error), "spread"),
        Metric(
            f"t0_{zone}_tail",
            f"{title} error, share over {_T0_TAIL_NS:g} ns from the median",
            "share",
            _far_from_median(error, _T0_TAIL_NS),
            "tail",
        ),
        Metric(from_hit, f"{title} minus the largest hit's time, median (ns)", "median", _column(from_hit), "time"),
        Metric(
            f"t0_{zone}_less_hit_spread_ns",
            f"{title} minus the largest hit's time, 68% half-width (ns)",
            "68%",
            _about_median(from_hit),
            "spread",
        ),
    ]


_miss = _column("miss_deg")
# fmt: off
METRICS = {metric.name: metric for metric in [
    Metric("efficiency", "Efficiency", "share", lambda t: _among(t["attempted"], t["found"]), "efficiency",
           "good_efficiency"),
    Metric("efficiency_one_rpc", "Efficiency, events with one RPC hit", "share",
           lambda t: _among(t["attempted"] & t["one_rpc_hit"], t["found"]), "efficiency", "good_efficiency_one_rpc"),
    Metric("good_efficiency", "Efficiency for good tracks", "share",
           lambda t: _good_among(t, t["attempted"]), "efficiency"),
    Metric("good_efficiency_one_rpc", "Efficiency for good tracks, events with one RPC hit", "share",
           lambda t: _good_among(t, t["attempted"] & t["one_rpc_hit"]), "efficiency"),
    *(_good_in_band(low, high) for low, high in itertools.pairwise(THETA_BANDS_DEG)),
    Metric("junk_share", "Share of tracks that are junk (outliers)", "share", junk_flags, "tail"),
    Metric("direction_mean_deg", "Direction error, mean (deg)", "mean", _miss, "resolution"),
    Metric("direction_median_deg", "Direction error, median (deg)", "median", _miss, "resolution"),
    Metric("direction_68_deg", "Direction error, 68% (deg)", "68%", _miss, "resolution"),
    Metric("direction_tail", f"Share of tracks over {TAIL_DEG:g} deg off", "share",
           lambda t: _among(_known(t["miss_deg"]), t["miss_deg"] > TAIL_DEG), "tail"),
    Metric("direction_core", f"Share of tracks under {CORE_DEG:g} deg off", "share",
           lambda t: _among(_known(t["miss_deg"]), t["miss_deg"] < CORE_DEG)),
    Metric("x0_rms_m", "x0 error, RMS (m)", "rms", _in_range("d_x0_m"), "resolution"),
    Metric("y0_rms_m", "y0 error, RMS (m)", "rms", _in_range("d_y0_m"), "resolution"),
    Metric("position_tail", f"Share of tracks over {POSITION_RANGE_M:g} m off", "share", _beyond_range, "tail"),
    Metric("x0_bias_m", "x0 bias (m)", "mean", _in_range("d_x0_m"), "position bias"),
    Metric("y0_bias_m", "y0 bias (m)", "mean", _in_range("d_y0_m"), "position bias"),
    Metric("theta_bias_deg", "theta bias (deg)", "mean", _column("d_theta_deg"), "angle bias"),
    Metric("phi_bias_deg", "phi bias (deg)", "mean", _column("d_phi_deg"), "angle bias"),
    Metric("chi2_mean", "chi2 per degree of freedom, mean", "mean", _column("chi2_per_dof")),
    Metric("chi2_median", "chi2 per degree of freedom, median", "median", _column("chi2_per_dof"), "goodness"),
    Metric("beta_mean", f"beta under {_BETA_RANGE:g}, mean", "mean", _in_range("beta", _BETA_RANGE)),
    Metric("beta_rms", f"beta under {_BETA_RANGE:g}, RMS", "spread", _in_range("beta", _BETA_RANGE)),
    Metric("beta_median", "beta along the track, median", "median", _column("forward_beta"), "speed"),
    Metric("beta_spread", "beta, 68% half-width", "68%", _about_median("forward_beta"), "spread"),
    Metric("error_coverage", "Share of tracks within their own 68% error", "share", _within_own_error, "coverage"),
    *(metric for zone in ZONE_KEYS for metric in _t0_metrics(zone)),
    Metric("use_set_purity", "Use Set purity", "mean", _column("use_set_purity")),
    Metric("use_set_completeness", "Use Set completeness", "mean", _column("use_set_completeness")),
    Metric("telescope_angle_deg", "Angle to the telescope-to-array line, median (deg)", "median",
           _column("telescope_angle_deg")),
    Metric("ad_efficiency", "Efficiency, muons seen by an AD", "share",
           lambda t: _among(t["attempted"] & t["ad_triggered"], t["found"])),
    Metric("ad_direction_median_deg", "Direction error, median, muons seen by an AD (deg)", "median",
           lambda t: _among(t["ad_triggered"], t["miss_deg"])),
    Metric("upward_efficiency", "Upward muons found as upward", "share", lambda t: _upward_found(t, True)),
    Metric("upward_direction_median_deg", "Direction error, median, upward muons found as upward (deg)", "median",
           lambda t: _among(_upward_found(t, True) == 1, t["miss_deg"])),
    Metric("upward_fake_rate", "Downward muons found as upward", "share", lambda t: _upward_found(t, False)),
]}
# fmt: on
HEADLINE = [metric for metric in METRICS.values() if metric.kind]
LABELS = {name: metric.label for name, metric in METRICS.items()} | {"tracks_per_iws_trigger": "Tracks per IWS trigger"}


def measure(table: pd.DataFrame) -> dict[str, Estimate]:
    """Estimate the efficiency, and every other metric for which any event of the table counts."""
    result = {}
    for name, metric in METRICS.items():
        value = metric.measure(table)
        if value.entries or name == "efficiency":
            result[name] = value
    if triggers := int(table["iws_triggered"].sum()):
        # This is a ratio of two correlated counts, with its error by the delta method.
        ratio = float(table["found"].sum() / triggers)
        error = float(np.sqrt(((table["found"] - ratio * table["iws_triggered"]) ** 2).sum()) / triggers)
        result["tracks_per_iws_trigger"] = Estimate(ratio, error, triggers)
    return result


def binned(table: pd.DataFrame, names: Iterable[str], column: str, edges: Array) -> dict[str, pd.DataFrame]:
    """Estimate these metrics in bins of a column, as tables of low, high, value, error and entries.

    An empty bin has the value NaN.
    """
    bins = rows_in_bins(table[column].to_numpy(float), edges)
    profiles = {}
    for name in names:
        values = METRICS[name].of(table)
        profiles[name] = bin_table(edges, [estimate(values[rows], METRICS[name].statistic) for rows in bins])
    return profiles


def rows_in_bins(place: Array, edges: Array) -> list[Array]:
    """Return the indices of the values in each bin. As in ``np.histogram``, the last bin includes its upper edge."""
    index = np.where(place == edges[-1], len(edges) - 1, np.digitize(place, edges))
    return [np.flatnonzero(index == number) for number in range(1, len(edges))]


def bin_table(edges: Array, estimates: Iterable[Estimate]) -> pd.DataFrame:
    fields = dict(zip(Estimate._fields, map(np.array, zip(*estimates, strict=True)), strict=True))
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], **fields})


def theta_edges(table: pd.DataFrame) -> Array:
    """Return the bin edges in the true theta: up to 90 degrees, or up to 180 if there are upward muons."""
    return 2 * THETA_EDGES_DEG if (table["true_theta_deg"] > 90).any() else THETA_EDGES_DEG


def reasons(table: pd.DataFrame) -> dict[str, int]:
    """Count the events of each status, the most frequent first."""
    return {str(status): int(count) for status, count in table["status"].value_counts().items() if count}
