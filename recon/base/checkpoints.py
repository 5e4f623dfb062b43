"""Checkpoints: JSON files from which an interrupted run resumes."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from recon.base.errors import warn
from recon.base.outputs import write_text

State = TypeVar("State")


class Checkpoint(NamedTuple):
    """A file for the state of a run. ``key`` is a digest of all that the state depends on, the source included."""

    path: Path
    key: str

    def save(self, fields: dict[str, Any]) -> None:
        """Replace the file by these fields, which must be plain JSON values."""
        write_text(self.path, json.dumps({"format_version": 1, "key": self.key} | fields))

    def load(self, restore: Callable[[dict[str, Any]], State], default: State) -> State:
        """Return the state that ``restore`` builds from the saved fields, or ``default`` if there is no file.

        A file that is damaged, or has another key, gives a warning and ``default``.
        """
        if not self.path.exists():
            return default
        try:
            stored = json.loads(self.path.read_text(encoding="utf-8"))
            if stored["key"] == self.key:
                return restore(stored)
            problem = "belongs to other events, settings, starting offsets or source of muonpool"
        except (ValueError, KeyError, TypeError):
            problem = "is damaged"
        warn(f"{self.path}: {problem}; starting afresh")
        return default
