"""Which parts of recon a change can reach: through the files that each imports, and the settings that it reads."""

import ast
import functools
from collections.abc import Collection, Iterable
from pathlib import PurePosixPath

from recon.settings import SHARED_SWITCHES, ReconSettings
from validation.comparison.definitions import imports_of, parsed
from validation.comparison.plan import PARTS, TUNE
from validation.comparison.revision import Tree

# Where each part begins: the module that runs it, and its own.
_TRACKING, _CALIBRATING = "recon.reconstruction", "recon.calibration.calibrate"
_ROOTS = {
    "lms": (_TRACKING, "recon.lms.tracker"),
    "charge": (_TRACKING, "recon.lms.tracker"),
    "likelihood": (_TRACKING, "recon.likelihood.tracker"),
    "global": (_CALIBRATING, "recon.calibration.global_fit"),
    "iterative": (_CALIBRATING, "recon.calibration.iterative", "recon.calibration.iterative_errors"),
    TUNE: ("validation.tuning.run", "recon.calibration.global_fit"),
}
# What tune imports from folders or modules of these names only writes its report.
_REPORTING = {"reporting", "plots", "measure"}
# These import every part in order to choose one, so that is not followed; nor is what a package itself exports.
_CHOOSERS = ("recon.trackers", _CALIBRATING)
_EXPORTERS = ("recon", "validation")
_CHOSEN = (".tracker", ".global_fit", ".iterative", ".iterative_errors")
# These are imported, but the runs take nothing from them: they read Parquet, which brings its own PMT table,
# and run on threads.
_NEVER_RUN = (
    "recon.base.cluster",
    "recon.files.joining",
    "recon.files.flat",
    "recon.files.text_files",
    "recon.files.root",
    "recon.hall.layout",
)
# These read text, which only a calibration does, when it starts from a file.
_TEXT_READERS = ("recon.base.tables", "recon.base.text")
_SECTIONS = {
    "lms": ("time_walk", "lms"),
    "charge": ("time_walk", "lms"),
    "likelihood": ("time_walk", "likelihood"),
    "global": ("time_walk", "lms", "global_fit"),
    "iterative": ("time_walk", "lms", "iterative", "global_fit"),
    TUNE: ("tune",),
}


def reads_other_settings(part: str, base: ReconSettings, new: ReconSettings) -> bool:
    """Also a value that only one side sets, since the revisions' defaults may differ."""
    return _settings_read(part, base) != _settings_read(part, new)


def _settings_read(part: str, settings: ReconSettings) -> list[dict[str, object]]:
    sections = [getattr(settings, section).model_dump(exclude_unset=True) for section in _SECTIONS[part]]
    if part == "likelihood":
        sections.append(settings.lms.model_dump(include=SHARED_SWITCHES, exclude_unset=True))
    return sections


@functools.lru_cache(maxsize=32)
def files_of_part(part: str, tree: Tree) -> frozenset[PurePosixPath]:
    """By their paths in the repository. A package's data files count with each of its modules."""
    return frozenset(_imported(tree, _ROOTS[part], [tree.home]))


def own_files_of_tune(tree: Tree) -> set[PurePosixPath]:
    """Return the files that tune computes with and no other part imports, such as the toy that is its twin."""
    files = files_of_part(TUNE, tree).difference(*(files_of_part(part, tree) for part in PARTS))
    return {file for file in files if not {file.parent.name, file.stem} & _REPORTING}


def files_of_user_tracker(module: str, folders: Iterable[PurePosixPath], tree: Tree) -> set[PurePosixPath]:
    """``folders`` are where it, and its own imports, are looked for."""
    return _imported(tree, (_TRACKING, module), [tree.home, *folders])


def altered_files(base: Tree, new: Tree) -> set[PurePosixPath]:
    """Those that may do something else, so not those in which only comments, docstrings or layout changed.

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
    not_run = (*_NEVER_RUN, *_TEXT_READERS) if _TRACKING in waiting else _NEVER_RUN
    seen: set[str] = set()
    files = set()
    while waiting:
        module = waiting.pop()
        file = tree.file_of(module, folders)
        if module in seen or module in not_run or file is None:
            continue
        seen.add(module)
        files.add(file)
        waiting.append(module.rpartition(".")[0])
        for _, origin in imports_of(module, file, tree.files[file]) if module not in _EXPORTERS else ():
            # The origin is a module, or a name in one; what is no module is just not found.
            others = origin, origin.rpartition(".")[0]
            waiting += [other for other in others if not (module in _CHOOSERS and other.endswith(_CHOSEN))]
    packages = {file.parent for file in files if file.name == "__init__.py"}
    return files | {name for name in tree.files if name.suffix != ".py" and _package_of(name, tree) in packages}


def _package_of(name: PurePosixPath, tree: Tree) -> PurePosixPath | None:
    return next((folder for folder in name.parents if folder / "__init__.py" in tree.files), None)
