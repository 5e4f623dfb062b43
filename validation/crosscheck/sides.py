"""The two sides of a crosscheck: a foreign sample, and the toy on that sample's true tracks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.workers import Workers
from recon.events import EventBatch
from recon.files.event_files import EventFiles
from recon.geometry.directions import angle_between_deg, unit_vectors
from recon.offsets import Offsets
from recon.reconstruction import tracks_of
from recon.tracks import PARAMETERS, first_tracks
from toymc.generator import Generator
from validation.measure.light import ZoneCounts, count_light
from validation.measure.truth import with_true_tracks
from validation.settings import Config

COMPARED_RPC_MODES = ("require", "off")


class Observed(NamedTuple):
    """One side. ``miss_deg`` has a column for each RPC mode and a row for each triggered event, NaN without a track."""

    zones: dict[str, ZoneCounts]
    miss_deg: pd.DataFrame


class Sides(NamedTuple):
    sample: Observed
    toy: Observed


@dataclass(frozen=True)
class _ObservingJob:
    generator: Generator
    offsets: Offsets
    config: Config
    repeats: int

    def __call__(self, chunk: tuple[int, tuple[EventBatch, pd.DataFrame]]) -> Sides:
        stream, (events, truth) = chunk
        known = np.isfinite(truth[PARAMETERS]).all(axis=1).to_numpy()
        truth = truth[known].fillna({"energy_gev": np.inf})
        repeated = pd.concat([truth] * self.repeats, ignore_index=True)
        simulated = self.generator.along(repeated, stream).events
        return Sides(self._observe(events.take(known), truth), self._observe(simulated, repeated))

    def _observe(self, events: EventBatch, truth: pd.DataFrame) -> Observed:
        hall = self.generator.hall
        true = unit_vectors(truth["theta_deg"], truth["phi_deg"])
        misses = {}
        for rpc in COMPARED_RPC_MODES:
            tracks = first_tracks(tracks_of(events, hall, self.offsets, rpc=rpc, settings=self.config))
            found = unit_vectors(tracks["theta_deg"], tracks["phi_deg"])
            misses[rpc] = angle_between_deg(found, true).astype(np.float32)
        triggered = np.diff(events.hit_start) > 0
        return Observed(count_light(events, truth, hall, self.offsets, self.config), pd.DataFrame(misses)[triggered])


def observe_sides(events: EventFiles, repeats: int, seed: int, config: Config, workers: Workers) -> Sides:
    """The toy simulates each true track ``repeats`` times, in the sample's own hall and with its offsets."""
    settings = config.simulation.changed(ad_light=False)
    generator = Generator(events.hall, seed, settings, np.nan_to_num(events.offsets.offset_ns))
    job = _ObservingJob(generator, events.offsets, config, repeats)
    sample, toy = _Tally(), _Tally()
    for chunk in workers.map(job, enumerate(with_true_tracks(events)), "crosscheck", events.chunk_count):
        sample.add(chunk.sample)
        toy.add(chunk.toy)
    return Sides(sample.total(), toy.total())


class _Tally:
    """Adds up one side's chunks as they come, so that only the misses grow with the sample."""

    def __init__(self) -> None:
        self._zones: dict[str, ZoneCounts] = {}
        self._misses: list[pd.DataFrame] = []

    def add(self, chunk: Observed) -> None:
        for zone, counts in chunk.zones.items():
            self._zones[zone] = self._zones[zone] + counts if zone in self._zones else counts
        self._misses.append(chunk.miss_deg)

    def total(self) -> Observed:
        return Observed(self._zones, pd.concat(self._misses))
