"""Generate Monte Carlo events: throw muons from the hall's flux, simulate the response, and keep those that trigger.

Event i comes from the random streams of block i // BLOCK_EVENTS, so it does not depend on which other events are made.
The trigger rate is the flux, times the area that the muons are thrown at, times the share of them that trigger.
The live time of some events is the number of muons thrown for them, over that flux and that area.
"""

import copy
import functools
import itertools
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.arrays import Array, owners_of, starts_of
from recon.base.errors import InputError, first_few
from recon.events import EventBatch, Points, joined, joined_points, tdc_from_time, time_from_tdc
from recon.hall import Hall
from toymc import changes, rpc
from toymc.channels import channels_of
from toymc.directions import Directions
from toymc.electronics import draw_offsets_ns
from toymc.flux import flux_in
from toymc.muons import Muons, chosen_directions, muons_on, target_area_m2, throw, with_companions
from toymc.photons import optics_of
from toymc.response import Detector, Readout, detector_of, respond, respond_cached
from toymc.settings import ChangeSettings, SimulationSettings, in_hall
from toymc.transfer import Transfer, build_transfer
from toymc.truth import truth_table

BLOCK_EVENTS = 1000
_THROWN_AT_ONCE = 2500
_MOST_ROUNDS = 200
_TYPICAL_ENERGY_GEV = 25.0
_OFFSETS, _DEAD, _MUONS, _RESPONSE, _RPC, _GIVEN_TRACKS, _CHANNELS = range(7)


class Sample(NamedTuple):
    """Simulated events and, apart from them, their truth.

    Attributes:
        events: What the detector records.
        truth: A row for each event, with event_id and the ``true_*`` columns of an event file.
    """

    events: EventBatch
    truth: pd.DataFrame


class Simulated(NamedTuple):
    """Events, their truth as an Arrow table, and the number of muons that were thrown for them."""

    events: EventBatch
    truth: pa.Table
    thrown: int

    @classmethod
    def joined(cls, pieces: Sequence["Simulated"]) -> "Simulated":
        batches, truths, thrown = zip(*pieces, strict=True)
        return pieces[0] if len(pieces) == 1 else cls(joined(batches), pa.concat_tables(truths), sum(thrown))


class _SharedTransfer:
    """A table of reflected light that is built once. Threads that need the same table wait, and others go on."""

    def __init__(self, hall: Hall, settings: SimulationSettings) -> None:
        self._build = functools.cache(lambda: build_transfer(hall.tank, optics_of(hall, settings), settings))
        self._building = threading.Lock()

    def get(self) -> Transfer:
        with self._building:
            return self._build()


_cached_transfer = functools.lru_cache(maxsize=3)(_SharedTransfer)
_looking_up = threading.Lock()


