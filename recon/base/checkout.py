"""Check that the code that is running is the code in the working folder."""

from pathlib import Path

from recon.base.errors import InputError, first_few
from recon.base.source import LANDMARK, PACKAGES, folder_of, shipped_files


def require_current_install() -> None:
    """Refuse to run in a checkout whose source is not what is running, since the verdict would be on other code."""
    checkout = _checkout_around(Path.cwd())
    if checkout is None:
        return
    differing = [name for package in PACKAGES for name in _differing_files(checkout / package, package)]
    if differing:
        raise InputError(
            f"{checkout}: its source differs from the muonpool that is running, in {first_few(differing, 3)}; "
            "run `pip install -e .` there, so that edits take effect, or run `python -m muonpool` from there"
        )


def _checkout_around(folder: Path) -> Path | None:
    """Return the checkout that holds a folder, or None. A hidden folder, such as .tox, is no part of one."""
    for candidate in (folder, *folder.parents):
        if (candidate / LANDMARK).is_file():
            return candidate
        if candidate.name.startswith("."):
            break
    return None


def _differing_files(folder: Path, package: str) -> list[str]:
    if not folder.is_dir():
        return []
    theirs, ours = shipped_files(folder), shipped_files(folder_of(package))
    return [f"{package}/{name}" for name in sorted(theirs | ours) if theirs.get(name) != ours.get(name)]
