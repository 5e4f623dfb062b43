"""Plant each edit in a copy of this checkout and compare it: python -m tests.mutation.study [WORD ...].

With words, it runs only the edits whose part or description has one of them. It prints the manual's table, and exits
with 1 unless every rewrite passes and every fault fails.
"""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from recon.base.cores import available_cores
from recon.base.source import PACKAGES
from tests.helpers import ROOT, commit_copy, start_python
from tests.mutation.edits import FAULTS, RESEEDED_TUNE, REWRITES

_HARMLESS = "harmless"
_REGRESS = "regress", "--base", "HEAD"
# A part of validate is enough, and whatever fails in a part fails in the whole.
_VALIDATE = "validate", "--hall", "EH1", "--tracker", "lms", "--reference", ROOT / "reports/reference"
# A fault outside tune must show without it, which also saves minutes for each.
_WITHOUT_TUNE = *_REGRESS, "--no-tune"
_COMMANDS = {"generator": _VALIDATE, "tune": _REGRESS, _HARMLESS: (*_REGRESS, "--strict")}


def judge_edit(part, edit):
    """Run ``regress`` or ``validate`` on an edited copy. Return whether its verdict is right, and the table's row."""
    with tempfile.TemporaryDirectory() as scratch:
        checkout = Path(scratch)
        commit_copy(checkout, *PACKAGES)
        edit.apply(checkout)
        command = _REGRESS if edit is RESEEDED_TUNE else _COMMANDS.get(part, _WITHOUT_TUNE)
        process = start_python(
            "-m", "muonpool", *command, "--workers", 1, "-o", "out", cwd=checkout, PYTHONPATH=scratch
        )
        _, errors = process.communicate()
        if not (checkout / "out/metrics.json").exists():
            return False, f"| {part} | {edit.what} | no report: {errors.strip().splitlines()[-1]} |"
        metrics = json.loads((checkout / "out/metrics.json").read_text())
    compared = metrics.get("reference") or metrics
    verdict = f"{'FAILED' if process.returncode else 'passed'}: {compared['result']}"
    failing = [change for change in compared["changes"] if change["fails"]]
    is_right = process.returncode == 0 if part == _HARMLESS else process.returncode == 1 and bool(failing)
    return is_right, f"| {part} | {edit.what} | {verdict} |"


def main(words):
    edits = [
        (part, edit) for part, listed in (FAULTS | {_HARMLESS: [*REWRITES, RESEEDED_TUNE]}).items() for edit in listed
    ]
    edits = [(part, edit) for part, edit in edits if not words or any(w in f"{part} {edit.what}" for w in words)]
    print("| Part | Edit | Verdict |\n|---|---|---|")
    wrong = 0
    with ThreadPoolExecutor(available_cores()) as pool:
        for is_right, row in pool.map(lambda pair: judge_edit(*pair), edits):
            print(row, flush=True)
            wrong += not is_right
    print(f"\n{wrong} of {len(edits)} verdicts are wrong.")
    return int(wrong > 0 or not edits)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
