"""Write the page of ``validate``, and the files beside it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from recon.base.outputs import PathLike
from recon.hall.daya_bay import is_daya_bay
from validation.comparison.page import change_sections, worse_rows
from validation.measure.estimates import UNKNOWN, Estimate
from validation.measure.generated import GENERATOR_METRICS
from validation.measure.limits import Check, Checks
from validation.measure.scenario import Scenario
from validation.measure.zones import named
from validation.offsets.study import overview
from validation.reporting import sections, tables
from validation.reporting.ci_files import JunitCase, junit, markdown
from validation.reporting.page import Item, Page, Section, Table
from validation.reporting.result import Report, write_report
from validation.settings import CompareSettings
from validation.suite.closure import closure_section
from validation.suite.extensions import extension_items, extensions_title
from validation.suite.headline import headline
from validation.suite.plan import OFFSET_EVENTS
from validation.suite.reference import ReferenceComparison
from validation.suite.results import Measurements
from validation.suite.samples import SampleResult
from validation.suite.summary import summary_table, summary_tables

# This many fit on a page 1,000 pixels wide.
_SAMPLES_SIDE_BY_SIDE = 6
_OUTCOMES = {True: "PASSED", False: "FAILED", None: "NOT JUDGED"}


class Judgement(NamedTuple):
    """A run's results against the limits and against the reference. ``against`` is None without a reference."""

    checks: Checks
    against: ReferenceComparison | None
    settings: CompareSettings
    notes: list[str]

    @property
    def passed(self) -> bool | None:
        """Whether all checks passed; None if there was nothing to check against."""
        if not self.checks.applied and self.against is None:
            return None
        return self.checks.passed and (self.against is None or self.against.verdict.passed)

    def __str__(self) -> str:
        sentence = f"{_OUTCOMES[self.passed]}: {self.checks}"
        comparison = f"against the reference: {self.against}" if self.against else "no reference compared"
        return f"{sentence}; {comparison}"


def _detail_sections(measured: Measurements) -> Iterator[Section]:
    for (hall, light), group in _by_hall_and_light(measured.samples).items():
        everything = _labelled(group)
        # charge would crowd the paper's figures. Elsewhere it comes last, so that the others keep their colours.
        timed = {label: s for label, s in everything.items() if not label.startswith("charge,")}
        items: list[Item] = [tables.metrics_table(everything), tables.reasons_table(everything)]
        items += sections.track_pictures(timed or everything)
        items += sections.extra_pictures(timed | everything)
        yield Section(f"{hall}, {light} light", items)
    yield Section("A typical event, and the worst", measured.samples[0].displays or ["No event has a track."])
    if extensions := [result for result in measured.samples if result.plan.tag]:
        yield Section(extensions_title(extensions), extension_items(extensions))
    for light, recovery in measured.recoveries.items():
        title = f"Offsets from zero: {recovery.hall.name}, {OFFSET_EVENTS:,} events of {light} light"
        yield Section(title, overview(recovery))
    if measured.closures:
        yield closure_section(measured.closures)
    if generator_tables := list(_generator_tables(measured.samples)):
        yield Section("The generator's output", generator_tables)


def _generator_tables(results: Sequence[SampleResult]) -> Iterator[Table]:
    """Tabulate the generator's metrics, side by side for halls whose zones have the same names."""
    measured = [result for result in results if result.generated]
    for zone_names, group in itertools.groupby(measured, lambda result: result.plan.hall.zone_names):
        generated = {result.plan.generator_name: result.generated for result in group}
        metrics = [m for m in GENERATOR_METRICS if any(m.name in values for values in generated.values())]
        for start in range(0, len(generated), _SAMPLES_SIDE_BY_SIDE):
            names = list(generated)[start : start + _SAMPLES_SIDE_BY_SIDE]
            rows = [[named(m.label, zone_names), *(generated[n].get(m.name, UNKNOWN) for n in names)] for m in metrics]
            yield Table(["", *(name.removesuffix(" generator") for name in names)], rows)


