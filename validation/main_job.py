"""The main job: simulate the halls, reconstruct, and judge against the limits and the reference."""

import itertools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from muonpool_base.errors import InputError
from muonpool_base.outputs import PathLike, check_outputs
from muonpool_base.workers import Workers
from recon.calibration.calibrate import METHODS
from recon.hall import HALL_NAMES, load_hall
from recon.trackers import load_tracker
from validation.comparison.reference import FIGURES, PAIRING, Reference, write_reference
from validation.comparison.verdict import Verdict, markdown
from validation.config import LIGHTS, Config
from validation.extensions import extension_items
from validation.limits import BUILT_IN_LIMITS, Limits
from validation.measure.estimates import Estimate
from validation.measure.scenario import Scenario
from validation.offsets.recovery import recover
from validation.offsets.study import overview
from validation.pages import sections, tables
from validation.pages.page import Page, Section, Table
from validation.pages.result import Report, check_report_folder, write_report
from validation.plan import Sample, SampleResult, Tracking, both_rpc_modes, extension_samples, run_sample

VALIDATE_EVENTS = 8000
DEFAULT_OUTPUT, DEFAULT_REFERENCE = "reports/validate", "reports/reference"
# The likelihood tracker and the extensions run on this share of the events, to keep the job short.
_SMALL_SHARE = 4
_OFFSET_EVENTS = 10_000


