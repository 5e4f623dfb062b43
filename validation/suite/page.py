"""The main job's page, and the files beside it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from recon.base.outputs import PathLike
from validation.comparison.page import change_sections
from validation.config import CompareSettings
from validation.display.pictures import typical_and_worst
from validation.measure.estimates import UNKNOWN, Estimate
from validation.measure.generated import GENERATOR_METRICS
from validation.measure.limits import Check, Checks
from validation.measure.scenario import Scenario
from validation.offsets.study import overview
from validation.pages.ci_files import JunitCase, junit, markdown
from validation.pages.page import Item, Page, Section, Table
from validation.pages.result import Report, write_report
from validation.reporting import sections, tables
from validation.suite.extensions import extension_items
from validation.suite.plan import OFFSET_EVENTS
from validation.suite.reference import Against
from validation.suite.results import Measurements
from validation.suite.samples import SampleResult


class Judgement(NamedTuple):
    """``against`` is None if the run was not compared with a reference."""

    checks: Checks
    against: Against | None
    settings: CompareSettings
    notes: list[str]

    @property
    def passed(self) -> bool:
        return self.checks.passed and (self.against is None or self.against.verdict.passed)

    def __str__(self) -> str:
        sentence = f"{'PASSED' if self.passed else 'FAILED'}: {self.checks}"
        return (
            f"{sentence}; against the reference: {self.against}"
            if self.against
            else f"{sentence}; no reference compared"
        )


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
    for light, recovery in measured.recoveries.items():
        title = f"Offsets from zero: {recovery.hall.name}, {OFFSET_EVENTS:,} events of {light} light"
        yield Section(title, overview(recovery), folded=light != "realistic")
    if generated := measured.generated():
        rows = [[m.label, *(metrics.get(m.name, UNKNOWN) for metrics in generated.values())] for m in GENERATOR_METRICS]
        columns = [name.removesuffix(" generator") for name in generated]
        yield Section("The generator's output", [Table(["", *columns], rows)], folded=True)


def write_validation(
    output: PathLike, measured: Measurements, judgement: Judgement, details: Sequence[Section]
) -> Report:
    checks, against, settings, notes = judgement
    summary = tables.summary_table(measured.scenarios)
    parts = [
        Section("Beside the paper", list(_beside_the_paper(measured.samples))),
        Section("All scenarios", [summary, *_rates_table(measured.samples)]),
        Section("Limits", [tables.checks_table(checks)], folded=checks.passed),
    ]
    changed = []
    cases = [_junit_case(check) for check in checks.applied]
    if against:
        parts += change_sections(against.verdict, settings, "Against the reference")
        changed = [against.verdict.table(changed_only=True), against.verdict.turnover_table()]
        cases = against.verdict.junit_cases() + cases
    page = Page("muonpool validation", str(judgement), judgement.passed, notes, [*parts, *details])
    texts = {"summary.md": markdown(str(judgement), notes, changed, summary), "junit.xml": junit(cases)}
    return write_report(output, page, summary, _content(measured, judgement), texts)


def _content(measured: Measurements, judgement: Judgement) -> dict[str, Any]:
    scenarios = {name: {"metrics": metrics} for name, metrics in measured.metrics().items()}
    scenarios |= {scenario.name: scenario.to_json() for scenario in measured.scenarios}
    against = judgement.against
    return {
        "scenarios": scenarios,
        **judgement.checks.to_json(),
        "reference": against.verdict.to_json() | {"not_held": against.not_held} if against else None,
        "rates_hz": {f"{hall} {light}": rate.value for hall, light, rate in _rates(measured.samples)},
        "generator": measured.generator,
        "generator_output": measured.generated(),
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


def _beside_the_paper(results: Sequence[SampleResult]) -> Iterator[Table]:
    """The first group, and the frozen events."""
    for index, ((hall, light), group) in enumerate(_by_hall_and_light(results).items()):
        if index == 0 or group[0].plan.is_frozen:
            caption = f"{hall} with {light} light. The paper's values are for its simulation of EH1."
            yield tables.paper_table(_labelled(group), caption)


def _rates(results: Sequence[SampleResult]) -> Iterator[tuple[str, str, Estimate]]:
    for (hall, light), group in _by_hall_and_light(results).items():
        if rate := group[0].rate:
            yield hall, light, rate


def _rates_table(results: Sequence[SampleResult]) -> list[Table]:
    rows = list(_rates(results))
    return [Table(["Hall", "Light", "Rate (Hz)"], rows, "Muons that trigger the IWS or the OWS.")] if rows else []
