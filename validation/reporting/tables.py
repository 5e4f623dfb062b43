"""Build the tables of a report on tracks."""

from collections.abc import Mapping, Sequence

import numpy as np

from validation.measure.estimates import UNKNOWN, Estimate
from validation.measure.limits import Check, Checks
from validation.measure.metrics import reasons
from validation.measure.scenario import ALL_LABELS, Scenario, known_metrics
from validation.measure.zones import named
from validation.reporting.page import Table

# The paper's values for its EH1 simulation (section 5), with and without the RPC required.
_PAPER = {
    "efficiency": ("", ""),
    "efficiency_one_rpc": ("", ""),
    "tracks_per_iws_trigger": ("0.40", "0.75 (data: 0.56; EH3 0.25)"),
    "direction_mean_deg": ("about 5", "considerably worse"),
    "direction_median_deg": ("under 3", ""),
    "x0_rms_m": ("about 0.45", ""),
    "y0_rms_m": ("about 0.45", ""),
    "theta_bias_deg": ("about 3 in size", ""),
    "phi_bias_deg": ("none", ""),
    "chi2_mean": ("1.4 (data)", ""),
    "beta_mean": ("1", ""),
    "beta_rms": ("about 0.2", ""),
}
known_metrics(*_PAPER)


def _row(name: str, scenarios: Mapping[str, Scenario]) -> list[Estimate]:
    return [scenario.metrics.get(name, UNKNOWN) for scenario in scenarios.values()]


def paper_table(scenarios: Mapping[str, Scenario], caption: str) -> Table:
    """Tabulate the scenarios' metrics beside the values that the paper gives."""
    rows = [[ALL_LABELS[name], *_row(name, scenarios), *paper] for name, paper in _PAPER.items()]
    return Table(["", *scenarios, "Paper, RPC required", "Paper, no RPC"], rows, caption)


def metrics_table(scenarios: Mapping[str, Scenario]) -> Table:
    """Tabulate all the metrics of some scenarios of one hall."""
    names = [name for name in ALL_LABELS if any(name in scenario.metrics for scenario in scenarios.values())]
    zone_names = next(iter(scenarios.values())).outcomes.events.files.hall.zone_names
    rows = [[named(ALL_LABELS[name], zone_names), *_row(name, scenarios)] for name in names]
    return Table(["Metric", *scenarios], rows)


def reasons_table(scenarios: Mapping[str, Scenario]) -> Table:
    """Tabulate the number of events of each status, with its Poisson error."""
    counts = [reasons(scenario.table) for scenario in scenarios.values()]
    statuses = dict.fromkeys(status for count in counts for status in count)
    rows = [[s, *(f"{c.get(s, 0)} \N{PLUS-MINUS SIGN} {np.sqrt(c.get(s, 0)):.0f}" for c in counts)] for s in statuses]
    return Table(["Status", *scenarios], rows, "Events by status: ok, or why there is no track.")


def checks_table(checks: Checks) -> Table:
    """Tabulate the limits: first the broken ones, and last those that did not apply."""
    applied = sorted(checks.applied, key=lambda check: check.passed)
    rows = [
        [c.scenario, c.label, c.measured, c.limit.bounds, "met" if c.passed else "BROKEN", c.limit.why] for c in applied
    ]
    for limit in checks.unused:
        rows.append([limit.scenario, limit.label_in(["inner zone"]), "-", limit.bounds, "did not apply", limit.why])
    marks = ["" if check.passed else "bad" for check in applied]
    return Table(["Scenario", "Metric", "Measured", "Limit", "Result", "Why"], rows, marks=marks)


def failures_table(rows: Sequence[Sequence[object]], others: Sequence[Sequence[object]] = ()) -> Table:
    """Tabulate rows like those of ``broken_rows``. The ``others`` do not fail, and end with their own result."""
    marked = [*([*row, "FAILS"] for row in rows), *others]
    return Table(["Scenario", "Metric", "Measured", "Against", "Off by", "Result"], marked, marks=["bad"] * len(rows))


def off_by(difference: float, wanted: float) -> str:
    """Format a difference from a wanted value, also in percent unless that value is zero."""
    if not wanted:
        return f"{difference:+.3g}"
    percent = 100 * difference / abs(wanted)
    style = "+,.0f" if abs(percent) >= 10 else "+.2g"
    return f"{difference:+.3g} ({percent:{style}}%)"


def broken_rows(checks: Checks) -> list[list[object]]:
    """Return a row for each broken limit: the scenario, the metric, its value, the limit and the difference."""
    return [
        [check.scenario, check.label, check.measured, f"limit: {check.limit.bounds}", _beyond_limit(check)]
        for check in checks.applied
        if not check.passed
    ]


def _beyond_limit(check: Check) -> str:
    value = check.measured.value
    if np.isnan(value):
        return "not measured"
    bounds = [bound for bound in (check.limit.min, check.limit.max) if bound is not None]
    nearest = min(bounds, key=lambda bound: abs(value - bound))
    return off_by(value - nearest, nearest)
