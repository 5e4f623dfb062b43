"""Say what ``regress`` ran, and what of the change it did not."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from recon.base.errors import first_few
from validation.comparison.edits import Edits
from validation.comparison.page import Context
from validation.comparison.plan import PARTS, Scope
from validation.comparison.runs import Scenarios
from validation.reporting.page import Table


class Extent(NamedTuple):
    """The extent of a run of ``regress``.

    Attributes:
        ran, skipped: The trackers and methods that ran, and the others.
        left_out: Those that the change reaches and that did not run.
        unexercised: The changed functions, constants and files that nothing ran.
        without_models: Notes on the halls in which a tracker was skipped for want of a light model.
        is_whole: Whether all that may have changed has run. If not, the sides cannot be called identical.
    """

    scenarios: Scenarios
    ran: list[str]
    skipped: list[str]
    left_out: list[str]
    unexercised: list[str]
    without_models: Sequence[str]
    is_whole: bool

    @classmethod
    def of(
        cls,
        edits: Edits,
        scenarios: Scenarios,
        parts: Sequence[str],
        reached: Sequence[str],
        output: Path,
        without_models: Sequence[str],
    ) -> Self:
        definitions, files = edits.definitions_not_run(parts), edits.files_not_run(parts, output)
        left_out = [part for part in reached if part not in parts]
        named = list(dict.fromkeys(side.tracker for side in (edits.base, edits.new) if side.tracker))
        has_gaps = left_out or scenarios.lacking or definitions or without_models
        return cls(
            scenarios,
            ran=named or list(parts),
            skipped=[] if named else [part for part in PARTS if part not in parts],
            left_out=left_out,
            unexercised=[str(each) for each in (*definitions, *files)],
            without_models=without_models,
            is_whole=not (has_gaps or any(map(edits.may_matter, files))),
        )

    def context(self, scope: Scope, figures: Mapping[str, Table]) -> Context:
        content = {
            "ran": self.ran,
            "skipped": self.skipped,
            "not_compared": self.scenarios.lacking,
            "not_exercised": self.unexercised,
            "microseconds_per_event": self.scenarios.microseconds_per_event(),
        }
        return Context(self._notes(scope), self._sentence(), content, figures)

    def _sentence(self) -> str:
        sentence = "nothing ran" + ("" if self.left_out else ", since no difference affects a tracker or a calibration")
        if count := len(self.scenarios.comparisons):
            sentence = f"ran {', '.join(self.ran)} in {count} scenario{'s' if count > 1 else ''}"
        gaps = [*self.left_out, *self.scenarios.lacking, *self.unexercised]
        return f"{sentence}; NOT EXERCISED: {first_few(gaps)}" if gaps else sentence

    def _notes(self, scope: Scope) -> list[str]:
        setup, runs = self.scenarios.setup, self.scenarios.runs.values()
        sides = setup.base, setup.new
        notes = [f"{side.name.title()}: {side}." for side in sides]
        notes += self.without_models
        if skipped := ", ".join(self.skipped):
            notes.append(f"Skipped, since the change cannot affect them or the options leave them out: {skipped}.")
        if left_out := ", ".join(self.left_out):
            notes.append(f"The change may affect these, but an option or a side leaves them out: {left_out}.")
        if self.unexercised:
            cure = "`muonpool validate` checks the generator and the halls' layouts, and the tests check the rest"
            notes.append(f"Changed, but exercised by nothing here: {first_few(self.unexercised, 200)}. {cure}.")
        if runs:
            base, new = (sum(run.seconds()[side.name] for run in runs) for side in sides)
            notes += [
                "The verdict covers each changed function that was called, though not all its lines may have run.",
                f"Up to {scope.events:,} events in a sample, seed {setup.seed}.",
                f"Seconds of processor time, for information: {base:.1f} on the base side, and {new:.1f} on the new.",
            ]
        if self.scenarios.lacking:
            lacking = ", ".join(self.scenarios.lacking)
            notes.append(f"Not compared, since the base side lacks the tracker, switch or method: {lacking}.")
        if setup.tuned:
            notes.append(f"On a twin of the pool in {setup.tuned.folder}, simulated by the installed code.")
        return notes
