"""The event files of a set of plans. Plans that differ only in their number of events share the first ones."""

import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from recon.base.outputs import PathLike
from recon.base.workers import Workers
from recon.files.live_time import live_time_entry, total_live_time
from recon.files.parquet import open_parquet
from recon.files.writers import table_writer
from recon.hall import Hall
from recon.offsets import load_offsets
from toymc.generator import BLOCK_EVENTS, Generator, StoringGenerator
from toymc.settings import SimulationSettings
from validation.frozen import FROZEN_EVENTS
from validation.measure.estimates import Estimate
from validation.samples.plans import SamplePlan
from validation.samples.production import write_events
from validation.settings import Config

# A larger sample would push the others out of the cache.
_MOST_STORED_EVENTS = 20_000


@dataclass
class _Largest:
    """The largest sample of one kind, which is simulated when the first of its plans asks."""

    events: int = 0
    made: tuple[Path, Estimate] | None = None
    making: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True)
class PlannedEvents:
    """The plans' event files, which stay in ``scratch`` for the event display. Several threads may ask at once."""

    plans: Sequence[SamplePlan]
    scratch: Path
    seed: int
    config: Config
    workers: Workers
    # The true offsets, as `load_offsets` takes them; by default they are drawn from the seed.
    offsets: PathLike | None = None
    _largest: dict[tuple[Hall, SimulationSettings], _Largest] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        for plan in self.plans:
            largest = self._largest.setdefault(self._kind(plan), _Largest())
            largest.events = max(largest.events, plan.events)

    def of(self, plan: SamplePlan) -> tuple[Path, Estimate | None]:
        """Return a plan's event file, and its trigger rate, which the frozen events lack."""
        if plan.is_frozen:
            return FROZEN_EVENTS, None
        largest = self._largest[self._kind(plan)]
        with largest.making:
            largest.made = largest.made or self._simulated(plan, range(largest.events))
        path, rate = largest.made
        return (path if plan.events == largest.events else self._first_of(path, plan.events)), rate

    def following(self, plan: SamplePlan) -> Path:
        """Simulate a file of as many events again, with the ids after the plan's own."""
        return self._simulated(plan, range(plan.events, 2 * plan.events))[0]

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def _kind(self, plan: SamplePlan) -> tuple[Hall, SimulationSettings]:
        return plan.hall, plan.settings(self.config).simulation

    def _simulated(self, plan: SamplePlan, ids: range) -> tuple[Path, Estimate]:
        path = self.new_folder() / "events.parquet"
        hall, settings = self._kind(plan)
        offset_ns = None if self.offsets is None else load_offsets(self.offsets, hall).offset_ns
        kind = StoringGenerator if len(ids) <= _MOST_STORED_EVENTS else Generator
        generator = kind(hall, self.seed, settings, offset_ns)
        made = write_events(path, generator, ids, self.workers)
        return path, Estimate(made.rate_hz, made.rate_error_hz, BLOCK_EVENTS)

    def _first_of(self, whole: Path, count: int) -> Path:
        path = self.new_folder() / "events.parquet"
        file = open_parquet(whole)
        seconds = (total_live_time([file]).seconds or 0) * count / file.row_count
        with table_writer(path, file.metadata | live_time_entry(seconds, count)) as writer:
            for rows in file.read(file.names):
                writer.write(rows[:count])
                if (count := count - len(rows)) <= 0:
                    break
        return path
