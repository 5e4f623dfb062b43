"""Summarise event files in one pass: a table of triggers and truth for each event, and histograms of charge."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.arrays import Array, owners_of, reduce_lists
from recon.base.errors import InputError
from recon.events import EventBatch, EventKey
from recon.files.event_columns import flat_values
from recon.files.event_files import EventFiles
from recon.files.identity import fingerprint
from recon.geometry.directions import angles_deg
from recon.hall import DETECTORS, FIRST_AD, IWS
from recon.hall.pmts import ZONES
from recon.hits import first_hit_indices
from recon.tracks import PARAMETERS, RUN
from validation.measure.large_tables import GrowingTable
from validation.measure.truth import (
    TRUE_DIRECT,
    TRUE_EXTRA,
    TRUE_TRACK,
    TruthReader,
    has_extra_muons,
    has_truth,
    true_t0_keys,
)
from validation.measure.zones import ZONE_KEYS

CHARGE_EDGES_PE = np.geomspace(0.2, 3000, 85)
TOTAL_CHARGE_EDGES_PE = np.geomspace(3, 30_000, 61)
# Hit-level truth is kept for this many events only, so that its memory does not grow with the sample.
HIT_TRUTH_EVENTS = 10_000


@dataclass(frozen=True)
class EventSummary:
    """All that the metrics and plots need of a set of events, without the hits themselves.

    Attributes:
        table: A row for each event.
        extra_muons: A row for each muon after an event's first; None without that truth.
        direct_hits: (first events, PMTs) Whether the PMT's first hit is direct light; None without that truth.
        pmt_charges: (PMTs, bins) Histograms of the charge of a hit.
        zone_charges: (2, bins) Histograms of each zone's total charge.
        keys: Each event's own id and run, if the events have runs. The tables' event_id is then a row number here.
    """

    files: EventFiles
    table: pd.DataFrame
    extra_muons: pd.DataFrame | None
    direct_hits: Array | None
    pmt_charges: Array
    zone_charges: Array
    fingerprint: int
    keys: pd.DataFrame | None

    def key_of(self, event_id: int) -> EventKey:
        """Return the id and the run that the files give to the event with this event_id in the tables."""
        return EventKey(int(event_id)) if self.keys is None else EventKey(*self.keys.iloc[event_id].tolist())

    @property
    def has_truth(self) -> bool:
        return TRUE_TRACK[0] in self.table


def summarise_events(events: EventFiles) -> EventSummary:
    hall = events.hall
    truth_names = TRUE_TRACK if has_truth(events) else []
    t0_keys = true_t0_keys(hall)
    t0_names = list(t0_keys) if truth_names and all(map(events.has_column, t0_keys)) else []
    extra_names = TRUE_EXTRA if has_extra_muons(events) else []
    direct_names = [TRUE_DIRECT] if events.has_column(TRUE_DIRECT) else []
    pmt_charges = np.zeros((len(hall.pmts), len(CHARGE_EDGES_PE) - 1))
    zone_charges = np.zeros((len(ZONES), len(TOTAL_CHARGE_EDGES_PE) - 1))
    table, extra_muons, keys = GrowingTable(), GrowingTable(), GrowingTable()
    direct_hits = []
    has_runs = False
    reader = TruthReader(events)
    total_fingerprint = 0
    seen = 0
    for recorded, columns in _batches(events, truth_names + t0_names + extra_names + direct_names):
        starts, kept = first_hit_indices(recorded, hall)
        batch = recorded.with_hits(starts, kept)
        if has_runs := batch.run is not None:
            keys.add({"event_id": batch.event_id, RUN: batch.run})
            batch = replace(batch, event_id=seen + np.arange(len(batch)))
        rows = hall.pmts.rows(batch.hit_pmt)
        detector = hall.pmts.detector[rows]
        charge_pe = np.nan_to_num(batch.hit_charge_pe)
        hits, charges = _by_detector(batch, detector, charge_pe)
        pmt_charges += _charge_histograms(rows, charge_pe, len(hall.pmts))
        zone_charges += [np.histogram(charges[:, zone], TOTAL_CHARGE_EDGES_PE)[0] for zone in ZONES]
        truth = reader.columns(recorded, columns, truth_names + t0_names)
        truth = {t0_keys.get(name, name): values for name, values in truth.items()}
        hit_times = _largest_hit_times(batch, detector) if truth_names and not t0_names else {}
        table.add(_per_event(batch, hits) | truth | hit_times)
        if extra_names:
            extra = reader.extra_muons(recorded, columns)
            extra_muons.add({name: extra[name] for name in PARAMETERS} | {"event_id": batch.event_id[extra["row"]]})
        if direct_names and seen < HIT_TRUTH_EVENTS:
            is_direct = _direct_flags(recorded, columns, events)[kept]
            direct = np.zeros((len(batch), len(hall.pmts)), bool)
            direct[owners_of(starts), rows] = is_direct
            direct_hits.append(direct)
        total_fingerprint += fingerprint(recorded)
        seen += len(batch)
    reader.warn()
    return EventSummary(
        files=events,
        table=table.finished(),
        extra_muons=extra_muons.finished() if extra_names else None,
        direct_hits=np.concatenate(direct_hits)[:HIT_TRUTH_EVENTS] if direct_hits else None,
        pmt_charges=pmt_charges,
        zone_charges=zone_charges,
        fingerprint=total_fingerprint,
        keys=keys.finished() if has_runs else None,
    )


def _batches(events: EventFiles, others: list[str]) -> Iterable[tuple[EventBatch, pa.Table]]:
    """Return the batches, or one empty batch if there are no events, so that the summary still has its columns."""
    if len(events):
        return events.batches_with(others)
    return [(EventBatch.from_events([]), pa.table({name: pa.array([], pa.float64()) for name in others}))]


def _by_detector(batch: EventBatch, detector: Array, charge_pe: Array) -> tuple[Array, Array]:
    """Return the number of hits and their total charge, each as (events, detectors)."""
    shape = len(batch), len(DETECTORS)
    group = owners_of(batch.hit_start) * len(DETECTORS) + detector
    hits, charges = (np.bincount(group, weights, math.prod(shape)).reshape(shape) for weights in (None, charge_pe))
    return hits, charges


def _charge_histograms(rows: Array, charge_pe: Array, pmt_count: int) -> Array:
    """Histogram the hits' charges as (PMTs, bins), without the search for each row that ``np.histogram2d`` makes."""
    slots = len(CHARGE_EDGES_PE) + 1
    slot = np.searchsorted(CHARGE_EDGES_PE, charge_pe, "right") - (charge_pe == CHARGE_EDGES_PE[-1])
    return np.bincount(rows * slots + slot, minlength=pmt_count * slots).reshape(pmt_count, slots)[:, 1:-1]


