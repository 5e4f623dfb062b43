"""Seeds and bounds for statistical tests. `tox -e seeds` shifts the seeds, and sets each bound against its spread."""

import inspect
import json
import os
from pathlib import Path

import numpy as np

SHIFT_VARIABLE, RECORD_VARIABLE = "MUONPOOL_SEED_SHIFT", "MUONPOOL_SEED_RECORD"
_SEEDS_PER_SHIFT = 1000


def seeded(seed):
    """Return this seed, or another one where the environment asks for a shift."""
    return seed + _SEEDS_PER_SHIFT * int(os.environ.get(SHIFT_VARIABLE, 0))


def assert_between(value, low=-np.inf, high=np.inf):
    """Assert that a random number, or each of an array of them, lies within its bounds."""
    __tracebackhide__ = True
    values, lows, highs = (np.ravel(each).astype(float) for each in np.broadcast_arrays(value, low, high))
    if record := os.environ.get(RECORD_VARIABLE):
        entry = {
            "test": os.environ["PYTEST_CURRENT_TEST"].removesuffix(" (call)"),
            "line": inspect.currentframe().f_back.f_lineno,
            "values": values.tolist(),
            "lows": lows.tolist(),
            "highs": highs.tolist(),
        }
        with Path(record).open("a") as file:
            file.write(json.dumps(entry) + "\n")
        return
    assert len(values) and ((lows <= values) & (values <= highs)).all(), f"{value} is not between {low} and {high}"
