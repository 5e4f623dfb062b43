"""Base a run's warnings and refusals on counts summed over its chunks, so that none depends on how it was divided."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self, TypeVar

from recon.base.contexts import set_to

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Tally(ABC):
    """Counts of one kind, which are added up for each ``subject``."""

    subject: str

    @abstractmethod
    def plus(self, later: Self) -> Self: ...

    @abstractmethod
    def conclude(self) -> None:
        """Warn or raise, if the counts of a whole run call for it."""

    def conclude_early(self) -> None:  # noqa: B027
        """Raise, if the counts since the start of a run already rule it out."""


_receiver: ContextVar[Callable[[Tally], None] | None] = ContextVar("receiver", default=None)


def hand_in(*tallies: Tally) -> None:
    """Add to the counts of the run that is under way. Outside any run, each tally is concluded by itself."""
    for tally in tallies:
        if receive := _receiver.get():
            receive(tally)
        else:
            tally.conclude()


@contextmanager
def added_up() -> Iterator[Iterable[Tally]]:
    """Add up what is handed in within the block, and leave it to the caller to conclude from the sums afterwards."""
    sums: dict[tuple[type, str], Tally] = {}

    def add(tally: Tally) -> None:
        key = type(tally), tally.subject
        sums[key] = sums[key].plus(tally) if key in sums else tally
        sums[key].conclude_early()

    with set_to(_receiver, add):
        yield sums.values()


@contextmanager
def one_run(*, concludes: bool = True) -> Iterator[None]:
    """Add up what is handed in within the block, and conclude from the sums at its end, or else drop them."""
    with added_up() as totals:
        yield
    for total in totals if concludes else ():
        total.conclude()


def with_tallies(job: Callable[[Item], Result], item: Item) -> tuple[Result, list[Tally]]:
    """Run a job on a thread or a worker, and keep what it hands in for the thread that takes its result."""
    tallies: list[Tally] = []
    with set_to(_receiver, tallies.append):
        return job(item), tallies
