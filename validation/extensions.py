"""The report on tracking with the ADs, upward muons and several tracks."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from muonpool_base.outputs import PathLike
from muonpool_base.workers import Workers
from validation.comparison.changes import judge, paired_changes
from validation.comparison.verdict import Verdict
from validation.config import CompareSettings, Config
from validation.measure.bundles import BUNDLE_LABELS
from validation.measure.scenario import ALL_LABELS
from validation.pages.page import Page, Picture, Section, Table, picture
from validation.pages.result import Report, check_report_folder, write_report
from validation.plan import SampleResult, extension_samples, run_sample
from validation.plots.quality import bundle_efficiency

_SHOWN = ("ad_efficiency", "ad_direction_median_deg", "upward_efficiency", "upward_fake_rate", *BUNDLE_LABELS)
_AD_METRICS = ("efficiency", "direction_mean_deg", "direction_median_deg")


def figures_table(results: Sequence[SampleResult]) -> Table:
    rows = [
        [scenario.name, ALL_LABELS[name], scenario.metrics[name], scenario.metrics[name].entries]
        for result in results
        for scenario in result.scenarios
        for name in _SHOWN
        if name in scenario.metrics
    ]
    return Table(["Scenario", "Metric", "Value", "Events"], rows)


def ad_gain(results: Sequence[SampleResult]) -> Verdict:
    """The paired change from using the ADs, on the muons that an AD saw."""
    scenarios, changes = {s.name: s for result in results for s in result.scenarios}, []
    for name, used in scenarios.items():
        if "+ads" in name:
            seen = used.table["ad_triggered"]
            changes += paired_changes(name, scenarios[name.replace("+ads", "")].table[seen], used.table[seen])
    return Verdict([change for change in judge(changes, CompareSettings()) if change.metric.name in _AD_METRICS], False)


def extension_items(results: Sequence[SampleResult]) -> list[str | Table | Picture]:
    bundles = {
        s.name: s.profiles["separation_m"] for r in results for s in r.scenarios if s.profiles.get("separation_m")
    }
    return [
        figures_table(results),
        "What the ADs add, on the muons that an AD saw (base: pool only; new: with the ADs):",
        ad_gain(results).table(),
        picture(bundle_efficiency(bundles), "Events with two muons in the pool, by their separation."),
    ]


def extensions_study(
    output: PathLike,
    hall: str = "EH1",
    events: int = 20_000,
    downward_events: int = 100_000,
    *,
    seed: int = 1,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """Measure the three switches of ``lms`` on larger samples than ``validate`` has time for."""
    check_report_folder(output)
    with tempfile.TemporaryDirectory(prefix="muonpool-") as scratch:
        samples = extension_samples(hall, events, downward_events)
        results = [
            run_sample(sample, Path(scratch), None, seed, config or Config(), workers or Workers())
            for sample in samples
        ]
    verdict = f"{events:,} events in each sample, and {downward_events:,} downward muons; no limits apply"
    page = Page(
        "muonpool: ADs, upward muons and several tracks",
        verdict,
        None,
        [],
        [Section("Results", extension_items(results))],
    )
    content = {
        "scenarios": {s.name: s.to_json() for r in results for s in r.scenarios},
        "ad_gain": ad_gain(results).to_json()["changes"],
    }
    return write_report(output, page, figures_table(results), content)
