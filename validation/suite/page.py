"""The main job's page, and the files beside it."""

from collections.abc import Iterator, Sequence
from typing import Any

from recon.base.outputs import PathLike
from validation.comparison.verdict import JunitCase, Verdict, markdown
from validation.display.pictures import typical_and_worst
from validation.measure.estimates import Estimate
from validation.measure.limits import Check
from validation.measure.scenario import Scenario
from validation.offsets.study import overview
from validation.pages.page import Item, Page, Section, Table
from validation.pages.result import Report, write_report
from validation.reporting import sections, tables
from validation.suite.extensions import extension_items
from validation.suite.plan import OFFSET_EVENTS
from validation.suite.results import Judgement, Measurements
from validation.suite.samples import SampleResult


def detail_sections(measured: Measurements) -> Iterator[Section]:
    """These draw events, so the samples' files must still be there."""
    for index, ((hall, light), group) in enumerate(_by_hall_and_light(measured.samples).items()):
        everything = _labelled(group)
        main_sample = group[0]
        without_rpc, with_rpc, *_ = _labelled([main_sample]).items()
        items: list[Item] = [tables.metrics_table(everything), tables.reasons_table(everything)]
        items += sections.track_pictures(dict([without_rpc, with_rpc]))
        items += sections.extra_pictures(everything)
        if index == 0:
            _, scenario = with_rpc
            items += typical_and_worst(scenario)
        yield Section(f"{hall}, {light} light", items, folded=index > 0)
    if extensions := [result for result in measured.samples if result.plan.tag]:
        yield Section("ADs, upward muons and several tracks", extension_items(extensions))
    if recovery := measured.recovery:
        title = f"Offsets from zero: {recovery.hall.name}, {OFFSET_EVENTS:,} events of direct light"
        yield Section(title, overview(recovery))


def write_validation(
    output: PathLike, measured: Measurements, judgement: Judgement, notes: Sequence[str], details: Sequence[Section]
) -> Report:
    verdict = _sentence(judgement)
    summary = tables.summary_table(measured.scenarios)
    parts = [
        Section("Beside the paper", [_beside_the_paper(measured.samples)]),
        Section("All scenarios", [summary, _rates_table(measured.samples)]),
        Section("Limits", [tables.checks_table(judgement.checks)], folded=judgement.limits_met),
    ]
    if against := judgement.against_reference:
        parts.append(Section("Against the reference", [against.table()], folded=against.passed))
    page = Page("muonpool validation", verdict, judgement.passed, notes, [*parts, *details])

    changes = against or Verdict([], identical=False)
    texts = {
        "summary.md": markdown(verdict, notes, changes.table(changed_only=True), summary),
        "junit.xml": changes.junit([_junit_case(check) for check in judgement.checks]),
    }
    return write_report(output, page, summary, _content(measured, judgement), texts)


def _sentence(judgement: Judgement) -> str:
    sentence = f"{'PASSED' if judgement.passed else 'FAILED'}: {tables.limits_verdict(judgement.checks)}"
    if judgement.against_reference:
        sentence += f"; against the reference: {judgement.against_reference}"
    return sentence


def _content(measured: Measurements, judgement: Judgement) -> dict[str, Any]:
    scenarios = {name: {"metrics": metrics} for name, metrics in measured.metrics().items()}
    scenarios |= {scenario.name: scenario.to_json() for scenario in measured.scenarios}
    groups = _by_hall_and_light(measured.samples)
    return {
        "scenarios": scenarios,
        "limits": [check.to_json() for check in judgement.checks],
        "reference": judgement.against_reference.to_json() if judgement.against_reference else None,
        "rates_hz": {f"{hall} {light}": group[0].production.rate_hz for (hall, light), group in groups.items()},
        "generator": measured.generator,
    }


def _junit_case(check: Check) -> JunitCase:
    return JunitCase(check.scenario, f"limit on {check.limit.metric}", None if check.passed else str(check))


def _by_hall_and_light(results: Sequence[SampleResult]) -> dict[tuple[str, str], list[SampleResult]]:
    """The plain samples, without those of the extensions. The main one comes first in each group."""
    grouped: dict[tuple[str, str], list[SampleResult]] = {}
    for result in results:
        if not result.plan.tag:
            grouped.setdefault((result.plan.hall, result.plan.light), []).append(result)
    return grouped


def _labelled(results: Sequence[SampleResult]) -> dict[str, Scenario]:
    return {
        f"{tracking.tracker}, {'no RPC' if tracking.rpc == 'off' else 'RPC required'}": scenario
        for result in results
        for tracking, scenario in zip(result.plan.trackings, result.scenarios, strict=True)
    }


def _beside_the_paper(results: Sequence[SampleResult]) -> Table:
    (hall, light), group = next(iter(_by_hall_and_light(results).items()))
    caption = f"{hall} with {light} light. The paper's values are for its simulation of EH1."
    return tables.paper_table(_labelled(group), caption)


def _rates_table(results: Sequence[SampleResult]) -> Table:
    rows = []
    for (hall, light), group in _by_hall_and_light(results).items():
        production = group[0].production
        rows.append([hall, light, Estimate(production.rate_hz, production.rate_error_hz, 0)])
    return Table(["Hall", "Light", "Rate (Hz)"], rows, "Muons that trigger the IWS or the OWS.")
