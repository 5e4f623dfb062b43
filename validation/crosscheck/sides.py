"""Measure the two sides of a crosscheck: another program's sample, and the toy on that sample's true tracks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.workers import Workers
from recon.constants import SteadyPart, steady_parts
from recon.events import EventBatch
from recon.files.event_files import EventFiles
from recon.hall import Hall
from recon.offsets import Offsets
from recon.reconstruction import tracks_of
from recon.tracks import PARAMETERS, first_tracks
from toymc.generator import Generator
from validation.measure.light import ZoneCounts, count_light
from validation.measure.lines import separation_deg
from validation.measure.truth import with_true_tracks
from validation.samples.plans import telling_rpc_modes
from validation.settings import Config


class Observed(NamedTuple):
    """The histograms of light and the direction errors of one side of a crosscheck.

    ``miss_deg`` has a column for each RPC mode and a row for each triggered event, and is NaN without a track.
    """

    zones: dict[str, ZoneCounts]
    miss_deg: pd.DataFrame


class Sides(NamedTuple):
    sample: Observed
    toy: Observed


@dataclass(frozen=True)
class _ObservingJob:
    """A job that simulates a chunk's true tracks again, and measures both the given and the new events."""

    hall: Hall
    offsets: Offsets
    seed: int
    config: Config
    repeats: int

    def __call__(self, chunk: tuple[int, tuple[EventBatch, pd.DataFrame]]) -> list[Sides]:
        """Return both sides for each period that the chunk has events of."""
        stream, (events, truth) = chunk
        known = np.isfinite(truth[PARAMETERS]).all(axis=1).to_numpy()
        truth = truth[known].fillna({"energy_gev": np.inf})
        parts = steady_parts(events.take(known), self.hall, self.offsets)
        return [self._sides(part, truth.iloc[part.indices], stream) for part in parts]

    def _sides(self, part: SteadyPart, truth: pd.DataFrame, stream: int) -> Sides:
        settings = self.config.simulation.changed(ad_light=False)
        generator = Generator(part.hall, self.seed, settings, np.nan_to_num(part.offsets.offset_ns))
        repeated = pd.concat([truth] * self.repeats, ignore_index=True)
        both = (part.events, truth), (generator.along(repeated, stream).events, repeated)
        return Sides(*(self._observe(events, muons, generator.hall, part.offsets) for events, muons in both))

    def _observe(self, events: EventBatch, truth: pd.DataFrame, hall: Hall, offsets: Offsets) -> Observed:
        miss_deg = {}
        for rpc in telling_rpc_modes(hall):
            tracks = first_tracks(tracks_of(events, hall, offsets, rpc=rpc, settings=self.config))
            miss_deg[rpc] = separation_deg(tracks, truth).astype(np.float32)
        triggered = np.diff(events.hit_start) > 0
        return Observed(count_light(events, truth, hall, offsets, self.config), pd.DataFrame(miss_deg)[triggered])


def observe_sides(events: EventFiles, repeats: int, seed: int, config: Config, workers: Workers) -> Sides:
    """Measure a sample, and the toy on ``repeats`` copies of its true tracks, in its hall and with its offsets."""
    job = _ObservingJob(events.hall, events.offsets, seed, config, repeats)
    sample, toy = _Accumulator(), _Accumulator()
    for periods in workers.map(job, enumerate(with_true_tracks(events)), "crosscheck", events.chunk_count):
        for sides in periods:
            sample.add(sides.sample)
            toy.add(sides.toy)
    return Sides(sample.total(), toy.total())


class _Accumulator:
    """A running sum of one side's chunks, in which only the direction errors grow with the sample."""

    def __init__(self) -> None:
        self._zones: dict[str, ZoneCounts] = {}
        self._miss_deg: list[pd.DataFrame] = []

    def add(self, chunk: Observed) -> None:
        for zone, counts in chunk.zones.items():
            self._zones[zone] = self._zones[zone] + counts if zone in self._zones else counts
        self._miss_deg.append(chunk.miss_deg)

    def total(self) -> Observed:
        return Observed(self._zones, pd.concat(self._miss_deg))
