"""Run the ``recon`` of a git revision, or of the working tree, without touching the checkout."""

import hashlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from recon.base.cache import cache_entry
from recon.base.errors import InputError

# It runs in every released revision, so it may use only the public API of the first release.
_RUNNER = """
import json, sys
from pathlib import Path
import recon
tree, request = sys.argv[1], json.load(sys.stdin)
assert Path(recon.__file__).is_relative_to(tree), f"recon was imported from {recon.__file__}"
try:
    seconds = [
        recon.reconstruct_files(
            recon.EventFiles(job["events"]), job["output"], tracker=job["tracker"], rpc=job["rpc"],
            settings=recon.ReconSettings.from_values(job["settings"]), workers=recon.Workers(request["workers"]),
        ).cpu_seconds
        for job in request["jobs"]
    ]
except recon.InputError as error:
    sys.exit(str(error))
Path(request["answer"]).write_text(json.dumps(seconds))
"""


def _git(folder: Path, *arguments: str) -> bytes:
    try:
        done = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, check=False)
    except FileNotFoundError:
        raise InputError("git is not installed, and --base needs it") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines()
        raise InputError(f"git {arguments[0]} in {folder}: {said[0] if said else 'failed'}")
    return done.stdout


def checkout_root(folder: Path) -> Path:
    try:
        return Path(os.fsdecode(_git(folder, "rev-parse", "--show-toplevel").rstrip(b"\n")))
    except InputError as error:
        raise InputError(f"{error}; run this in a git checkout of muonpool") from None


def _is_source(name: str) -> bool:
    """recon with its data, and every module, since one may be a user's tracker."""
    top = name.partition("/")[0]
    if (
        top in ("validation", "toymc", "tests")
        or top.startswith(".")
        or "__pycache__" in name
        or "site-packages" in name
    ):
        return False
    return top == "recon" or name.endswith(".py")


def export_revision(root: Path, revision: str) -> tuple[Path, str]:
    """A folder with the revision's source, and its commit."""
    try:
        commit = _git(root, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}").decode().strip()
    except InputError:
        raise InputError(f"{revision!r} is no revision of {root}; check the name, or fetch it") from None
    with tarfile.open(fileobj=io.BytesIO(_git(root, "archive", commit))) as archive:
        members = {m.name: archive.extractfile(m) for m in archive if m.isfile() and _is_source(m.name)}
        return _stored({name: file.read() for name, file in members.items() if file}, revision), commit


def export_working_tree(root: Path) -> Path:
    """A folder with the source as it stands, uncommitted and untracked files included."""
    names = map(os.fsdecode, _git(root, "ls-files", "-z", "--cached", "--others", "--exclude-standard").split(b"\0"))
    return _stored(
        {n: (root / n).read_bytes() for n in names if _is_source(n) and (root / n).is_file()}, "the working tree"
    )


def _stored(sources: Mapping[str, bytes], origin: str) -> Path:
    """The folder is named by its content: it cannot be stale, and the same source keeps its compiled kernels."""
    if "recon/reconstruction.py" not in sources:
        raise InputError(f"{origin} has no recon package that can be run; choose another revision or checkout")
    digest = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:24]
    tree = cache_entry("revisions", digest)
    if not tree.exists():
        draft = Path(tempfile.mkdtemp(dir=tree.parent))
        try:
            for name, content in sources.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).write_bytes(content)
            # Another run may have stored the same source meanwhile.
            with suppress(OSError):
                draft.rename(tree)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return tree


def run_in_tree(tree: Path, within: Path, jobs: list[dict[str, Any]], workers: int, name: str) -> list[float]:
    """Reconstruct with the tree's code; ``within`` is the working folder's place in it. Returns each job's CPU time."""
    answer = Path(jobs[0]["output"]).with_suffix(".json")
    request = json.dumps({"jobs": jobs, "workers": workers, "answer": str(answer)})
    path = os.pathsep.join(filter(None, [str(tree), str(tree / within), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-P", "-B", "-c", _RUNNER, str(tree)]
    done = subprocess.run(
        command, input=request, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True, check=False
    )
    if done.returncode:
        said = [line for line in done.stderr.splitlines() if line.strip()] or [f"exit status {done.returncode}"]
        errors = [line for line in said if "Error" in line and not line.startswith(" ")]
        places = [line.strip().replace(f"{tree}{os.sep}", "") for line in said if str(tree) in line]
        raise InputError(f"the recon of {name} does not run: {(errors or said)[-1]} {' '.join(places[-1:])}".strip())
    sys.stderr.write(done.stderr)
    seconds: list[float] = json.loads(answer.read_text())
    return seconds
