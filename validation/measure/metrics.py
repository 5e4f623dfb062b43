"""The metrics: each is a statistic of one number for each event of an outcomes table."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.errors import nearest
from validation.measure.estimates import Estimate, estimate
from validation.measure.outcomes import OPTIONAL_COLUMNS

TAIL_DEG = 10.0
CORE_DEG = 3.0
# A few tracks tens of metres off would decide a plain RMS, so those beyond this are counted apart.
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
    """An outcomes table as metrics read it: an optional column that it lacks is all NaN, and any other is an error."""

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
    """``values`` is NaN for an event that does not count. ``kind`` says how comparisons judge a headline metric.

    ``decided_by`` names another metric, which must change in the same way for a change in this one to count.
    """

    name: str
    label: str
    statistic: str
    values: Values
    kind: str | None = None
    decided_by: str | None = None

    def of(self, table: pd.DataFrame) -> Array:
        return np.asarray(self.values(Columns(table)), float)

    def measure(self, table: pd.DataFrame) -> Estimate:
        return estimate(self.of(table), self.statistic)


def _column(name: str) -> Values:
    return lambda t: t[name]


def _among(counted: Array, values: Array) -> Array:
    return np.where(counted, values, np.nan)


def _known(values: Array) -> Array:
    return np.asarray(~np.isnan(values))


def _in_range(name: str, most: float = POSITION_RANGE_M) -> Values:
    return lambda t: _among(abs(t[name]) < most, t[name])


def _beyond_range(t: Columns) -> Array:
    return _among(_known(t["d_x0_m"]), np.maximum(abs(t["d_x0_m"]), abs(t["d_y0_m"])) >= POSITION_RANGE_M)


def _upward_found(t: Columns, truly_upward: bool) -> Array:
    counted = t["true_theta_deg"] > 90 if truly_upward else t["true_theta_deg"] <= 90
    return _among(t["attempted"] & counted, t["theta_deg"] > 90)


def _within_own_error(t: Columns) -> Array:
    return _among(_known(t["miss_deg"] + t["direction_error_deg"]), t["miss_deg"] <= t["direction_error_deg"])


def _is_junk(t: Columns) -> Array:
    return np.asarray((t["miss_deg"] > TAIL_DEG) | (t["is_astray"] == 1))


def _good_among(t: Columns, counted: Array) -> Array:
    return _among(counted & _known(t["true_theta_deg"]), _known(t["miss_deg"]) & ~_is_junk(t))


def _good_in_band(low: int, high: int) -> Metric:
    def values(t: Columns) -> Array:
        theta_deg = t["true_theta_deg"]
        return _good_among(t, t["attempted"] & (low <= theta_deg) & (theta_deg < high))

    label = f"Efficiency for good tracks, true theta {low} to {high}"
    return Metric(f"good_efficiency_theta_{low}_{high}", label, "share", values, "efficiency")


def _about_median(name: str) -> Values:
    return lambda t: abs(t[name] - estimate(t[name], "median").value)


def _far_from_median(name: str, most: float) -> Values:
    return lambda t: _among(_known(t[name]), _about_median(name)(t) > most)


def _t0_metrics(zone: str) -> list[Metric]:
    """Against the true T0 where the events have one, and otherwise against the zone's largest hit."""
    error, lead = f"d_t0_{zone}_ns", f"t0_{zone}_less_hit_ns"
    title = f"{zone.upper()} T0"
    return [
        Metric(f"t0_{zone}_bias_ns", f"{title} error, median (ns)", "median", _column(error), "time bias"),
        Metric(f"t0_{zone}_spread_ns", f"{title} error, 68% about that (ns)", "68%", _about_median(error), "spread"),
        Metric(
            f"t0_{zone}_tail",
            f"{title} error, share over {_T0_TAIL_NS:g} ns from that",
            "share",
            _far_from_median(error, _T0_TAIL_NS),
            "tail",
        ),
        Metric(lead, f"{title} less the largest hit's time, median (ns)", "median", _column(lead), "time"),
        Metric(
            f"t0_{zone}_less_hit_spread_ns",
            f"{title} less that time, 68% about the median (ns)",
            "68%",
            _about_median(lead),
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
    Metric("junk_share", "Share of tracks that are junk", "share",
           lambda t: _among(_known(t["miss_deg"]), _is_junk(t)), "tail"),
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
    Metric("beta_spread", "beta, 68% about the median", "68%", _about_median("forward_beta"), "spread"),
    Metric("error_coverage", "Share of tracks within their own 68% error", "share", _within_own_error, "coverage"),
    *(metric for zone in ("iws", "ows") for metric in _t0_metrics(zone)),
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
    """Every metric that any event of the table counts for; the efficiency in any case."""
    result = {}
    for name, metric in METRICS.items():
        value = metric.measure(table)
        if value.entries or name == "efficiency":
            result[name] = value
    if triggers := int(table["iws_triggered"].sum()):
        ratio = float(table["found"].sum() / triggers)
        error = float(np.sqrt(((table["found"] - ratio * table["iws_triggered"]) ** 2).sum()) / triggers)
        result["tracks_per_iws_trigger"] = Estimate(ratio, error, triggers)
    return result


def binned(table: pd.DataFrame, names: Iterable[str], column: str, edges: Array) -> dict[str, pd.DataFrame]:
    """Each of these metrics in bins of a column: low, high, value, error and entries, with NaN for an empty bin."""
    bins = rows_in_bins(table[column].to_numpy(float), edges)
    profiles = {}
    for name in names:
        values = METRICS[name].of(table)
        profiles[name] = bin_table(edges, [estimate(values[rows], METRICS[name].statistic) for rows in bins])
    return profiles


def rows_in_bins(place: Array, edges: Array) -> list[Array]:
    index = np.where(place == edges[-1], len(edges) - 1, np.digitize(place, edges))
    return [np.flatnonzero(index == number) for number in range(1, len(edges))]


def bin_table(edges: Array, estimates: Iterable[Estimate]) -> pd.DataFrame:
    fields = dict(zip(Estimate._fields, map(np.array, zip(*estimates, strict=True)), strict=True))
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], **fields})


def theta_edges(table: pd.DataFrame, column: str = "true_theta_deg") -> Array:
    """Down to the horizontal, or on to 180 degrees if there are upward muons."""
    return 2 * THETA_EDGES_DEG if (table[column] > 90).any() else THETA_EDGES_DEG


def reasons(table: pd.DataFrame) -> dict[str, int]:
    """How many events have each status, most first."""
    return {str(status): int(count) for status, count in table["status"].value_counts().items() if count}