def _largest_hit_times(batch: EventBatch, detector: Array) -> dict[str, Array]:
    """Return the time of each zone's hit of largest charge, the reference for T0 where there is no true T0."""
    times = {}
    for zone, key in enumerate(ZONE_KEYS):
        charge_pe = np.where(detector == zone, batch.hit_charge_pe, np.nan)
        largest_pe = reduce_lists(np.fmax, charge_pe, batch.hit_start, np.nan)
        time_ns = np.where(charge_pe == largest_pe[owners_of(batch.hit_start)], batch.hit_time_ns, np.nan)
        times[f"largest_hit_{key}_ns"] = reduce_lists(np.fmin, time_ns, batch.hit_start, np.nan)
    return times


def _direct_flags(recorded: EventBatch, columns: pa.Table, events: EventFiles) -> Array:
    """Return whether each recorded hit is direct light, according to the truth."""
    counts, flags = flat_values(columns, TRUE_DIRECT, pa.bool_(), str(events))
    if not np.array_equal(counts, np.diff(recorded.hit_start)):
        raise InputError(f"{events}: {TRUE_DIRECT} and hit_pmt differ in length; give it one flag a hit, or drop it")
    return flags


def _per_event(batch: EventBatch, hits: Array) -> dict[str, Array]:
    """Return each event's trigger flags, and the direction from its RPC hit to its telescope hit.

    A detector is read out only when it triggers, so any hit in it means that it did.
    """
    theta_deg, phi_deg = angles_deg(batch.telescope.single() - batch.rpc.single())
    return {
        "event_id": batch.event_id,
        "iws_triggered": hits[:, IWS] > 0,
        "attempted": hits[:, :FIRST_AD].any(axis=1),
        "ad_triggered": hits[:, FIRST_AD:].any(axis=1),
        "one_rpc_hit": batch.rpc.counts == 1,
        "telescope_theta_deg": theta_deg.astype(np.float32),
        "telescope_phi_deg": phi_deg.astype(np.float32),
    }
