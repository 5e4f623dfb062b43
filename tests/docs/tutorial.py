"""Read the commands of docs/tutorial.md, and run them in a scratch git repository with a copy of the source.

Every ``sh`` block is run, in order. A ``text`` block straight after it shows its output. One comment straight before it
may say any of these, on a line each:

    not run          The block is skipped, as the install is.
    exit: 1          The block must end with this status, and not with 0.
    show: PATTERN    Only the lines that match one of these regular expressions are shown.
"""

import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from recon.base.source import PACKAGES
from tests.helpers import ROOT, commit_copy, git

PAGE = ROOT / "docs/tutorial.md"
OUTPUTS = "reports/tutorial"
_BLOCK = re.compile(
    r"(?:^<!--(?P<comment>[^>]*)-->\n)?^```sh\n(?P<commands>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)


class Block(NamedTuple):
    commands: str
    is_run: bool
    status: int
    patterns: list[str]

    def excerpt(self, output: str) -> str:
        """Return the lines that the page shows, with dots for each run of the others."""
        if unmatched := [pattern for pattern in self.patterns if not re.search(pattern, output, re.MULTILINE)]:
            raise ValueError(f"the tutorial shows lines that match {unmatched}, but none does in:\n{output}")
        shown = re.compile("|".join(self.patterns))
        runs = itertools.groupby(output.splitlines(keepends=True), lambda line: bool(shown.search(line)))
        return "".join("".join(lines) if is_shown else "...\n" for is_shown, lines in runs)


def _block(match: re.Match) -> Block:
    comment = match["comment"] or ""
    status = re.search(r"^\s*exit: (\d)", comment, re.MULTILINE)
    patterns = re.findall(r"^\s*show: (.*\S)", comment, re.MULTILINE)
    return Block(match["commands"], comment.strip() != "not run", int(status[1]) if status else 0, patterns)


def blocks() -> list[Block]:
    """Return the blocks that are run, in the page's order."""
    return [block for block in map(_block, _BLOCK.finditer(PAGE.read_text(encoding="utf-8"))) if block.is_run]


def run_tutorial(folder: Path, seed: int = 1) -> tuple[Path, dict[str, str]]:
    """Run the blocks under ``folder``, and return the checkout and the output for each block's commands."""
    checkout = folder / "muonpool"
    commit_copy(checkout, *PACKAGES)
    shutil.copy(ROOT / ".gitignore", checkout)
    git("commit", "--all", "-m", "Ignore what a real checkout does", cwd=checkout)
    environment = _as_if_installed(checkout, folder / "bin")
    outputs = {}
    for block in blocks():
        command = ["sh", "-ec", block.commands.replace("--seed 1", f"--seed {seed}")]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        done = subprocess.run(command, cwd=checkout, env=environment, timeout=3600, **pipes)
        assert done.returncode == block.status, f"{block.commands}exited with {done.returncode}:\n{done.stdout}"
        outputs[block.commands] = done.stdout
    return checkout, outputs


def _as_if_installed(checkout: Path, programs: Path) -> dict[str, str]:
    """Return an environment in which ``muonpool`` and ``python`` run the checkout, as after ``pip install -e .``."""
    programs.mkdir()
    for name, arguments in {"muonpool": "-m muonpool", "python": ""}.items():
        (programs / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {arguments} "$@"\n')
        (programs / name).chmod(0o755)
    path = f"{programs}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "PYTHONPATH": str(checkout), "PYTHONUTF8": "1"}


def page_with_outputs(outputs: dict[str, str]) -> str:
    """Return the page, with these outputs in place of those that it shows."""

    def renewed(match: re.Match) -> str:
        if match["shown"] is None:
            return match[0]
        shown = _block(match).excerpt(outputs[match["commands"]])
        if path := re.search(r"(?<![\w.])/[\w.-]+/\S*", shown):
            raise ValueError(f"the tutorial would show a path of this machine: {path[0]}")
        return f"{match.string[match.start() : match.start('shown')]}{shown}```\n"

    return _BLOCK.sub(renewed, PAGE.read_text(encoding="utf-8"))