def validate(
    output: PathLike = DEFAULT_OUTPUT,
    *,
    halls: Sequence[str] = HALL_NAMES,
    lights: Sequence[str] = LIGHTS,
    events: int = VALIDATE_EVENTS,
    seed: int = 1,
    tracker: str | None = None,
    pmts: PathLike | None = None,
    limits: PathLike = BUILT_IN_LIMITS,
    reference: PathLike | None = None,
    update_reference: bool = False,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """Write index.html, metrics.json, summary.md and junit.xml into the folder ``output``.

    ``tracker`` runs that one alone, in place of the built-in plan. ``reference`` is a folder; by default
    reports/reference is checked if it exists.
    """
    config, workers, rules = config or Config(), workers or Workers(), Limits.from_toml(limits)
    folder, halls = (
        Path(reference or DEFAULT_REFERENCE),
        list(dict.fromkeys(load_hall(name, pmts).name for name in halls)),
    )
    if events < 1 or not halls or not lights:
        raise InputError("nothing to validate; give at least one hall, one kind of light and one event")
    check_report_folder(output, [pmts, limits])
    if update_reference:
        check_outputs([folder / FIGURES, folder / PAIRING])
    elif reference is not None and not (folder / FIGURES).exists():
        raise InputError(f"{folder}: holds no reference; write one with --update-reference")
    stored = Reference(folder) if (folder / FIGURES).exists() and not update_reference else None
    if tracker is not None:
        load_tracker(tracker, config)
    lights = list(dict.fromkeys(config.for_light(light).simulation.light for light in lights))

    with tempfile.TemporaryDirectory(prefix="muonpool-") as name:
        scratch = Path(name)
        results = [
            run_sample(s, scratch, pmts, seed, config, workers) for s in _samples(halls, lights, events, tracker)
        ]
        scenarios = [scenario for result in results for scenario in result.scenarios]
        measured = {scenario.name: scenario.metrics for scenario in scenarios}
        details = list(_detail_sections(results))
        if tracker is None and "direct" in lights:
            recovery = recover(scratch, halls[0], pmts, _OFFSET_EVENTS, seed, config.for_light("direct"), workers)
            measured |= {f"{halls[0]} direct offsets {method}": recovery.figures(method) for method in METHODS}
            details.append(
                Section(f"Offsets from zero: {halls[0]}, {_OFFSET_EVENTS:,} events of direct light", overview(recovery))
            )

    checks = rules.check(measured, limits)
    verdict, notes = tables.limits_verdict(checks), tables.broken_limits(checks)
    generator = {
        "seed": seed,
        "events": events,
        "pmts": pmts and Path(pmts).name,
        **config.simulation.model_dump(exclude={"light"}),
    }
    against = Verdict([], False)
    if stored:
        against, remarks = stored.check(scenarios, generator, config.compare)
        verdict, notes = f"{verdict}; against the reference: {against}", notes + remarks
    if update_reference:
        write_reference(folder, scenarios, generator)
        notes.append(f"The reference in {folder} now holds this run.")
    if "direct" in lights:
        notes.append(f"Direct light: {config.for_light('direct').thresholds_note()}")
    passed = against.passed and all(check.passed for check in checks)
    verdict, summary = f"{'PASSED' if passed else 'FAILED'}: {verdict}", tables.summary_table(scenarios)
    parts = [
        Section("Beside the paper", [_beside_the_paper(results)]),
        Section("All scenarios", [summary, _rates(results)]),
        Section("Limits", [tables.checks_table(checks)], folded=all(check.passed for check in checks)),
        *([Section("Against the reference", [against.table()], folded=against.passed)] if stored else []),
    ]
    content = {
        "scenarios": {name: {"metrics": metrics} for name, metrics in measured.items()}
        | {s.name: s.to_json() for s in scenarios},
        "limits": [check.to_json() for check in checks],
        "reference": against.to_json() if stored else None,
        "rates_hz": {
            f"{r.sample.hall} {r.sample.light}": r.production.rate_hz for r in reversed(results) if not r.sample.tag
        },
        "generator": generator,
    }
    cases = [
        (c.scenario, f"limit on {c.limit.metric}", None if c.passed else tables.broken_limits([c])[0]) for c in checks
    ]
    texts = {
        "summary.md": markdown(verdict, notes, against.table(changed_only=True), summary),
        "junit.xml": against.junit(cases),
    }
    return write_report(
        output, Page("muonpool validation", verdict, passed, notes, parts + details), summary, content, texts
    )


def _samples(halls: Sequence[str], lights: Sequence[str], events: int, tracker: str | None) -> Iterator[Sample]:
    """Realistic light first: its first sample leads the report."""
    small = max(events // _SMALL_SHARE, 1)
    for hall, light in itertools.product(halls, sorted(lights, reverse=True)):
        charge_only = [Tracking("charge", "require")] * (tracker is None and hall == halls[0])
        yield Sample(hall, light, events, both_rpc_modes(tracker or "lms") + charge_only)
        if tracker is None and light == "realistic":
            yield Sample(hall, light, small, both_rpc_modes("likelihood"))
        if tracker is None and hall == halls[0]:
            yield from (sample for sample in extension_samples(hall, small, small) if sample.light == light)


def _by_setting(results: Sequence[SampleResult]) -> dict[tuple[str, str], list[SampleResult]]:
    """The plain samples of each hall and kind of light."""
    grouped: dict[tuple[str, str], list[SampleResult]] = {}
    for result in results:
        if not result.sample.tag:
            grouped.setdefault((result.sample.hall, result.sample.light), []).append(result)
    return grouped


def _labelled(results: Sequence[SampleResult]) -> dict[str, Scenario]:
    return {
        f"{tracking.tracker}, {'no RPC' if tracking.rpc == 'off' else 'RPC required'}": scenario
        for result in results
        for tracking, scenario in zip(result.sample.trackings, result.scenarios, strict=True)
    }


def _beside_the_paper(results: Sequence[SampleResult]) -> Table:
    (hall, light), group = next(iter(_by_setting(results).items()))
    return tables.paper_table(
        _labelled(group), f"{hall} with {light} light. The paper's figures are for its simulation of EH1."
    )


def _rates(results: Sequence[SampleResult]) -> Table:
    rows = [[*key, Estimate(*group[0].production[1:], 0)] for key, group in _by_setting(results).items()]
    return Table(["Hall", "Light", "Rate (Hz)"], rows, "Muons that trigger the IWS or the OWS.")


def _detail_sections(results: Sequence[SampleResult]) -> Iterator[Section]:
    for index, ((hall, light), group) in enumerate(_by_setting(results).items()):
        everything = _labelled(group)
        items = [tables.metrics_table(everything), tables.reasons_table(everything)]
        pictures = sections.track_pictures(dict(list(everything.items())[:2])) + sections.extra_pictures(everything)
        events = sections.typical_and_worst(group[0].scenarios[1]) if index == 0 else []
        yield Section(f"{hall}, {light} light", [*items, *pictures, *events], folded=index > 0)
    if extensions := [result for result in results if result.sample.tag]:
        yield Section("ADs, upward muons and several tracks", extension_items(extensions))
