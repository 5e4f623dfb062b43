"""Which parts of recon a change can reach: through the files that each imports, and the settings that it reads."""

import ast
from collections.abc import Collection, Iterable, Iterator
from pathlib import PurePosixPath

from recon.settings import SHARED_SWITCHES, ReconSettings
from validation.comparison.revision import Tree

# Where each part begins: the module that runs it, and its own.
_TRACKING, _CALIBRATING = "recon.reconstruction", "recon.calibration.calibrate"
_ROOTS = {
    "lms": (_TRACKING, "recon.lms.tracker"),
    "charge": (_TRACKING, "recon.lms.tracker"),
    "likelihood": (_TRACKING, "recon.likelihood.tracker"),
    "global": (_CALIBRATING, "recon.calibration.global_fit"),
    "iterative": (_CALIBRATING, "recon.calibration.iterative", "recon.calibration.iterative_errors"),
}
# These import every part in order to choose one, so that is not followed; nor is what recon itself exports.
_CHOOSERS = ("recon.trackers", _CALIBRATING)
_CHOSEN = (".tracker", ".global_fit", ".iterative", ".iterative_errors")
# These are imported, but the runs take nothing from them: they read Parquet, which brings its own PMT table,
# and run on threads.
_NEVER_RUN = (
    "recon.base.tables",
    "recon.base.text",
    "recon.base.cluster",
    "recon.files.flat",
    "recon.files.text_files",
    "recon.files.root",
    "recon.hall.layout",
)
_SECTIONS = {
    "lms": ("time_walk", "lms"),
    "charge": ("time_walk", "lms"),
    "likelihood": ("time_walk", "likelihood"),
    "global": ("time_walk", "lms", "global_fit"),
    "iterative": ("time_walk", "lms", "iterative", "global_fit"),
}


def reads_other_settings(part: str, base: ReconSettings, new: ReconSettings) -> bool:
    """Also a value that only one side sets, since the revisions' defaults may differ."""
    return _settings_read(part, base) != _settings_read(part, new)


def _settings_read(part: str, settings: ReconSettings) -> list[dict[str, object]]:
    sections = [getattr(settings, section).model_dump(exclude_unset=True) for section in _SECTIONS[part]]
    if part == "likelihood":
        sections.append(settings.lms.model_dump(include=SHARED_SWITCHES, exclude_unset=True))
    return sections


def files_of_part(part: str, tree: Tree) -> set[PurePosixPath]:
    """By their paths in the repository. A package's data files count with each of its modules."""
    return _imported(tree, _ROOTS[part], [tree.home])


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
    try:
        return _without_docstrings(base) == _without_docstrings(new)
    except (SyntaxError, ValueError):
        return False


def _without_docstrings(source: bytes) -> str:
    module = ast.parse(source)
    for node in ast.walk(module):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = [s for s in node.body if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))]
    return ast.dump(module)


def _imported(tree: Tree, roots: Iterable[str], folders: Collection[PurePosixPath]) -> set[PurePosixPath]:
    waiting = [*roots, "recon.base.lazy"]
    seen: set[str] = set()
    files = set()
    while waiting:
        module = waiting.pop()
        file = _file_of(module, tree, folders)
        if module in seen or module in _NEVER_RUN or file is None:
            continue
        seen.add(module)
        files.add(file)
        waiting.append(module.rpartition(".")[0])
        for other in _imports(module, file, tree.files[file]):
            if module != "recon" and not (module in _CHOOSERS and other.endswith(_CHOSEN)):
                waiting.append(other)
    packages = {file.parent for file in files if file.name == "__init__.py"}
    return files | {name for name in tree.files if name.suffix != ".py" and _package_of(name, tree) in packages}


def _package_of(name: PurePosixPath, tree: Tree) -> PurePosixPath | None:
    return next((folder for folder in name.parents if folder / "__init__.py" in tree.files), None)


def _file_of(module: str, tree: Tree, folders: Iterable[PurePosixPath]) -> PurePosixPath | None:
    path = module.replace(".", "/")
    candidates = (folder / name for folder in folders for name in (f"{path}/__init__.py", f"{path}.py"))
    return next((file for file in candidates if file in tree.files), None) if module else None


def _imports(module: str, file: PurePosixPath, source: bytes) -> Iterator[str]:
    """All that may be a module; a name that is none is then just not found."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return
    package = module.split(".") if file.name == "__init__.py" else module.split(".")[:-1]
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else []
            origin = ".".join([*above, *filter(None, [node.module])])
            yield origin
            yield from (f"{origin}.{alias.name}" for alias in node.names)
