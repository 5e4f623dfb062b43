"""Write the report on tracking with the ADs, upward muons and several tracks."""

from collections.abc import Sequence
from dataclasses import replace

from recon.base.outputs import PathLike
from recon.base.scratch import scratch_folder
from recon.base.workers import Workers
from recon.hall.daya_bay import DEFAULT_HALL
from recon.hall.tank import ads_of
from recon.trackers import load_tracker
from validation.comparison.judging import Change, judge
from validation.comparison.scenarios import compare_outcomes
from validation.comparison.verdict import Verdict
from validation.measure.bundles import BUNDLE_LABELS
from validation.measure.scenario import ALL_LABELS, Scenario, known_metrics
from validation.reporting.page import Item, Page, Section, Table
from validation.reporting.result import Report, check_report_folder, write_report
from validation.reporting.sections import bundle_picture
from validation.samples.halls import checked_halls
from validation.samples.plans import TRACKERS_WITH_SWITCHES, extension_plans, without_missing_models
from validation.settings import CompareSettings, Config
from validation.suite.events import PlannedEvents
from validation.suite.samples import SampleResult, run_sample, scenarios_of
from validation.tuning.tuned import Tuned

_SHOWN = known_metrics(
    "ad_efficiency",
    "ad_direction_median_deg",
    "upward_efficiency",
    "upward_direction_median_deg",
    "upward_fake_rate",
    *BUNDLE_LABELS,
)
_AD_METRICS = known_metrics("efficiency", "direction_mean_deg", "direction_median_deg")


def _by_name(results: Sequence[SampleResult]) -> dict[str, Scenario]:
    return {scenario.name: scenario for scenario in scenarios_of(results)}


def _extensions_table(results: Sequence[SampleResult]) -> Table:
    rows = [
        [scenario.name, ALL_LABELS[name], scenario.metrics[name], scenario.metrics[name].entries]
        for scenario in scenarios_of(results)
        for name in _SHOWN
        if name in scenario.metrics
    ]
    return Table(["Scenario", "Metric", "Value", "Events"], rows)


def ad_gain(results: Sequence[SampleResult]) -> Verdict:
    """Compare the tracks with and without the ADs by paired tests, on the muons that triggered an AD."""
    scenarios = _by_name(results)
    changes: list[Change] = []
    for name, used in scenarios.items():
        if "+ads" in name:
            seen = used.table["ad_triggered"]
            without = scenarios[name.replace("+ads", "")]
            changes += compare_outcomes(name, without.table[seen], used.table[seen]).changes
    shown = [change for change in judge(changes, CompareSettings()) if change.metric.name in _AD_METRICS]
    return Verdict([], shown, whole=False)


def extensions_title(results: Sequence[SampleResult]) -> str:
    has_ads = any(ads_of(result.plan.hall.tank) for result in results)
    return f"{'ADs, upward' if has_ads else 'Upward'} muons and several tracks"


def extension_items(results: Sequence[SampleResult]) -> list[Item]:
    caption = "What the ADs add, on the muons that an AD saw (base: pool only; new: with the ADs)."
    gain = replace(ad_gain(results).table(), caption=caption)
    return [_extensions_table(results), *([gain] if gain.rows else []), bundle_picture(_by_name(results))]


def extensions_study(
    output: PathLike,
    hall: PathLike | None = None,
    events: int = 20_000,
    downward_events: int = 100_000,
    *,
    seed: int = 1,
    tuned: Tuned | None = None,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """Measure ``lms`` and ``likelihood`` with their switches, on larger samples than ``validate`` has time for.

    Args:
        output: The folder for index.html and metrics.json.
        hall: "EH1", "EH2", "EH3", or the TOML file of a description; by default EH1, or that of ``tuned``.
        events: Triggered events in each sample.
        downward_events: Downward muons, for the rate of fake upward ones.
        seed: The same seed gives the same events.
        tuned: Run on a twin of this pool, with its PMTs and light model.
        config: Settings for the simulation and the trackers; by default those of ``tuned``.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report. No limits apply, so it does not fail.

    Raises:
        InputError: The hall is unknown or not that of ``tuned``, a number is negative, or the folder is not writable.
    """
    check_report_folder(output)
    config = config or (tuned.config if tuned else Config())
    names = [hall] if hall is not None else [] if tuned else [DEFAULT_HALL]
    (own,) = checked_halls(names, None, tuned)
    wanted = [p for tracker in TRACKERS_WITH_SWITCHES for p in extension_plans(own, events, downward_events, tracker)]
    plans, skipped = without_missing_models(wanted, [config])
    # Before the work begins, since a tracker may refuse a switch, as with a light model that knows no upward muons.
    for tracking in (tracking for plan in plans for tracking in plan.trackings):
        load_tracker(tracking.tracker, config.changed(**tracking.settings))
    with scratch_folder() as scratch:
        source = PlannedEvents(plans, scratch, seed, config, workers or Workers())
        results = [run_sample(plan, source) for plan in plans]
    verdict = f"{events:,} events in each sample, and {downward_events:,} downward muons; no limits apply"
    figures, *gain, bundles = extension_items(results)
    sections = [
        Section("All figures", [figures], folded=False),
        *([Section("What the ADs add", gain)] if gain else []),
        Section("Bundles", [bundles]),
    ]
    page = Page(f"muonpool: {extensions_title(results)}", verdict, None, skipped, sections)
    content = {
        "scenarios": {scenario.name: scenario.to_json() for scenario in scenarios_of(results)},
        "ad_gain": ad_gain(results).to_json()["changes"],
    }
    return write_report(output, page, _extensions_table(results), content)
