"""Describe the two sides of ``regress`` by their code, tracker and settings, and run each one's jobs."""

import itertools
import json
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from recon.algorithms import TRACKERS, declared_tracker
from recon.base.cores import available_cores
from recon.base.errors import CrashError, InputError
from recon.base.outputs import PathLike
from recon.base.scratch import scratch_folder
from recon.base.settings import overlaid, read_toml
from recon.base.source import SOURCE_ROOT, environment_with_source
from recon.base.user_modules import spec_of
from recon.base.workers import Workers
from recon.declarations import Declaration
from validation.comparison import reach, runner
from validation.comparison.exercised import Place
from validation.comparison.revision import Repository, Tree
from validation.comparison.runner import Job
from validation.settings import Config


class UsersCode(NamedTuple):
    """Where a user's tracker lies in the repository.

    Attributes:
        module: Its module, which is imported from one of the ``folders``.
        file: Its own file, or the __init__.py of its outermost package; None if that is outside the repository.
    """

    module: str
    folders: list[PurePosixPath]
    file: PurePosixPath | None


@dataclass(frozen=True)
class Source:
    """One side's version of the repository that the working folder is in."""

    repository: Repository
    tree: Tree
    users_code: UsersCode | None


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
        if self.source and (own := self.source.users_code) and not self.source.tree.file_of(own.module, own.folders):
            text = f"{self.version} (with today's {self.tracker}, which is not part of it)"
        return f"{text} with {self.config_file}" if self.config_file else text

    @property
    def has_users_tracker(self) -> bool:
        return _is_users(self.tracker)

    @property
    def can_tune(self) -> bool:
        return self.source is None or self.source.tree.can_tune

    def lacks_code_of(self, declared: Declaration) -> bool:
        """Tell whether this side's revision lacks a built-in tracker's or method's code where it is declared to be."""
        if self.source is None:
            return False
        module, _, name = declared.code.partition(":")
        file = self.source.tree.file_of(module, [self.source.tree.home])
        return file is None or name.encode() not in self.source.tree.files[file]

    def tracker_to_load(self, planned: str) -> str:
        """Return the name to load. A tracker that is named by its path runs in this side's version, if there is one."""
        own = self.source.users_code if self.source and _is_path(self.tracker) else None
        if self.source and own and own.file in self.source.tree.files:
            return f"{self.source.tree.folder / str(own.file)}:{str(self.tracker).rpartition(':')[2]}"
        return self.tracker or planned

    def files_run(self, parts: Sequence[str]) -> set[PurePosixPath]:
        """Collect the files that these parts of recon import, or else those that the side's one tracker does."""
        if self.source is None:
            return set()
        if own := self.source.users_code:
            return reach.files_of_user_tracker(own.module, own.folders, self.source.tree)
        chosen = [self.tracker] if self.tracker else parts
        return {file for part in chosen for file in reach.files_of_part(part, self.source.tree)}

    def run(self, jobs: Sequence[Job], workers: Workers) -> None:
        # Trackers in two folders may import helpers of one name, so each gets a process of its own.
        if self.source is None and not _is_path(self.tracker):
            for job in jobs:
                runner.do_job(job, workers)
        elif jobs:
            self._run_apart(jobs, workers.count or available_cores())

    def _run_apart(self, jobs: Sequence[Job], cores: int) -> None:
        folders = [SOURCE_ROOT]
        if self.source:
            tree, own = self.source.tree, self.source.users_code
            imported_from = own.folders if own and not _is_path(self.tracker) else [self.source.repository.within]
            folders = [tree.folder / folder for folder in (tree.home, *imported_from)]
        with scratch_folder() as scratch:
            calls_file = scratch / "calls.json"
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


def _is_users(tracker: str | None) -> bool:
    return tracker is not None and tracker not in TRACKERS


def _is_path(tracker: str | None) -> bool:
    """Tell whether a tracker is named as FILE.py:NAME."""
    return str(tracker).rpartition(":")[0].endswith(".py")


def find_users_code(tracker: str | None, repository: Repository) -> UsersCode | None:
    """Find a tracker that is not built in: by its path, in the working folder, or where it is installed."""
    if tracker is None or not _is_users(tracker):
        return None
    declared = declared_tracker(tracker)
    code = declared.code if declared else tracker
    module = code.rpartition(":")[0]
    if _is_path(code):
        file = repository.path_of(Path(module))
        return UsersCode(Path(module).stem, [file.parent] if file else [], file)
    # A namespace package has no file, so the search goes down the dotted name.
    names = list(itertools.accumulate(filter(None, module.split(".")), "{}.{}".format))
    for spec in (*(PathFinder.find_spec(top, [str(Path.cwd())]) for top in names[:1]), *map(spec_of, names)):
        if spec and spec.origin and (file := repository.path_of(Path(spec.origin))):
            depth = spec.name.count(".") + (file.name == "__init__.py")
            return UsersCode(module, [repository.within, *file.parents[depth : depth + 1]], file)
    return UsersCode(module, [repository.within], None)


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
