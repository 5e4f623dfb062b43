"""Find the parts of recon that a change can affect, from the files and the settings that each of them reads."""

import ast
import functools
from collections.abc import Collection, Iterable
from pathlib import PurePosixPath
from typing import Any

from recon.algorithms import BUILT_IN
from recon.declarations import Declaration, TrackerDeclaration
from recon.settings import ReconSettings
from validation.comparison.definitions import definitions_of, imports_of, parsed
from validation.comparison.plan import PARTS, TUNE
from validation.comparison.revision import Tree

# The modules that run a tracker, a calibration method and tune.
_TRACKING, _CALIBRATING, _TUNING = "recon.reconstruction", "recon.calibration.calibrate", "validation.tuning.run"
# These functions run a tracker or a method by its name, so any module that uses one may run all of them,
_RUN_BY_NAME = {"load_tracker", "tracks_of", "reconstruct", "reconstruct_files", "calibrate"}
# unless it only passes on the name that it was given.
_DISPATCHERS = (_TRACKING, _CALIBRATING, "recon.trackers")
# What tune imports from folders or modules of these names only writes its report.
_REPORTING = {"reporting", "plots", "measure"}
# These packages import their public names only on first use.
_EXPORTERS = ("recon", "validation")
# These are imported, but the runs take nothing from them: they read Parquet, which brings its own PMT table,
# and run on threads.
_NEVER_RUN = (
    "recon.base.cluster",
    "recon.files.joining",
    "recon.files.flat",
    "recon.files.text_files",
    "recon.files.root",
)
# These checks only warn, so neither they nor the tracks that they make for themselves can change a result.
_CHECKS = ("recon.consistency.samples", "recon.consistency.repeats", "recon.calibration.steadiness")


def folder_of(declared: Declaration) -> PurePosixPath:
    """Return the folder of a built-in tracker or method, from the folder that holds recon."""
    return PurePosixPath(*declared.code.split(".")[:2])


def reads_other_settings(part: str, base: ReconSettings, new: ReconSettings) -> bool:
    """Tell whether a part's settings differ. One that only one side sets does, since the defaults may differ."""
    sections = [TUNE] if part == TUNE else PARTS[part].sections
    return values_set(base, sections) != values_set(new, sections)


def values_set(settings: ReconSettings, sections: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Collect the values that were set in these sections."""
    return {name: values for name in sections if (values := settings.section(name).model_dump(exclude_unset=True))}


@functools.lru_cache(maxsize=32)
def files_of_part(part: str, tree: Tree) -> frozenset[PurePosixPath]:
    """Collect the files that a part imports, by their paths in the repository, with the data files of its packages."""
    roots = [_TUNING] if part == TUNE else []
    if declared := PARTS.get(part):
        roots += [_TRACKING if isinstance(declared, TrackerDeclaration) else _CALIBRATING, *declared.modules]
        roots.append(".".join([*folder_of(declared).parts, "declaration"]))
    return frozenset(_imported(tree, roots, [tree.home]))


def own_files_of_tune(tree: Tree) -> set[PurePosixPath]:
    """Return the files that tune computes with and no other part imports, such as the toy that is its twin."""
    files = files_of_part(TUNE, tree).difference(*(files_of_part(part, tree) for part in PARTS))
    return {file for file in files if not {file.parent.name, file.stem} & _REPORTING}


def files_of_user_tracker(module: str, folders: Iterable[PurePosixPath], tree: Tree) -> set[PurePosixPath]:
    """Collect the files that a user's tracker imports, looking for it and for its imports in these folders."""
    return _imported(tree, (_TRACKING, module), [tree.home, *folders])


def altered_files(base: Tree, new: Tree) -> set[PurePosixPath]:
    """Collect the files whose syntax trees or bytes differ, so not those with only other comments or layout.

    If muonpool has moved within the repository, its files have both their paths.
    """
    names = {*base.files, *new.files}
    return {name for name in names if not _does_the_same(name, base.files.get(name), new.files.get(name))}


def _does_the_same(name: PurePosixPath, base: bytes | None, new: bytes | None) -> bool:
    if base == new:
        return True
    if base is None or new is None or name.suffix != ".py":
        return False
    before, after = parsed(base), parsed(new)
    return before is not None and after is not None and ast.dump(before) == ast.dump(after)


def _imported(tree: Tree, roots: Iterable[str], folders: Collection[PurePosixPath]) -> set[PurePosixPath]:
    waiting = [*roots, "recon.base.lazy"]
    seen: set[str] = set()
    files = set()
    while waiting:
        module = waiting.pop()
        file = tree.file_of(module, folders)
        if module in seen or module in _NEVER_RUN + _CHECKS or file is None:
            continue
        seen.add(module)
        files.add(file)
        waiting.append(module.rpartition(".")[0])
        if module not in _DISPATCHERS and _runs_by_name(module, file, tree.files[file]):
            waiting += [name for declared in BUILT_IN for name in declared.modules]
        for _, origin in imports_of(module, file, tree.files[file]) if module not in _EXPORTERS else ():
            # The origin is a module, or a name in one; what is no module is just not found.
            waiting += [origin, origin.rpartition(".")[0]]
    packages = {file.parent for file in files if file.name == "__init__.py"}
    return files | {name for name in tree.files if name.suffix != ".py" and _package_of(name, tree) in packages}


@functools.lru_cache(maxsize=1024)
def _runs_by_name(module: str, file: PurePosixPath, source: bytes) -> bool:
    used = {origin.rpartition(".")[2] for _, origin in imports_of(module, file, source)}
    for definition in definitions_of(module, file, source).values():
        used |= definition.names | definition.attributes
    return not used.isdisjoint(_RUN_BY_NAME)


def _package_of(name: PurePosixPath, tree: Tree) -> PurePosixPath | None:
    return next((folder for folder in name.parents if folder / "__init__.py" in tree.files), None)