def write_validation(output: PathLike, measured: Measurements, judgement: Judgement) -> Report:
    checks, against, settings, notes = judgement
    summaries = summary_tables(measured.samples)
    paper_tables = list(_beside_the_paper([result for result in measured.samples if is_daya_bay(result.plan.hall)]))
    parts = [
        *([Section("Beside the paper", paper_tables)] if paper_tables else []),
        Section("All scenarios", [*summaries, *_rates_table(measured.samples)]),
        *([Section("Limits", [tables.checks_table(checks)])] if checks.applied else []),
    ]
    changed = []
    cases = [_junit_case(check) for check in checks.applied]
    if against:
        parts += change_sections(against.verdict, settings, "Against the reference")
        changed = [against.verdict.table(changed_only=True), against.verdict.turnover_table()]
        cases = against.verdict.junit_cases() + cases
    page = Page(
        "muonpool validation",
        str(judgement),
        judgement.passed,
        notes,
        [*parts, *_detail_sections(measured)],
        failures=_failures(judgement),
        headline=headline(measured.samples, checks),
        tabled_notes=checks.broken,
    )
    texts = {"summary.md": markdown(str(judgement), notes, changed, summaries), "junit.xml": junit(cases)}
    report = write_report(output, page, summary_table(measured.samples), _content(measured, judgement), texts)
    return replace(report, summaries=summaries)


def _failures(judgement: Judgement) -> Table:
    """Tabulate broken limits and worse metrics alternately, so that both are among the few on the first screen."""
    broken = tables.broken_rows(judgement.checks)
    if judgement.against is None:
        return tables.failures_table(broken)
    worse, others = worse_rows(judgement.against.verdict, "reference")
    in_turns = [row for pair in itertools.zip_longest(broken, worse) for row in pair if row]
    return tables.failures_table(in_turns, others)


def _content(measured: Measurements, judgement: Judgement) -> dict[str, Any]:
    scenarios = {name: {"metrics": metrics} for name, metrics in measured.metrics().items()}
    scenarios |= {scenario.name: scenario.to_json() for scenario in measured.scenarios}
    flux = {closure.name: scenarios.pop(closure.name) for closure in measured.closures}
    against = judgement.against
    return {
        "scenarios": scenarios,
        "flux": flux,
        **judgement.checks.to_json(),
        "reference": against.verdict.to_json() | {"not_held": against.not_held} if against else None,
        "rates_hz": {f"{hall} {light}": rate.value for hall, light, rate in _rates(measured.samples)},
        "generator": measured.generator,
        "generator_output": measured.generated(),
    }


def _junit_case(check: Check) -> JunitCase:
    return JunitCase(check.scenario, f"limit on {check.limit.metric}", None if check.passed else str(check))


def _by_hall_and_light(results: Sequence[SampleResult]) -> dict[tuple[str, str], list[SampleResult]]:
    """Group the samples without switches by hall and light. The main sample comes first in each group."""
    grouped: dict[tuple[str, str], list[SampleResult]] = {}
    for result in results:
        if not result.plan.tag:
            grouped.setdefault((result.plan.hall.name, result.plan.light), []).append(result)
    return grouped


def _labelled(results: Sequence[SampleResult]) -> dict[str, Scenario]:
    """Return the samples' scenarios by a label that names the tracker and the RPC mode."""
    return {
        f"{tracking.tracker}, {'no RPC' if tracking.rpc == 'off' else 'RPC required'}": scenario
        for result in results
        for tracking, scenario in zip(result.plan.trackings, result.scenarios, strict=True)
    }


def _beside_the_paper(results: Sequence[SampleResult]) -> Iterator[Table]:
    """Yield a table beside the paper's values for the first hall and light, and one for the Geant4 events."""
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
    return [Table(["Hall", "Light", "Rate (Hz)"], rows, "Muons that trigger any zone.")] if rows else []