class Generator:
    """The toy Monte Carlo of one hall.

    Args:
        hall: The hall to simulate.
        seed: Zero or more. An event follows from the seed and its id alone.
        settings: By default direct light in a detector without faults.
        offset_ns: The true time offset in ns for each row of the hall's PMT table; by default drawn from the seed.

    Attributes:
        hall: The hall as simulated, with any dead PMTs marked and AD PMTs added.
        offset_ns: The true offset in ns for each row of that hall's PMT table; NaN for a PMT that is not live,
            unless its offset was given.
        response: The true response for each row, which is the table's unless the settings spread it.

    Raises:
        InputError: The seed is negative, a live pool PMT has no offset, the list of directions cannot be read, the
            settings name a PMT that is not in the table, or the table has periods.
    """

    _respond = staticmethod(respond)

    def __init__(
        self, hall: Hall, seed: int, settings: SimulationSettings | None = None, offset_ns: Array | None = None
    ) -> None:
        if seed < 0:
            raise InputError(f"the seed is {seed}; give zero or more")
        if hall.pmts.history:
            raise InputError(
                f"the PMT table has {len(hall.pmts.history.periods)} periods, but this simulates a pool that does not "
                "change; keep only one period's rows, or use `muonpool simulate`"
            )
        self.seed = seed
        self.settings = in_hall(settings or SimulationSettings(), hall)
        table = (hall.with_ad_pmts() if self.settings.ad_light else hall).pmts
        live = table.live.copy()
        in_pool = np.flatnonzero(table.in_pool)
        dead_count = round(self.settings.electronics.dead_share * len(in_pool))
        live[self._rng(_DEAD).permutation(in_pool)[:dead_count]] = False
        self.hall = replace(hall, pmts=replace(table, live=live))
        # The photon transfer is cached by hall, and depends neither on how well the PMTs work nor on the rock.
        self._optical_hall = replace(hall, pmts=table.as_new(), terrain=None)
        self._channels = channels_of(self.hall.pmts, self.settings.channels, self._rng(_CHANNELS))
        self.response = self._channels.response
        self._rpc_slips = False
        self._drawn_offset_ns = draw_offsets_ns(self.hall, self.settings, self._rng(_OFFSETS))
        self.offset_ns = np.where(live, self._drawn_offset_ns, np.nan)
        if offset_ns is not None:
            self._take_offsets(np.asarray(offset_ns, float), hall)
        self._directions = chosen_directions(self.settings.muons, hall)
        # trigger_rate_hz needs this count. It is kept to save simulating that block again, and is zero if unknown.
        self._thrown_for_first_block = 0

    def _take_offsets(self, offset_ns: Array, given_for: Hall) -> None:
        table = given_for.pmts
        if len(offset_ns) != len(table):
            raise InputError(f"{len(offset_ns)} offsets for {len(table)} PMTs; give one for each row of the table")
        if (lacking := np.isnan(offset_ns) & self.hall.pmts.live[: len(table)] & table.in_pool).any():
            raise InputError(
                f"offsets: live PMT {first_few(table.pmt[lacking])} is unmeasured, but a simulation needs a value; "
                "give --offsets that have one, or mark the PMT as not live"
            )
        given = np.flatnonzero(~np.isnan(offset_ns))
        self.offset_ns[given] = offset_ns[given]

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def _detector(self) -> Detector:
        transfer = None
        if self.settings.light == "realistic":
            optics = self.settings.optics.model_copy(update={"light_yield_scale": 1.0})
            optical = SimulationSettings(light="realistic", optics=optics, fitted=self.settings.fitted)
            with _looking_up:
                shared = _cached_transfer(self._optical_hall, optical)
            transfer = shared.get()
        # A hot or swapped PMT fires although it may not be live.
        offset_ns = np.where(np.isnan(self.offset_ns), self._drawn_offset_ns, self.offset_ns)
        return detector_of(self.hall, self._channels, offset_ns, self.settings, transfer)

    def events(self, count: int, first: int = 0) -> Sample:
        """Simulate muons of the hall's flux that trigger a zone.

        Args:
            count: How many events.
            first: The id of the first.

        Returns:
            The events with the ids ``first`` to ``first + count - 1``, and their truth.

        Raises:
            InputError: A number is negative, hardly any muon triggers, or an event has too much light to hold.
        """
        events, truth, _ = simulated(self, range(first, first + count))
        return _sample(events, truth)

    def along(self, tracks: pd.DataFrame, stream: int = 0) -> Sample:
        """Simulate given muons.

        Args:
            tracks: A row for each, with x0_m, y0_m, theta_deg, phi_deg and, optionally, energy_gev (else 25 GeV).
                Further muons, parallel to it and as energetic, go in the optional lists extra_x0_m and extra_y0_m.
            stream: Each stream has its own random numbers.

        Returns:
            An event for each row, with ids from 0, and their truth. A muon that triggers nothing leaves no hits.
            The settings' changes do not apply.

        Raises:
            InputError: An event has too much light to hold.
            KeyError: A column is missing.
        """
        energy_gev = np.asarray(tracks.get("energy_gev", np.full(len(tracks), _TYPICAL_ENERGY_GEV)), float)
        x0, y0, theta, phi = tracks[["x0_m", "y0_m", "theta_deg", "phi_deg"]].to_numpy(float).T
        muons = muons_on(x0, y0, theta, phi, energy_gev)
        if "extra_x0_m" in tracks:
            muons = with_companions(muons, list(tracks["extra_x0_m"]), list(tracks["extra_y0_m"]))
        rng = self._rng(_GIVEN_TRACKS, stream)
        readout = respond(self._detector(), muons, rng, len(tracks))
        return _sample(*self._assemble([self._part(muons, readout, np.arange(len(tracks)), rng)], 0, ()))

    def trigger_rate_hz(self) -> tuple[float, float]:
        """Estimate how often the pool triggers in the hall's flux, from the first 1,000 events.

        Returns:
            The rate and its statistical error, in Hz.

        Raises:
            InputError: As for ``events``.
        """
        thrown = self._thrown_for_first_block or sum(part.thrown for part in self._block(0, BLOCK_EVENTS))
        share = BLOCK_EVENTS / thrown
        rate_hz = throwing_rate_hz(self) * share
        return rate_hz, rate_hz * float(np.sqrt((1 - share) / BLOCK_EVENTS))

    def _block(self, block: int, wanted: int) -> list["_Part"]:
        """Throw muons until ``wanted`` events of a block have triggered, and return them in parts."""
        detector = self._detector()
        parts = []
        for turn in range(_MOST_ROUNDS):
            rng = self._rng(_MUONS, block, turn)
            muons = throw(self.hall, self.settings.muons, self._directions, rng, _THROWN_AT_ONCE)
            readout = self._respond(detector, muons, self._rng(_RESPONSE, block, turn), wanted)
            triggered = np.flatnonzero(readout.hit_counts)
            parts.append(self._part(muons, readout, triggered, self._rng(_RPC, block, turn)))
            wanted -= len(triggered)
            if wanted == 0:
                return parts
        raise InputError("hardly any muon triggers the pool; check the light, the threshold and the live PMTs")

    def _part(self, muons: Muons, readout: Readout, kept: Array, rng: np.random.Generator) -> "_Part":
        array_hits = rpc.array_hits(self.hall, muons, self.settings, rng).take(kept)
        if self._rpc_slips:
            before = np.arange(len(kept)) - 1
            array_hits = array_hits.take(before.clip(0)).only_in(before >= 0)
        return _Part(
            muons=muons.take(kept),
            readout=Readout(readout.hit_counts[kept], readout.clock_ns[kept], readout.hits),
            rpc=array_hits,
            telescope=rpc.telescope_hits(self.hall, muons, self.settings, rng).take(kept),
            thrown=len(readout.hit_counts),
            places=kept,
        )

    def _during(self, ids: range) -> "Generator":
        """Return a copy with the state that the settings' changes give to these events."""
        changed = copy.copy(self)
        changed._channels = changes.changed_channels(self._channels, self.settings.changes, self.hall.pmts, ids)
        changed._rpc_slips = changes.rpc_slips(self.settings.changes, ids.start)
        return changed

    def _assemble(
        self, parts: list["_Part"], first_id: int, delaying: Sequence[ChangeSettings]
    ) -> tuple[EventBatch, pa.Table]:
        muons = Muons(*map(np.concatenate, zip(*(part.muons for part in parts), strict=True)))
        readout = Readout(*map(_joined, zip(*(part.readout for part in parts), strict=True)))
        time_ns, hit_start = readout.hits["time_ns"], starts_of(readout.hit_counts)
        if delaying:
            event_id = first_id + owners_of(hit_start)
            time_ns = time_ns + changes.delays_ns(delaying, self.hall.pmts, event_id, readout.hits["tube"])
        events = EventBatch(
            event_id=first_id + np.arange(len(muons.travel)),
            hit_start=hit_start,
            hit_pmt=self.hall.pmts.pmt[readout.hits["tube"]],
            hit_time_ns=time_from_tdc(tdc_from_time(time_ns)) if self.settings.electronics.round_to_tdc else time_ns,
            hit_charge_pe=readout.hits["charge_pe"],
            rpc=joined_points([part.rpc for part in parts]),
            telescope=joined_points([part.telescope for part in parts]),
        )
        return events, truth_table(self.hall, events, muons, readout)


