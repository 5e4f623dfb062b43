"""Hold one scenario as the reference stores it, and compare it with the same scenario of a later run.

If both have the same events, the tests are paired, event by event. Otherwise each metric has an unpaired two-sample
t test, from its two values and their standard errors.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from recon.base.arrays import Array
from recon.files.identity import fingerprint_text
from recon.hall.octagons import DAYA_BAY_ZONES
from validation.comparison.records import Record, offsets_record, tracks_record
from validation.comparison.scenarios import OFFSET_METRICS, TRACK_METRICS, Comparison, compare_offsets, compare_tracks
from validation.comparison.significance import t_test, unpaired_tests
from validation.measure.estimates import Estimate
from validation.measure.generated import GENERATOR_METRICS, events_digest
from validation.measure.metrics import Metric
from validation.measure.scenario_names import offsets_scenario_name
from validation.suite.first_format import FirstPairing, compare_with_first_format
from validation.suite.packing import Packed, pack, unpack
from validation.suite.results import Measurements

TRACKS, OFFSETS, GENERATOR = "tracks", "offsets", "generator"
# figures.json has five digits.
_STORED_PRECISION = 1e-4
_METRICS: dict[str, list[Metric]] = {TRACKS: TRACK_METRICS, OFFSETS: OFFSET_METRICS, GENERATOR: GENERATOR_METRICS}


@dataclass(frozen=True)
class Entry:
    """One scenario's tracks, offsets or generated events, reduced to what a comparison needs."""

    kind: str
    generator: Mapping[str, Any]
    """The seed, the number of events and the simulation's settings; empty for the frozen events."""
    metrics: Mapping[str, Estimate]
    """The metrics of the whole sample."""
    events: str
    """The digest of its events."""
    digests: Mapping[str, str] = field(default_factory=dict)
    """The digest of each column of the output."""
    packed: Packed = field(default_factory=dict)
    """The quantised values of each event, or each PMT, for the paired tests."""
    first_pairing: FirstPairing | None = None
    """What an entry in the first format has in place of ``events``, ``digests`` and ``packed``."""
    hits_fingerprint: str = ""
    """The fingerprint of the events, to compare with that of the first format. It is not stored."""
    part: str = ""
    """The tracker or the calibration method. It is not stored."""
    sample: str = ""
    """A name that is common to the scenarios which may share muons. It is not stored."""
    true_x0_m: Array | None = None
    """Each muon's true x0, which identifies it when scenarios are pooled. It is not stored."""
    zone_names: Sequence[str] = DAYA_BAY_ZONES
    """The names of the hall's zones, for the metrics' labels. They are not stored."""

    def record(self, tracker: str) -> Record:
        table = unpack(self.packed).assign(true_x0_m=self.true_x0_m)
        return Record(table, dict(self.digests), tracker, self.zone_names)


def entries_of(measured: Measurements) -> Iterator[tuple[str, Entry]]:
    """Yield the name and the entry of each scenario of a run, whose event files must still exist."""
    for result in measured.samples:
        generator = {} if result.plan.is_frozen else measured.generator
        events, zones = result.scenarios[0].outcomes.events, result.plan.hall.zone_names
        for tracking, scenario in zip(result.plan.trackings, result.scenarios, strict=True):
            entry = _entry(TRACKS, generator, scenario.metrics, result.digest, tracks_record(scenario.outcomes))
            true_x0_m = scenario.outcomes.table["true_x0_m"].to_numpy()
            entry = replace(entry, part=tracking.tracker, sample=result.plan.muon_source, true_x0_m=true_x0_m)
            yield scenario.name, replace(entry, hits_fingerprint=fingerprint_text(events.fingerprint), zone_names=zones)
        if result.generated:
            yield (
                result.plan.generator_name,
                Entry(GENERATOR, generator, result.generated, result.digest, zone_names=zones),
            )
    for light, recovery in measured.recoveries.items():
        digest = events_digest(recovery.events)
        for method, found in recovery.calibrations.items():
            record = offsets_record(found.offsets, found.converged, recovery.true, recovery.hall)
            metrics = {metric.name: metric.measure(record.table) for metric in OFFSET_METRICS}
            name = offsets_scenario_name(recovery.hall.name, light, method)
            yield name, replace(_entry(OFFSETS, measured.generator, metrics, digest, record), part=method, sample=light)


def _entry(
    kind: str, generator: Mapping[str, Any], metrics: Mapping[str, Estimate], events: str, record: Record
) -> Entry:
    judged = {m.name: metrics[m.name] for m in _METRICS[kind] if m.name in metrics and metrics[m.name].entries}
    return Entry(kind, generator, judged, events, record.digests, pack(record.table))


def has_same_events(stored: Entry, now: Entry) -> bool:
    if stored.first_pairing:
        return stored.first_pairing.events == now.hits_fingerprint
    return stored.events == now.events


def compare_entries(name: str, stored: Entry, now: Entry) -> Comparison:
    """Compare two entries event by event, as ``regress`` does, or as independent samples if their events differ."""
    if not has_same_events(stored, now):
        changes = list(unpaired_tests(name, _METRICS[now.kind], stored.metrics, now.metrics))
        # A run that found nothing has no metric that could test as worse, so it must fail here.
        empty = {TRACKS: "direction_mean_deg", OFFSETS: "offset_rms_ns"}.get(now.kind)
        problems = [f"{name} has no {now.kind}"] if empty in stored.metrics and empty not in now.metrics else []
        return Comparison(name, changes, problems=problems, part=now.part)
    if stored.first_pairing:
        return compare_with_first_format(name, stored.metrics, stored.first_pairing, now.record(now.part).table)
    if now.kind == GENERATOR:
        return _compare_generated(name, stored, now)
    compare = compare_tracks if now.kind == TRACKS else compare_offsets
    before = replace(stored, true_x0_m=now.true_x0_m).record(now.part)
    return replace(compare(name, before, now.record(now.part)), part=now.part, sample=now.sample)


def _compare_generated(name: str, stored: Entry, now: Entry) -> Comparison:
    """Compare the generator's metrics on the same events.

    The hits and the true tracks are the same, so any change in the rest, such as the rate or the energy, is certain.
    """
    changes = []
    for metric in (m for m in GENERATOR_METRICS if m.name in stored.metrics and m.name in now.metrics):
        before, after = (entry.metrics[metric.name].value for entry in (stored, now))
        is_same = math.isclose(before, after, rel_tol=_STORED_PRECISION, abs_tol=1e-9)
        changes.append(t_test(name, metric, before, before if is_same else after, 0.0))
    identical = stored.metrics.keys() == now.metrics.keys() and not any(change.change for change in changes)
    return Comparison(name, changes, identical)
