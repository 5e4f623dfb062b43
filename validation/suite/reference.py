"""Compare a run of ``validate`` with its stored reference, or store the run in it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from recon.base.errors import InputError, first_few
from validation.comparison.verdict import Verdict, verdict_of
from validation.settings import CompareSettings
from validation.suite.entries import Entry, compare_entries, has_same_events
from validation.suite.reference_files import (
    DamagedReference,
    check_writable,
    flat_settings,
    holds_reference,
    read_reference,
    scenarios_named_in,
    write_reference,
)


class ReferenceComparison(NamedTuple):
    """The result of comparing a run with the reference.

    ``not_held`` are the run's scenarios that the reference lacks, and ``unpaired`` those that it has for other events.
    """

    verdict: Verdict
    not_held: list[str]
    unpaired: list[str]
    notes: list[str]

    def __str__(self) -> str:
        gaps = [f"it lacks {len(self.not_held)} of the scenarios"] if self.not_held else []
        if self.unpaired:
            gaps.append(f"{len(self.unpaired)} scenarios have different events, so only large changes show there")
        return f"{self.verdict}, but {', and '.join(gaps)}" if gaps else str(self.verdict)


class Reference(NamedTuple):
    """The stored results of earlier runs, by scenario.

    A damaged reference has no entries, and ``unreadable`` then names its scenarios.
    """

    folder: Path
    entries: dict[str, Entry]
    unreadable: Sequence[str] = ()

    def check(self, run: Mapping[str, Entry], settings: CompareSettings) -> ReferenceComparison:
        held = {name: entry for name, entry in run.items() if name in self.entries}
        not_held = [name for name in run if name not in held]
        comparisons = [
            compare_entries(name, self.entries[name], now).named(now.zone_names) for name, now in held.items()
        ]
        problems = [] if held else [f"{self.folder} has none of these scenarios"]
        verdict = verdict_of(comparisons, settings)
        verdict = replace(verdict, problems=[*problems, *verdict.problems], whole=not not_held)
        unpaired = {name: entry for name, entry in held.items() if not has_same_events(self.entries[name], entry)}
        notes = [*verdict.notes, *self._notes_on_other_events(unpaired, len(held))]
        if first := [name for name in held if self.entries[name].first_pairing]:
            notes.append(
                f"{len(first)} of the reference's scenarios are in its first format, which cannot tell outliers (junk) "
                "from good tracks, and has no stated errors, chi2, beta or T0. Run --update-reference to compare those."
            )
        if any("is_astray" in each.packed and "is_far_astray" not in each.packed for each in self.entries.values()):
            notes.append("This reference misses tracks that become outliers in position alone. Run --update-reference.")
        if not_held:
            notes.append(f"Not in the reference, so not compared: {first_few(not_held)}.")
        if not_run := [name for name in self.entries if name not in run]:
            notes.append(f"{len(not_run)} of the reference's {len(self.entries)} scenarios were not run.")
        return ReferenceComparison(verdict, not_held, list(unpaired), notes)

    def _notes_on_other_events(self, others: Mapping[str, Entry], held_count: int) -> list[str]:
        if not others:
            return []
        differing = {
            f"{key} {self.entries[name].generator.get(key)} to {value}": None
            for name, entry in others.items()
            for key, value in flat_settings(entry.generator)
            if self.entries[name].generator.get(key) != value
        }
        cause = f"settings changed ({first_few(differing)})" if differing else "code, or a library under it, changed"
        return [
            f"The generator's {cause}: {len(others)} of {held_count} scenarios have events unlike the reference's. "
            "They are compared as independent samples, which shows only large changes."
        ]

    def update(self, run: Mapping[str, Entry]) -> str:
        """Store a run's scenarios, keep those that were not run, and return a note for the report."""
        if erased := [name for name in self.unreadable if name not in run]:
            raise InputError(
                f"{self.folder}: the reference is damaged, and this run would erase {first_few(erased, 3)}; "
                "restore it, update it with the whole plan, or delete the folder"
            )
        write_reference(self.folder, self.entries | dict(run))
        kept = len(self.entries.keys() - run.keys())
        others = f", and {kept} other scenarios" if kept else ""
        return f"The reference in {self.folder} now holds this run{others}."


def reference_to_check(folder: Path, *, named: bool) -> Reference | None:
    """Read the reference in a folder. If there is none, return None, or raise InputError if the user ``named`` it."""
    if holds_reference(folder):
        return Reference(folder, read_reference(folder))
    if named:
        raise InputError(f"{folder}: holds no reference; write one with --update-reference")
    return None


def reference_to_update(folder: Path) -> Reference:
    """Read the reference in a writable folder, which may also be missing or damaged."""
    check_writable(folder)
    try:
        return Reference(folder, read_reference(folder) if holds_reference(folder) else {})
    except DamagedReference:
        return Reference(folder, {}, scenarios_named_in(folder))
