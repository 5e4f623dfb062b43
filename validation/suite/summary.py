"""Summarise a run of ``validate``, with a row for each scenario and the metrics that suit its kind of sample."""

from collections.abc import Mapping, Sequence

from validation.measure.estimates import UNKNOWN
from validation.measure.scenario import known_metrics
from validation.reporting.page import Table
from validation.suite.samples import SampleResult, scenarios_of

# For each tag of a sample's plan, this gives its table's subject and the heading of each metric in it.
_KINDS = {
    "": (
        "scenario",
        {
            "efficiency": "efficiency",
            "efficiency_one_rpc": "with one RPC hit",
            "direction_median_deg": "median (deg)",
            "direction_mean_deg": "mean (deg)",
            "x0_rms_m": "x0 RMS (m)",
            "theta_bias_deg": "theta bias (deg)",
        },
    ),
    "-ads": (
        "with light in the ADs",
        {
            "efficiency": "efficiency",
            "direction_median_deg": "median (deg)",
            "ad_efficiency": "efficiency, seen by an AD",
            "ad_direction_median_deg": "their median (deg)",
        },
    ),
    "-upward": (
        "upward muons",
        {"upward_efficiency": "found as upward", "upward_direction_median_deg": "their median (deg)"},
    ),
    "-downward": (
        "downward muons, searched both ways",
        {"upward_fake_rate": "falsely found as upward", "efficiency": "efficiency"},
    ),
    "-bundles": (
        "bundles",
        {
            "second_track_rate": "pairs with two tracks",
            "bundle_efficiency": "with both matched",
            "false_second_track_rate": "single muons with two",
        },
    ),
}
known_metrics(*(name for _, headings in _KINDS.values() for name in headings))


def summary_tables(results: Sequence[SampleResult]) -> list[Table]:
    """Return a table for each kind of sample that ran, in the order of the plan."""
    tags = dict.fromkeys(result.plan.tag for result in results)
    return [_table_of_kind(tag, [result for result in results if result.plan.tag == tag]) for tag in tags]


def _table_of_kind(tag: str, results: Sequence[SampleResult]) -> Table:
    about, headings = _KINDS[tag]
    has_rpc = any(result.plan.hall.has_rpc for result in results)
    return _table(about, {name: text for name, text in headings.items() if has_rpc or "rpc" not in name}, results)


def summary_table(results: Sequence[SampleResult]) -> Table:
    """Return one table of all scenarios under the same columns, for ``Report.summary``."""
    return _table(*_KINDS[""], results)


def _table(about: str, headings: Mapping[str, str], results: Sequence[SampleResult]) -> Table:
    scenarios = scenarios_of(results)
    rows = [[s.name, len(s.table), *(s.metrics.get(name, UNKNOWN) for name in headings)] for s in scenarios]
    return Table([about, "events", *headings.values()], rows)
