"""Carry numpy's handling of floating-point errors, which belongs to one thread, to wherever a job runs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


def with_callers_errstate(job: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """Wrap a job in this thread's ``np.errstate``, but ignore underflow: our exponentials' tails round to zero."""
    # The handler of these two modes may be an open file, and would be of no use in another process.
    errstate = {kind: mode for kind, mode in np.geterr().items() if mode not in ("call", "log")}
    return functools.partial(_run_with, {**errstate, "under": "ignore"}, job)


def _run_with(errstate: Mapping[str, Any], job: Callable[[Item], Result], item: Item) -> Result:
    with np.errstate(**errstate):
        return job(item)
