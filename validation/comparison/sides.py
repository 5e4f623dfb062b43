"""Describe the two sides of ``regress`` by their code, tracker and settings, and run each one's jobs."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from recon.algorithms import TRACKERS, declared_tracker
from recon.base.cores import available_cores
from recon.base.errors import CrashError, InputError
from recon.base.outputs import PathLike
from recon.base.settings import overlaid, read_toml
from recon.base.source import SOURCE_ROOT, environment_with_source
from recon.base.workers import Workers
from validation.comparison import reach, runner
from validation.comparison.exercised import Place
from validation.comparison.revision import Repository, Tree
from validation.comparison.runner import Job
from validation.settings import Config


@dataclass(frozen=True)
class Source:
    """One side's version of the repository that the working folder is in."""

    repository: Repository
    tree: Tree


@dataclass(frozen=True)
class Side:
    """The base side or the new side of ``regress``.

    Attributes:
        tracker: The one tracker that it runs, or None for all the built-in ones.
        source: Its revision. Without one, the installed code runs.
        is_traced: Whether ``called`` collects the functions of its source that its jobs call.
    """

    name: str
    version: str
    tracker: str | None
    config: Config
    config_file: PathLike | None
    source: Source | None
    is_traced: bool = False
    called: set[Place] = field(default_factory=set)

    def __str__(self) -> str:
        text = f"{self.tracker} of {self.version}" if self.tracker else self.version
        if self.source and self.has_users_tracker and not self._has_own_copy():
            text = f"the recon of {self.version}, with today's {self.tracker}, which is not part of it"
        return f"{text} with {self.config_file}" if self.config_file else text

    @property
    def has_users_tracker(self) -> bool:
        return self.tracker is not None and self.tracker not in TRACKERS

    @property
    def can_tune(self) -> bool:
        return self.source is None or self.source.tree.can_tune

    def lacks_code_of(self, tracker: str) -> bool:
        """Tell whether this side's revision has no file where a built-in tracker's code is declared to be."""
        tree = self.source.tree if self.source else None
        return tree is not None and tree.file_of(TRACKERS[tracker].modules[0], [tree.home]) is None

    def tracker_to_load(self, planned: str) -> str:
        """Return the name to load. A tracker that is named by its path runs in this side's version, if there is one."""
        if self.tracker is None:
            return planned
        if self.source and (path := tracker_path(self.tracker, self.source.repository)) in self.source.tree.files:
            return f"{self.source.tree.folder / str(path)}:{self.tracker.rpartition(':')[2]}"
        return self.tracker

    def files_run(self, parts: Sequence[str]) -> set[PurePosixPath]:
        """Collect the files that these parts of recon import, or else those that the side's one tracker does."""
        if self.source is None:
            return set()
        repository, tree = self.source.repository, self.source.tree
        if not self.has_users_tracker:
            chosen = [self.tracker] if self.tracker else parts
            return {file for part in chosen for file in reach.files_of_part(part, tree)}
        if path := tracker_path(str(self.tracker), repository):
            return reach.files_of_user_tracker(path.stem, [path.parent], tree)
        return reach.files_of_user_tracker(self._users_module, [repository.within], tree)

    @property
    def _users_module(self) -> str:
        declared = declared_tracker(str(self.tracker))
        return (declared.code if declared else str(self.tracker)).rpartition(":")[0]

    def _has_own_copy(self) -> bool:
        module = self._users_module
        last = Path(module).stem if module.endswith(".py") else module.rpartition(".")[2]
        return any(last in (file.stem, file.parent.name) for file in self.files_run([]))

    def run(self, jobs: Sequence[Job], workers: Workers) -> None:
        # Trackers in two folders may import helpers of one name, so each gets a process of its own.
        by_path = self.has_users_tracker and ".py:" in str(self.tracker)
        if self.source is None and not by_path:
            for job in jobs:
                runner.do_job(job, workers)
        elif jobs:
            self._run_apart(jobs, workers.count or available_cores())

    def _run_apart(self, jobs: Sequence[Job], cores: int) -> None:
        folders = [SOURCE_ROOT]
        if self.source:
            tree = self.source.tree
            folders = [tree.folder / tree.home, tree.folder / self.source.repository.within]
        with tempfile.TemporaryDirectory(prefix="muonpool-") as scratch:
            calls_file = Path(scratch) / "calls.json"
            done = subprocess.run(
                [sys.executable, "-P", "-B", runner.__file__, str(folders[0])],
                input=json.dumps({"jobs": jobs, "workers": cores, "calls_file": self.is_traced and str(calls_file)}),
                env=environment_with_source(folders),
                capture_output=True,
                text=True,
                check=False,
            )
            if done.returncode:
                cause = _cause(done, str(folders[0]))
                kind = CrashError if done.returncode < 0 or "MemoryError" in cause else InputError
                raise kind(f"the recon of {self} does not run: {cause}")
            if self.is_traced and self.source:
                self.called.update(_places(json.loads(calls_file.read_text()), self.source.tree))
        sys.stderr.write(done.stderr)


def _places(calls: Iterable[tuple[str, str]], tree: Tree) -> Iterator[Place]:
    """Keep the calls within the tree. That of a nested function counts for the one around it."""
    paths = {str(tree.folder / name): name for name in tree.files}
    return (Place(paths[file], name.partition(".<")[0]) for file, name in calls if file in paths)


def tracker_path(tracker: str, repository: Repository) -> PurePosixPath | None:
    """Return a tracker's path in the repository, or None if it is not named by a path or lies outside."""
    module = tracker.rpartition(":")[0]
    return repository.path_of(Path(module)) if module.endswith(".py") else None


def side_config(shared: Config, file: PathLike | None) -> Config:
    """Lay one side's settings file over the settings that both sides share."""
    if file is None:
        return shared
    values = read_toml(file, Config)
    if sections := {"simulation", "compare"} & set(values):
        raise InputError(f"{file}: [{sections.pop()}] cannot differ between the sides; move it to --config")
    return overlaid(shared, values, file)


def _cause(done: "subprocess.CompletedProcess[str]", home: str) -> str:
    """Extract from a failed process's output its last error, and the last place in the side's own code."""
    said = [line for line in done.stderr.splitlines() if line.strip()] or [f"exit status {done.returncode}"]
    errors = [line for line in said if "Error" in line and not line.startswith(" ")]
    places = [line.strip().replace(f"{home}{os.sep}", "") for line in said if home in line and line.startswith(" ")]
    return f"{(errors or said)[-1]} {' '.join(places[-1:])}".strip()
