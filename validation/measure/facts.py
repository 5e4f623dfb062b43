"""One pass over event files, keeping a few numbers for each event."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from muonpool_base.arrays import Array, owners_of
from muonpool_base.errors import InputError
from recon.directions import angles_deg
from recon.events import EventBatch
from recon.files.event_columns import flat_values
from recon.files.event_files import EventFiles
from recon.files.identity import fingerprint
from recon.hall import DETECTORS, FIRST_AD, IWS, OWS
from recon.hits import first_hit_indices
from recon.tracks import PARAMETERS
from validation.truth import TRUE_EXTRA, TRUE_TRACK, has_truth, numbers

CHARGE_EDGES_PE = np.geomspace(0.2, 3000, 85)
TOTAL_CHARGE_EDGES_PE = np.geomspace(3, 30_000, 61)
# Hit-level truth is kept for this many events only, so that memory stays flat.
HIT_TRUTH_EVENTS = 10_000
_DIRECT = "true_hit_direct"


@dataclass(frozen=True)
class EventFacts:
    """``table`` has a row for each event. ``extra_muons`` and ``direct_hits`` are None without that truth.

    ``pmt_charges`` (PMTs, bins) and ``zone_charges`` (2, bins) are histograms.
    """

    files: EventFiles
    table: pd.DataFrame
    extra_muons: pd.DataFrame | None
    direct_hits: pd.DataFrame | None
    pmt_charges: Array
    zone_charges: Array
    fingerprint: int

    @property
    def has_truth(self) -> bool:
        return TRUE_TRACK[0] in self.table


def gather_facts(events: EventFiles) -> EventFacts:
    hall, truth_names = events.hall, TRUE_TRACK if has_truth(events) else []
    has_extras, has_direct = all(map(events.has_column, TRUE_EXTRA)), events.has_column(_DIRECT)
    others = truth_names + TRUE_EXTRA * has_extras + [_DIRECT] * has_direct
    pmt_charges = np.zeros((len(hall.pmts), len(CHARGE_EDGES_PE) - 1))
    zone_charges = np.zeros((2, len(TOTAL_CHARGE_EDGES_PE) - 1))
    tables, extras, direct, total, seen = [], [], [], 0, 0
    nothing = EventBatch.from_events([]), pa.table({name: pa.array([], pa.float64()) for name in others})
    for recorded, columns in events.batches_with(others) if len(events) else [nothing]:
        starts, kept = first_hit_indices(recorded, hall)
        batch = recorded.with_hits(starts, kept)
        rows, charge_pe = hall.pmts.rows(batch.hit_pmt), np.nan_to_num(batch.hit_charge_pe)
        group, shape = owners_of(starts) * len(DETECTORS) + hall.pmts.detector[rows], (len(batch), len(DETECTORS))
        hits, charges = (np.bincount(group, w, np.prod(shape)).reshape(shape) for w in (None, charge_pe))
        pmt_charges += np.histogram2d(rows, charge_pe, (np.arange(len(hall.pmts) + 1), CHARGE_EDGES_PE))[0]
        zone_charges += [np.histogram(charges[:, zone], TOTAL_CHARGE_EDGES_PE)[0] for zone in (IWS, OWS)]
        tables.append(
            pd.concat([_per_event(batch, hits), numbers(columns, truth_names, events).add_prefix("true_")], axis=1)
        )
        if has_extras:
            extras.append(_extra_muons(batch, columns, events))
        if has_direct and seen < HIT_TRUTH_EVENTS:
            counts, flags = flat_values(columns, _DIRECT, pa.bool_(), str(events))
            if not np.array_equal(counts, np.diff(recorded.hit_start)):
                raise InputError(
                    f"{events}: {_DIRECT} and hit_pmt differ in length; make them match, or drop the former"
                )
            direct.append(
                pd.DataFrame({"event_id": batch.event_id[owners_of(starts)], "pmt": batch.hit_pmt})[flags[kept]]
            )
        total, seen = total + fingerprint(recorded), seen + len(batch)
    table, extra_muons, direct_hits = (
        pd.concat(parts, ignore_index=True) if parts else None for parts in (tables, extras, direct)
    )
    return EventFacts(events, table, extra_muons, direct_hits, pmt_charges, zone_charges, total)


def _per_event(batch: EventBatch, hits: Array) -> pd.DataFrame:
    """A detector is read out only when it triggers, so any hit in it means that it did."""
    theta_deg, phi_deg = angles_deg(batch.telescope.single() - batch.rpc.single())
    return pd.DataFrame(
        {
            "event_id": batch.event_id,
            "iws_triggered": hits[:, IWS] > 0,
            "attempted": hits[:, :FIRST_AD].any(axis=1),
            "ad_triggered": hits[:, FIRST_AD:].any(axis=1),
            "one_rpc_hit": batch.rpc.counts == 1,
            "telescope_theta_deg": theta_deg.astype(np.float32),
            "telescope_phi_deg": phi_deg.astype(np.float32),
        }
    )


def _extra_muons(batch: EventBatch, columns: pa.Table, events: EventFiles) -> pd.DataFrame:
    lists = [flat_values(columns, name, pa.float64(), str(events)) for name in TRUE_EXTRA]
    if any(not np.array_equal(counts, lists[0][0]) for counts, _ in lists):
        raise InputError(f"{events}: the true_extra_* lists differ in length; make them match")
    values = {name: values for name, (_, values) in zip(PARAMETERS, lists, strict=True)}
    return pd.DataFrame({"event_id": np.repeat(batch.event_id, lists[0][0]), **values})
