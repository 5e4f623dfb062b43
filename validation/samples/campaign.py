"""Simulate with a PMT table or offsets that have periods: one generator for each, which makes the events of its ids."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from recon.base.errors import InputError
from recon.base.periods import FIRST_EVENT, Periods
from recon.constants import constants_at, periods_of
from recon.hall import Hall
from recon.hall.pmts import changing_table
from recon.offsets import Offsets, changing_offsets
from toymc.generator import Generator, Simulated, simulated
from toymc.settings import SimulationSettings


class SimulatedCampaign(NamedTuple):
    """The periods of a simulation, of which most have only one, and the generator of each."""

    periods: Periods
    generators: list[Generator]

    @classmethod
    def steady(cls, generator: Generator) -> Self:
        return cls(Periods.merged(), [generator])

    @classmethod
    def of(cls, hall: Hall, offsets: Offsets | None, seed: int, settings: SimulationSettings) -> Self:
        """Make the generators. Without offsets, all periods have those that are drawn from the seed."""
        periods = periods_of(hall, offsets or Offsets.zero(hall))
        if len(periods) == 1:
            return cls.steady(Generator(hall, seed, settings, offsets.offset_ns if offsets else None))
        first_ids = periods.starts["event_id"]
        if (first_ids[1:] <= first_ids[:-1]).any():
            raise InputError(
                f"the tables' periods begin with runs, which the toy can follow only if {FIRST_EVENT} rises from each "
                "period to the next; make it so, or keep only one period's rows"
            )
        if offsets is None:
            ever_live = replace(hall, pmts=replace(hall.pmts, history=None))
            offsets = Offsets(hall.pmts.pmt, Generator(ever_live, seed, settings).offset_ns)
        constants = (constants_at(start, hall, offsets) for start in periods.starts)
        return cls(periods, [Generator(own_hall, seed, settings, own.offset_ns) for own_hall, own in constants])

    @property
    def hall(self) -> Hall:
        """The hall as it is simulated."""
        first = self.generators[0].hall
        if len(self.periods) == 1:
            return first
        return replace(first, pmts=changing_table(self.periods, [each.hall.pmts for each in self.generators]))

    @property
    def true_offsets(self) -> Offsets:
        tables = [Offsets(each.hall.pmts.pmt, each.offset_ns) for each in self.generators]
        return changing_offsets(self.periods if len(tables) > 1 else None, tables)

    def events(self, ids: range) -> Simulated:
        """Simulate the events with these ids. Each gets its period's run, if any."""
        if len(self.periods) == 1:
            return simulated(self.generators[0], ids)
        bounds = [ids.start, *self.periods.starts["event_id"][1:].clip(ids.start, ids.stop).tolist(), ids.stop]
        pieces = []
        for index, own in enumerate(map(range, bounds, bounds[1:])):
            if own or not ids:
                made = simulated(self.generators[index], own)
                run = np.full(len(own), self.periods.starts["run"][index]) if self.periods.has_runs else None
                pieces.append(made._replace(events=replace(made.events, run=run)))
        return Simulated.joined(pieces)
