"""Simulated PMT readings, with the likelihood tracker's features at the true track, to fit its model to."""

from dataclasses import replace

import numpy as np

from muonpool_base.arrays import Array, owners_of, plain
from muonpool_base.jit import entry_kernel
from recon.directions import unit_vectors
from recon.hall import DETECTORS, Hall, Pool
from recon.hits import corrected_times_ns
from recon.light_path import LIGHT_M_PER_NS
from recon.likelihood.features import FEATURE_COUNT, describe
from recon.likelihood.model import live_rows, zone_record
from recon.likelihood.search import POOL_CENTRE
from recon.offsets import Offsets
from recon.tracks import t0_column
from recon.trajectory import Trajectory, varied
from toymc.generator import Generator, Sample

# After the features, a row of examples holds these.
DIRECT_PE, LOG_CHARGE, DELAY_NS = range(FEATURE_COUNT, FEATURE_COUNT + 3)
_SLIDE_M = 0.5
_LEAST_ENERGY_GEV = 3.0
# Errors put on the two shifts (m) and tilts (rad). The sharp model's stand in for scattering and the PMTs' size.
_BLUR, _SHARP_BLUR = (0.2, 0.2, 0.05, 0.05), (0.03, 0.03, 0.005, 0.005)


def with_slid_pmts(hall: Hall, rng: np.random.Generator) -> Hall:
    """Each PMT moved at random along its wall, so that the model learns the pool and not one layout."""
    table = hall.pmts
    slide = rng.normal(0, _SLIDE_M, (len(table), 3))
    slide -= table.facing * (slide * table.facing).sum(axis=1, keepdims=True)
    moved = table.position_m + slide + table.facing * rng.uniform(-0.05, 0.1, (len(table), 1))
    nudges = 0.15 * np.r_[np.eye(3), -np.eye(3)]
    roomy = np.all([replace(table, position_m=moved + nudge).in_own_zone(hall.pool) for nudge in nudges], axis=0)
    return replace(hall, pmts=replace(table, position_m=np.where(roomy[:, None], moved, table.position_m)))


def examples(generator: Generator, sample: Sample, zone: int, sharp: bool, rng: np.random.Generator) -> Array:
    """Rows for a random share of the zone's PMTs, in the events where it triggered. Silent PMTs have no time (NaN).

    Unless ``sharp``, the features are those of a track that is off by about the spacing of the coarse search.
    """
    hall, (events, truth) = generator.hall, sample
    rows = live_rows(hall, zone)
    readings = np.zeros((2, len(events), len(hall.pmts)), np.float32)
    readings[1] = np.nan
    places = owners_of(events.hit_start), hall.pmts.rows(events.hit_pmt)
    t0_ns = truth[f"true_{t0_column(DETECTORS[zone])}"].to_numpy()
    readings[0][places] = np.log1p(events.hit_charge_pe)
    readings[1][places] = (
        corrected_times_ns(events, hall, Offsets(hall.pmts.pmt, generator.offset_ns)) - t0_ns[places[0]]
    )
    travel = -unit_vectors(truth["true_theta_deg"], truth["true_phi_deg"])
    point = np.column_stack([truth["true_x0_m"], truth["true_y0_m"], np.zeros(len(truth))])
    to_centre_m = ((POOL_CENTRE - point) * travel).sum(axis=1)
    readings[1] -= to_centre_m[:, None] / LIGHT_M_PER_NS
    errors = rng.normal(0, _SHARP_BLUR if sharp else _BLUR, (len(truth), 4))
    # The fit frees each event's light scale, so the odd muon that stops or showers should not shape the model.
    usual = np.isfinite(t0_ns) & (truth["true_energy_gev"].to_numpy() > _LEAST_ENERGY_GEV)
    tracks = np.column_stack([point + to_centre_m[:, None] * travel, travel, errors])[usual]
    table = np.empty((len(tracks) * len(rows), DELAY_NS + 1), np.float32)
    readings = plain(readings[:, usual][:, :, rows], np.float32)
    count = _tabulate(hall.pool, zone_record(hall, zone), tracks, readings, table)
    table[:count, DIRECT_PE] *= sharp
    return table[rng.permutation(count)[: count // (2 if sharp else 4)]]


@entry_kernel
def _tabulate(pool: Pool, zone: Array, tracks: Array, readings: Array, table: Array) -> int:
    pmts, count = zone[0], 0
    features = np.empty((FEATURE_COUNT, readings.shape[2]), np.float32)
    for event, t in enumerate(tracks):
        track = varied(Trajectory((t[0], t[1], t[2]), (t[3], t[4], t[5])), (t[6], t[7]), (t[8], t[9]))
        if describe(pool, pmts, track, features):
            for i in range(pmts.count):
                for feature in range(FEATURE_COUNT):
                    table[count, feature] = features[feature, i]
                table[count, DIRECT_PE], table[count, LOG_CHARGE] = pmts.direct_pe[i], readings[0, event, i]
                table[count, DELAY_NS] = readings[1, event, i] - pmts.first_ns[i]
                count += 1
    return count
