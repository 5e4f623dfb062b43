"""Carry numpy's handling of floating-point errors, which belongs to one thread, to wherever a job runs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


def with_callers_errstate(job: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """Wrap a job in this thread's ``np.errstate``, but ignore underflow: our exponentials' tails round to zero."""
    return functools.partial(_run_with, {**np.geterr(), "under": "ignore", "call": np.geterrcall()}, job)


def _run_with(errstate: Mapping[str, Any], job: Callable[[Item], Result], item: Item) -> Result:
    with np.errstate(**errstate):
        return job(item)
