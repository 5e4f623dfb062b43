"""Tell which parts of recon the differences between the sides of ``regress`` affect, and which of them never ran."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from recon.algorithms import TRACKERS
from recon.base.source import PACKAGES
from recon.likelihood.light_model.model_file import MODEL_FILE
from validation.comparison import reach
from validation.comparison.exercised import Place, identifiers_in, not_run
from validation.comparison.plan import PARTS, TUNE
from validation.comparison.sides import Side
from validation.reporting.result import REPORT_FILES


@dataclass(frozen=True)
class Edits:
    """The differences between the two sides.

    Attributes:
        changed: The files that differ from the base's.
        altered: Those of them that may behave differently, since more than comments or layout has changed.
    """

    base: Side
    new: Side
    changed: Sequence[PurePosixPath] = ()
    altered: set[PurePosixPath] = field(default_factory=set)

    def reaches(self, part: str) -> bool:
        """Tell whether a part imports an altered file, or reads a setting that differs."""
        by_code = bool(self._files_run([part]) & self.altered)
        return by_code or reach.reads_other_settings(part, self.base.config, self.new.config)

    @property
    def trackers_of_packages(self) -> list[str]:
        """The trackers of other packages whose own settings differ. They run only when they are named."""
        base, new = dict(self.base.config.declared), dict(self.new.config.declared)
        return [name for name in base | new if name not in PARTS and base.get(name) != new.get(name)]

    @property
    def are_within_trackers(self) -> bool:
        """Whether only the trackers' own code has changed, which does not depend on where a calibration starts."""
        folders = [reach.folder_of(declared) for declared in TRACKERS.values()]
        is_own = all(self._lies_in(file, folders) for file in self.altered if self._lies_in(file, PACKAGES))
        return is_own and self.base.config == self.new.config

    def alters_tune(self, unexercised: Sequence[Place]) -> bool:
        """Tell whether tune's settings or its own files have changed, or something that they alone call."""
        if reach.reads_other_settings(TUNE, self.base.config, self.new.config):
            return True
        if self.new.source is None:
            return False
        tree = self.new.source.tree
        own = reach.own_files_of_tune(tree)
        names = {place.name.rpartition(".")[2] for place in unexercised}
        return bool(own & self.altered or (names and names & identifiers_in(own, tree)))

    def definitions_not_run(self, parts: Sequence[str]) -> list[Place]:
        """List the changed functions and constants that did not run, in the files that these parts import."""
        if self.base.source is None or self.new.source is None:
            return []
        files = self._files_run(parts) & self.altered
        return not_run(self.base.source.tree, self.new.source.tree, files, self.new.called)

    def files_not_run(self, parts: Sequence[str], output: Path) -> list[PurePosixPath]:
        """List the changed files that these parts do not import, with code first, and without an earlier report."""
        if (source := self.new.source) is None:
            return []
        run = self._files_run(parts)
        if all(side.config.likelihood.model_file for side in (self.base, self.new)):
            run = {file for file in run if file.name != MODEL_FILE.name}
        harmless = set(source.tree.files) - self.altered
        report = source.repository.path_of(output)
        reports = {report / name for name in REPORT_FILES} if report else set()
        left = [f for f in self.changed if f not in run | harmless | reports and "__pycache__" not in f.parts]
        return sorted(left, key=lambda file: not self._lies_in(file, PACKAGES))

    def may_matter(self, file: PurePosixPath) -> bool:
        """Tell whether a file that did not run is muonpool's code, or something that a named tracker may read."""
        if self._lies_in(file, PACKAGES):
            return True
        own = self.new.source.users_code if self.new.source else None
        return bool(own and own.file and file.is_relative_to(own.file.parent) and file.suffix not in (".py", ".md"))

    def _lies_in(self, file: PurePosixPath, folders: Sequence[PurePosixPath | str]) -> bool:
        """Tell whether a file lies in one of these folders of either side's muonpool."""
        homes = [side.source.tree.home for side in (self.base, self.new) if side.source]
        return any(file.is_relative_to(home / folder) for home in homes for folder in folders)

    def _files_run(self, parts: Sequence[str]) -> set[PurePosixPath]:
        return self.base.files_run(parts) | self.new.files_run(parts)
