"""Make temporary folders for scratch files."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Make a temporary folder that is removed at the end of the ``with`` block."""
    with tempfile.TemporaryDirectory(prefix="muonpool-") as folder:
        yield Path(folder)


def folder_until_exit() -> Path:
    """Make a temporary folder that is removed when the program ends."""
    folder = Path(tempfile.mkdtemp(prefix="muonpool-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