class StoringGenerator(Generator):
    """A generator that caches its simulated hits on disk, for events that are asked for in run after run."""

    _respond = staticmethod(respond_cached)


@dataclass(frozen=True)
class _Part:
    """The events that triggered in one batch, how many muons were thrown, and the events' places among those."""

    muons: Muons
    readout: Readout
    rpc: Points
    telescope: Points
    thrown: int
    places: Array


def _joined(arrays: tuple[Array, ...]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _sample(events: EventBatch, truth: pa.Table) -> Sample:
    columns = {name: truth[name].to_numpy() for name in truth.column_names}
    return Sample(events, pd.DataFrame({"event_id": events.event_id} | columns))


def under_sky(generator: Generator, directions: Directions) -> Generator:
    """Return a copy of a generator whose muons come from these directions."""
    other = copy.copy(generator)
    other._directions, other._thrown_for_first_block = directions, 0
    return other


def throwing_rate_hz(generator: Generator) -> float:
    """Return how many muons are thrown for each second of live time. A bundle counts as one."""
    listed = generator._directions
    flux_hz_m2 = (listed and listed.flux_hz_m2) or flux_in(generator.hall)
    return flux_hz_m2 * target_area_m2(generator.hall)


def simulated(generator: Generator, ids: range) -> Simulated:
    """Simulate the events with these ids.

    Files are written from this: ``Generator.events`` holds the GIL while pandas makes an array of each event's hits.
    """
    if ids.stop < ids.start or ids.start < 0:
        raise InputError(f"{ids.stop - ids.start} events from id {ids.start} on: neither can be negative")
    if not generator.settings.changes or not ids:
        return _events_in_one_state(generator, ids)
    # The stretches do not depend on which events are asked for, so neither does the state within a drift.
    blocks = range(ids.start // BLOCK_EVENTS * BLOCK_EVENTS, ids.stop + BLOCK_EVENTS, BLOCK_EVENTS)
    bounds = sorted({*blocks, *(change.event_id for change in generator.settings.changes)})
    pieces = [
        _events_in_one_state(generator._during(range(begin, end)), wanted)
        for begin, end in itertools.pairwise(bounds)
        if (wanted := range(max(begin, ids.start), min(end, ids.stop)))
    ]
    return Simulated.joined(pieces)


def _events_in_one_state(generator: Generator, ids: range) -> Simulated:
    first, count = ids.start, len(ids)
    blocks = range(first // BLOCK_EVENTS, max(ids.stop - 1, first) // BLOCK_EVENTS + 1)
    parts = [generator._block(block, min(BLOCK_EVENTS, ids.stop - block * BLOCK_EVENTS)) for block in blocks]
    if first < BLOCK_EVENTS <= ids.stop:
        generator._thrown_for_first_block = sum(part.thrown for part in parts[0])
    in_order = [part for block in parts for part in block]
    events, truth = generator._assemble(in_order, blocks[0] * BLOCK_EVENTS, generator.settings.changes)
    skipped = first - blocks[0] * BLOCK_EVENTS
    thrown = _thrown_for(in_order, skipped + count) - _thrown_for(in_order, skipped)
    if skipped == 0:
        return Simulated(events, truth, thrown)
    return Simulated(events.take(np.arange(skipped, skipped + count)), truth.slice(skipped, count), thrown)


def _thrown_for(parts: Sequence[_Part], event_count: int) -> int:
    """Count the muons that were thrown until the first ``event_count`` events of these parts had triggered."""
    starts = starts_of(np.array([part.thrown for part in parts]))
    ends = [start + part.places + 1 for start, part in zip(starts, parts, strict=False)]
    return int(np.concatenate([[0], *ends])[event_count])
