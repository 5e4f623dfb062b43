"""Open a page in headless Chromium, and find what a reader could not see."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]
SCRIPT = Path(__file__).with_name("browser.js")


def layout_faults(page):
    """Return a sentence for each fault. Without Chromium it skips the test, so call it after other assertions."""
    if CHROMIUM is None:
        pytest.skip("no Chromium on PATH, so the page's layout was not checked")
    source = html.escape(Path(page).read_text())
    frame = f'<iframe height="900" frameborder="0" srcdoc="{source}"></iframe>'
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        harness = Path(folder) / "harness.html"
        harness.write_text(f'<!doctype html><meta charset="utf-8"><script>{SCRIPT.read_text()}</script>{frame}')
        command = [CHROMIUM, *FLAGS, f"--user-data-dir={folder}/profile", "--dump-dom", harness.as_uri()]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    found = re.search(r"<body>(\[.*\])</body>", done.stdout, re.DOTALL)
    assert found, done.stderr
    return json.loads(html.unescape(found[1]))
