"""Set each bound against its spread over seeds: python -m tests.seeds.study [--shifts N] [PYTEST ARGUMENTS].

It runs the tests that are marked statistical once for each shift of their seeds, and prints each bound's chance of
failing with one more seed. It exits with 1 if those chances sum to 1% or more, or if any test failed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.seeds import RECORD_VARIABLE, SHIFT_VARIABLE

_ALLOWED_CHANCE = 0.01


class Bound(NamedTuple):
    """One number's spread over seeds.

    ``margin`` is from its mean to the nearer limit, in standard deviations. ``misses`` counts the seeds that broke it.
    """

    mean: float
    deviation: float
    margin: float
    chance: float
    misses: int


def margin_and_chance(distances):
    """Return the margin and the chance of failing for one limit, from the distances by which the seeds met it.

    For n normal distances with mean m and standard deviation s, the next one follows m + s sqrt(1 + 1/n) t, where t
    has Student's distribution with n - 1 degrees of freedom. Distances without any spread are taken as certain.
    """
    if np.isnan(distances).any():
        return -np.inf, 1.0
    if (distances == distances[0]).all():
        return (np.inf, 0.0) if distances[0] >= 0 else (-np.inf, 1.0)
    count = len(distances)
    margin = distances.mean() / distances.std(ddof=1)
    return margin, stats.t.sf(margin / np.sqrt(1 + 1 / count), count - 1)


def judged(rows):
    """Judge one bound from a row of (value, low, high) for each seed. The limits may vary with the seed too."""
    values, lows, highs = np.transpose(rows)
    margins, chances = zip(margin_and_chance(values - lows), margin_and_chance(highs - values), strict=True)
    deviation = values.std(ddof=1) if len(values) > 1 else 0.0
    misses = np.count_nonzero(~((lows <= values) & (values <= highs)))
    return Bound(values.mean(), deviation, min(margins), min(sum(chances), 1.0), misses)


def rows_by_bound(runs):
    """Gather the entries of all runs. Each pass through a line, and each element of an array, is a bound of its own."""
    rows = defaultdict(list)
    for entries in runs:
        seen = Counter()
        for entry in entries:
            place = f"{entry['test']} line {entry['line']}"
            for row in zip(entry["values"], entry["lows"], entry["highs"], strict=True):
                seen[place] += 1
                rows[f"{place} #{seen[place]}"].append(row)
    return rows


def run_tests(shift, pytest_arguments):
    """Return what the statistical tests recorded with this shift, and a line for each failure."""
    with tempfile.TemporaryDirectory() as scratch:
        record = Path(scratch) / "record.jsonl"
        record.touch()
        environment = os.environ | {SHIFT_VARIABLE: str(shift), RECORD_VARIABLE: str(record)}
        command = [sys.executable, "-m", "pytest", "-q", "--color=no", "-m", "statistical", *pytest_arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        entries = [json.loads(line) for line in record.read_text().splitlines()]
    failures = [line for line in done.stdout.splitlines() if line.startswith(("FAILED ", "ERROR "))]
    if done.returncode and not failures:
        failures = [f"pytest exited with {done.returncode}: {(done.stderr or done.stdout).strip()}"]
    return entries, [f"Shift {shift}: {failure}" for failure in failures]


def report(runs, failures):
    """Print the bounds, the worst first, and the failures. Return the exit status."""
    bounds = {name: judged(rows) for name, rows in rows_by_bound(runs).items()}
    print(f"{'Chance':>8} {'Margin':>7} {'Mean':>10} {'Deviation':>10}  Bound")
    for name, bound in sorted(bounds.items(), key=lambda item: (-item[1].chance, item[1].margin)):
        print(f"{bound.chance:8.3%} {bound.margin:7.1f} {bound.mean:10.4g} {bound.deviation:10.2g}  {name}")
    # A lone outlier widens the spread so much that its bound can seem safe.
    missed = [f"Broken by {bound.misses} of the shifts: {name}" for name, bound in bounds.items() if bound.misses]
    for failure in missed + failures:
        print(failure)
    total = sum(bound.chance for bound in bounds.values())
    without_spread = sum(np.isinf(bound.margin) for bound in bounds.values())
    print(f"\n{len(bounds)} bounds over {len(runs)} shifts; {without_spread} have no spread to judge them by.")
    print(f"Their chances of failing sum to {total:.2%}. Failures: {len(missed + failures)}.")
    return int(total >= _ALLOWED_CHANCE or bool(missed + failures))


def main(arguments):
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--shifts", type=int, default=30, help="how many sets of seeds to run (default: 30)")
    options, pytest_arguments = parser.parse_known_args(arguments)
    if options.shifts < 2:
        parser.error("a spread needs at least 2 shifts")
    runs, failures = [], []
    for shift in range(options.shifts):
        print(f"Run {shift + 1} of {options.shifts}", file=sys.stderr)
        entries, failed = run_tests(shift, pytest_arguments)
        runs.append(entries)
        failures += failed
    return report(runs, failures)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
