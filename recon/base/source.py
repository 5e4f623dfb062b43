"""Find and digest the source of the muonpool that is running."""

import hashlib
import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

PACKAGES = ("muonpool", "recon", "toymc", "validation")
SOURCE_ROOT = Path(__file__).parents[2]
# A folder that has this file is a checkout or an install of muonpool, in every release.
LANDMARK = PurePosixPath("recon/reconstruction.py")
_CODE_SUFFIXES = (".py", ".pyi", ".toml", ".html")
_SHIPPED_SUFFIXES = (*_CODE_SUFFIXES, ".npz", ".parquet")


def folder_of(package: str) -> Path:
    """Find one of our packages, also if a user's own module of that name, such as validation.py, hides it."""
    spec = importlib.util.find_spec(package)
    root = Path(spec.origin).parent.parent if spec and spec.origin and spec.submodule_search_locations else SOURCE_ROOT
    return (root if (root / LANDMARK).is_file() else SOURCE_ROOT) / package


def environment_with_source(folders: Sequence[Path] = (SOURCE_ROOT,)) -> dict[str, str]:
    """Return the environment for a Python process that is to import from these folders; by default this source."""
    roots = [*map(str, folders), os.environ.get("PYTHONPATH")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, roots))}


def shipped_files(folder: Path) -> dict[str, bytes]:
    """Return the content of a package's code and data files, by their paths within its folder."""
    names = (file.relative_to(folder) for file in folder.rglob("*") if file.suffix in _SHIPPED_SUFFIXES)
    shipped = (name for name in names if not any(part.startswith(".") for part in name.parts))
    return {name.as_posix(): content_of(folder / name) for name in shipped if (folder / name).is_file()}


def content_of(file: Path) -> bytes:
    """Return a file's bytes. Code gets Unix line endings, since git may have changed them."""
    content = file.read_bytes()
    return content.replace(b"\r\n", b"\n") if file.suffix in _CODE_SUFFIXES else content


def source_digest() -> str:
    digest = hashlib.sha256()
    for folder in map(folder_of, PACKAGES):
        for name, content in sorted(shipped_files(folder).items()):
            digest.update(f"{folder.name}/{name} {len(content)}\n".encode() + content)
    return digest.hexdigest()[:12]
