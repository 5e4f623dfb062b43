"""Measure a scenario, which is one set of events with one set of tracks: overall, and in bins of the true angles."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from recon.base.errors import nearest
from validation.measure.bundles import BUNDLE_LABELS, measure_bundles
from validation.measure.estimates import Estimate
from validation.measure.metrics import LABELS, PHI_EDGES_DEG, binned, measure, reasons, theta_edges
from validation.measure.outcomes import Outcomes

ALL_LABELS = LABELS | BUNDLE_LABELS


def known_metrics(*names: str) -> tuple[str, ...]:
    """Return the names after checking that each is a metric's, since a mistyped one would silently never show."""
    for name in names:
        if name not in ALL_LABELS:
            raise KeyError(f"no metric {name}; is it {nearest(name, ALL_LABELS)}?")
    return names


_BINNED = known_metrics(
    "efficiency",
    "direction_mean_deg",
    "direction_median_deg",
    "direction_68_deg",
    "direction_tail",
    "x0_rms_m",
    "y0_rms_m",
    "theta_bias_deg",
    "phi_bias_deg",
    "chi2_mean",
    "beta_mean",
)


@dataclass(frozen=True)
class Scenario:
    """The outcomes and the metrics of one set of tracks.

    ``profiles`` maps a binned column, such as "true_theta_deg", and then a metric, to its table of bins.
    """

    name: str
    outcomes: Outcomes
    metrics: dict[str, Estimate]
    profiles: dict[str, dict[str, pd.DataFrame]]

    @property
    def table(self) -> pd.DataFrame:
        return self.outcomes.table

    def to_json(self) -> dict[str, Any]:
        return {
            "events": len(self.table),
            "metrics": self.metrics,
            "statuses": reasons(self.table),
            **{f"by_{binning}": profiles for binning, profiles in self.profiles.items()},
        }


def measure_scenario(name: str, outcomes: Outcomes) -> Scenario:
    table = outcomes.table
    metrics = measure(table)
    profiles = {}
    searched_upward = any(m.get("settings", {}).get("lms", {}).get("upward") for m in outcomes.files.metadata.values())
    if not (searched_upward or (table["theta_deg"] > 90).any()):
        metrics.pop("upward_fake_rate", None)
    if outcomes.events.has_truth:
        for column, edges in (("true_theta_deg", theta_edges(table)), ("true_phi_deg", PHI_EDGES_DEG)):
            profiles[column] = binned(table, [metric for metric in _BINNED if metric in metrics], column, edges)
        if outcomes.further_tracks is not None:
            rates, profiles["separation_m"] = measure_bundles(outcomes)
            metrics |= rates
    return Scenario(name, outcomes, metrics, profiles)
