"""Copy the source of a git revision, or of the working tree, to where it can run. The checkout is never touched."""

import io
import os
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from recon.base.cache import cache_entry
from recon.base.errors import InputError, first_few
from recon.base.keys import key_of
from recon.base.outputs import atomic_path, real_path
from recon.base.source import LANDMARK, PACKAGES

# A larger file beside a user's tracker is taken for a sample, not for something that the tracker reads.
_MOST_DATA_BYTES = 50_000_000


@dataclass(frozen=True)
class Tree:
    """A copy of a repository's source in ``folder``, which is named by its content and so is never stale.

    ``files`` has that content by its path in the repository, and ``home`` is the path of the folder that holds recon.
    """

    folder: Path
    home: PurePosixPath
    files: Mapping[PurePosixPath, bytes]

    def __hash__(self) -> int:
        return hash(self.folder)

    @property
    def can_simulate(self) -> bool:
        return all(self.home / package / "__init__.py" in self.files for package in ("toymc", "validation"))

    @property
    def can_tune(self) -> bool:
        return self.can_simulate and self.file_of("validation.tuning", [self.home]) is not None

    @property
    def reads_descriptions(self) -> bool:
        return self.file_of("recon.hall.description", [self.home]) is not None

    def file_of(self, module: str, folders: Iterable[PurePosixPath]) -> PurePosixPath | None:
        """Find a module's file in the first of these folders that has it."""
        path = module.replace(".", "/")
        candidates = (folder / name for folder in folders for name in (f"{path}/__init__.py", f"{path}.py"))
        return next((file for file in candidates if file in self.files), None) if module else None


class Repository:
    """The git repository around the working folder. ``within`` is that folder's path in it."""

    def __init__(self) -> None:
        try:
            top = _git(Path.cwd(), "rev-parse", "--show-toplevel")
        except InputError as error:
            raise InputError(f"{error}; run this in a git checkout of muonpool") from None
        self.root = Path(os.fsdecode(top.rstrip(b"\n"))).resolve()
        self.within = PurePosixPath(Path.cwd().resolve().relative_to(self.root))

    def path_of(self, file: Path) -> PurePosixPath | None:
        """Return a file's path within the repository, or None for a file outside it."""
        file = real_path(file)
        return PurePosixPath(file.relative_to(self.root)) if file.is_relative_to(self.root) else None

    def commit_of(self, revision: str) -> str:
        try:
            found = _git(self.root, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
        except InputError:
            raise InputError(f"{revision!r} is no revision of {self.root}; check the name, or fetch it") from None
        return found.decode().strip()

    def changed_since(self, commit: str) -> list[PurePosixPath]:
        """Return every file of the working tree that differs from the commit, untracked ones included."""
        edited = self._names("diff", "--name-only", "--no-renames", "-z", commit, "--")
        return sorted({*edited, *self._names("ls-files", "-z", "--others", "--exclude-standard")})

    def export_revision(self, commit: str, data_folders: Collection[PurePosixPath]) -> Tree:
        """Copy a commit's source into the cache. ``data_folders`` hold users' trackers, and are copied whole."""
        blobs = {}
        for line in _git(self.root, "ls-tree", "-r", "-l", "-z", commit).split(b"\0")[:-1]:
            about, _, name = line.partition(b"\t")
            mode, _, blob, size = about.split()
            if mode.startswith(b"100") and int(size) <= _MOST_DATA_BYTES:
                blobs[PurePosixPath(os.fsdecode(name))] = blob
        home = self._home(blobs, f"revision {commit[:10]}")
        names = [name for name in blobs if _is_source(name, home, data_folders)]
        contents = _blobs(self.root, [blobs[name] for name in names])
        return _stored(home, dict(zip(names, contents, strict=True)))

    def export_working_tree(self, data_folders: Collection[PurePosixPath]) -> Tree:
        """Copy the working tree's source into the cache, with uncommitted edits and untracked files."""
        listed = self._names("ls-files", "-z", "--cached", "--others", "--exclude-standard")
        present = [name for name in listed if (self.root / name).is_file()]
        home = self._home(present, "the working tree")
        files = {name: self.root / name for name in present if _is_source(name, home, data_folders)}
        contents = {name: file.read_bytes() for name, file in files.items() if file.stat().st_size <= _MOST_DATA_BYTES}
        return _stored(home, contents)

    def _names(self, *arguments: str) -> list[PurePosixPath]:
        return [PurePosixPath(os.fsdecode(name)) for name in _git(self.root, *arguments).split(b"\0") if name]

    def _home(self, names: Collection[PurePosixPath], origin: str) -> PurePosixPath:
        """Return the folder of the copy of muonpool that holds the working folder, or else of the only copy."""
        depth = len(LANDMARK.parts)
        homes = [name.parents[depth - 1] for name in names if name.parts[-depth:] == LANDMARK.parts]
        around = [home for home in homes if self.within.is_relative_to(home)]
        if around:
            return max(around, key=lambda home: len(home.parts))
        if len(homes) == 1:
            return homes[0]
        if homes:
            raise InputError(f"{origin} has a muonpool in each of {first_few(homes)}; run this in the one to compare")
        raise InputError(f"{origin} has no recon package that can be run; choose another revision or checkout")


def _git(folder: Path, *arguments: str, given: bytes = b"") -> bytes:
    try:
        done = subprocess.run(["git", *arguments], cwd=folder, input=given, capture_output=True, check=False)
    except FileNotFoundError:
        raise InputError("git is not installed, and --base needs it") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines()
        raise InputError(f"git {arguments[0]} in {folder}: {said[0] if said else 'failed'}")
    return done.stdout


def _blobs(root: Path, ids: list[bytes]) -> list[bytes]:
    """Return the contents of git's blobs. git gives each as a line that ends in its size, its content and a newline."""
    stream = io.BytesIO(_git(root, "cat-file", "--batch", given=b"".join(blob + b"\n" for blob in ids)))
    contents = []
    for _ in ids:
        size = int(stream.readline().split()[-1])
        contents.append(stream.read(size))
        stream.readline()
    return contents


def _is_source(name: PurePosixPath, home: PurePosixPath, data_folders: Collection[PurePosixPath]) -> bool:
    """Return whether a file is copied: our packages with their data, and any module that a tracker might import."""
    if "__pycache__" in name.parts or "site-packages" in name.parts:
        return False
    if any(name.is_relative_to(home / package) for package in PACKAGES):
        return True
    # Of a tracker that stands at the top, only its neighbours are taken, not the whole repository.
    folders = [folder for folder in name.parents if folder == name.parent or not home.is_relative_to(folder)]
    return name.suffix == ".py" or any(folder in data_folders for folder in folders)


def _stored(home: PurePosixPath, files: Mapping[PurePosixPath, bytes]) -> Tree:
    """Write the files to a folder of the cache that is named by their content, unless they are there already."""
    folder = cache_entry("revisions", key_of(files))
    if folder.exists():
        _repair(folder, files)
    else:
        draft = Path(tempfile.mkdtemp(dir=folder.parent))
        try:
            for name, content in files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).write_bytes(content)
            # Another run may have stored the same source meanwhile.
            with suppress(OSError):
                draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return Tree(folder, home, files)


def _repair(folder: Path, files: Mapping[PurePosixPath, bytes]) -> None:
    """Write again each file of a stored copy that is missing or damaged."""
    for name, content in files.items():
        if not (folder / name).is_file() or (folder / name).read_bytes() != content:
            with atomic_path(folder / name) as copy:
                copy.write_bytes(content)
