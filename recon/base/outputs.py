"""Write outputs so that a killed job or a full disk leaves earlier ones whole."""

import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from recon.base.errors import InputError

PathLike = str | os.PathLike[str]


def refuse_url(path: PathLike) -> None:
    """Refuse a path that is a URL, unless a folder of that name exists.

    A ``Path`` has lost the URL's double slashes, so the message shows only its two ends.
    """
    if (scheme := re.match(r"[a-z][a-z0-9+.:-]+:(?=/)", str(path), re.IGNORECASE)) and not Path(scheme[0]).is_dir():
        raise InputError(
            f"{scheme[0]}//.../{Path(path).name}: URLs are not read or written; copy the file or mount its storage, "
            "and give a path"
        )


def real_path(path: PathLike) -> Path:
    """Resolve links. Before Python 3.13, ``Path.resolve`` raises a RuntimeError on a loop of them."""
    return Path(os.path.realpath(path))


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before any work is done, an output that is an input (under any name) or cannot be a file."""
    sources = [Path(path) for path in inputs if path is not None and Path(path).exists()]
    for output in map(Path, outputs):
        refuse_url(output)
        if output.exists() and not output.is_file():
            raise InputError(f"{output}: is a folder or a device; give a file name as the output")
        if output.exists() and any(output.samefile(source) for source in sources):
            raise InputError(f"{output}: is an input of this command; choose another output")
        folder = next(parent for parent in output.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{output}: {folder} is not a writable folder; choose another output")


def hidden_beside(path: PathLike) -> Path:
    """Make an output's folder, and return a new hidden name in it."""
    target = real_path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden temporary path, which is renamed to ``path`` when the block ends without an error."""
    target, temporary = real_path(path), hidden_beside(path)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(temporary)):
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_texts(folder: PathLike, texts: Mapping[str, str]) -> None:
    """Write files that belong together: none is renamed into place until all are written."""
    with ExitStack() as stack:
        for name, text in texts.items():
            # A text may hold the name of a file that is not UTF-8.
            stack.enter_context(atomic_path(Path(folder) / name)).write_text(text, encoding="utf-8", errors="replace")


def write_text(path: PathLike, text: str) -> None:
    write_texts(Path(path).parent, {Path(path).name: text})
