"""Draw the chart that opens the page of ``validate``: each tracker in each hall, beside the paper and the limits."""

import math
from collections.abc import Iterator, Sequence

from recon.hall.daya_bay import is_daya_bay
from validation.frozen import FROZEN_LIGHT
from validation.measure.estimates import UNKNOWN
from validation.measure.limits import Checks
from validation.measure.scenario import Scenario, known_metrics
from validation.plots.bars import Bar, BarColumn, BarRow, BarTable
from validation.plots.style import COLOURS, GUIDE
from validation.reporting.page import Plot
from validation.samples.plans import telling_rpc_modes
from validation.suite.samples import SampleResult

_WITH, _WITHOUT = "With the RPC required", "Without the RPC"
_MEDIAN, _MEAN, _EFFICIENCY, _ONE_RPC = known_metrics(
    "direction_median_deg", "direction_mean_deg", "efficiency", "efficiency_one_rpc"
)
# The columns are keyed by RPC mode and metric.
_COLUMNS = {
    ("require", _MEDIAN): BarColumn(_WITH, ["Direction error,", "median (deg)"]),
    ("require", _MEAN): BarColumn(_WITH, ["Direction error,", "mean (deg)"]),
    ("require", _ONE_RPC): BarColumn(_WITH, ["Efficiency,", "one RPC hit"], 1),
    ("off", _MEDIAN): BarColumn(_WITHOUT, ["Direction error,", "median (deg)"]),
    ("off", _MEAN): BarColumn(_WITHOUT, ["Direction error,", "mean (deg)"]),
    ("off", _EFFICIENCY): BarColumn(_WITHOUT, ["Efficiency"], 1),
}
# The paper's values for its EH1 simulation (section 5). The efficiency is our ratio of its tracks to its OWS triggers.
_PAPER = {
    ("require", _MEDIAN): Bar(3, "< 3"),
    ("require", _MEAN): Bar(5, "\N{ALMOST EQUAL TO} 5"),
    ("off", _MEAN): Bar(math.nan, "much worse"),
    ("off", _EFFICIENCY): Bar(763 / 1358, "0.56"),
}
_TRACKER_COLOURS = {"lms": COLOURS[1], "likelihood": COLOURS[3], "charge": COLOURS[5]}
_LIMITS_CAPTION = "A red line marks a limit, and a red frame a broken limit."
_PAPER_CAPTION = "The paper's efficiency is our ratio of its tracks to its OWS triggers."


def headline(results: Sequence[SampleResult], checks: Checks) -> Plot:
    halls = {result.plan.hall for result in results}
    has_paper = any(map(is_daya_bay, halls))
    modes = {rpc for hall in halls for rpc in telling_rpc_modes(hall)}
    keys = [(rpc, metric) for rpc, metric in _COLUMNS if rpc in modes]
    rows = [BarRow("The paper, EH1", "lms", GUIDE.colour, [_PAPER.get(key) for key in keys])] if has_paper else []
    for result in _shown(results):
        rows += _rows(result, keys, checks)
    captions = [_LIMITS_CAPTION] * bool(checks.applied) + [_PAPER_CAPTION] * has_paper
    return Plot(BarTable([_COLUMNS[key] for key in keys], rows), " ".join(captions) or "Each tracker on the toy.")


def _shown(results: Sequence[SampleResult]) -> list[SampleResult]:
    """Select the samples without switches, leaving out direct light if realistic light was run.

    Direct light checks the method, but does not predict how a tracker does in a real pool.
    """
    plain = [result for result in results if not result.plan.tag]
    has_realistic = any(result.plan.light == "realistic" for result in plain)
    return [result for result in plain if not (has_realistic and result.plan.light == "direct")]


def _rows(result: SampleResult, keys: Sequence[tuple[str, str]], checks: Checks) -> Iterator[BarRow]:
    plan = result.plan
    group = f"{plan.hall.name}, {'Geant4' if plan.light == FROZEN_LIGHT else plan.light}"
    scenarios = {(t.tracker, t.rpc): scenario for t, scenario in zip(plan.trackings, result.scenarios, strict=True)}
    for tracker in dict.fromkeys(tracking.tracker for tracking in plan.trackings):
        bars = [
            _bar(scenarios[tracker, rpc], metric, checks) if (tracker, rpc) in scenarios else None
            for rpc, metric in keys
        ]
        yield BarRow(group, tracker, _TRACKER_COLOURS.get(tracker, COLOURS[4]), bars)


def _bar(scenario: Scenario, metric: str, checks: Checks) -> Bar:
    """Return a metric's bar, with the tightest of its lower limits and the tightest of its upper ones."""
    value, error, entries = scenario.metrics.get(metric, UNKNOWN)
    own = [check for check in checks.applied if (check.scenario, check.limit.metric) == (scenario.name, metric)]
    lowest = max((check.limit.min for check in own if check.limit.min is not None), default=None)
    highest = min((check.limit.max for check in own if check.limit.max is not None), default=None)
    limits = [limit for limit in (lowest, highest) if limit is not None]
    decimals, without_entries = (1, "no tracks") if metric in (_MEDIAN, _MEAN) else (2, "no events")
    text = f"{value:.{decimals}f}" if entries else without_entries
    return Bar(value, text, error, limits, broken=not all(check.passed for check in own))
