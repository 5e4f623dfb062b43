"""Build the training set of the light model: simulated charges and times, with the networks' inputs for each PMT.

The inputs are computed at the true track plus Gaussian noise, which is small for the sharp networks and large for the
blurred ones. Randomly displaced PMTs augment the data.
"""

import math
from dataclasses import replace

import numpy as np

from recon.base.arrays import Array, Record, owners_of, plain, record_type
from recon.base.jit import entry_kernel
from recon.geometry.directions import unit_vectors
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.geometry.solids import solids_of
from recon.geometry.trajectory import TRACK_PARAMETERS, stepped
from recon.geometry.water import ABSORPTION_LENGTH_M
from recon.hall import Hall
from recon.hall.halls import pmt_area_scale
from recon.hall.tank import mirror_symmetries
from recon.hits import corrected_times_ns
from recon.likelihood.cost.single import track_of
from recon.likelihood.light_model.features import fill_inputs
from recon.likelihood.light_model.inputs import INPUT_COUNT
from recon.likelihood.light_model.model import DirectLight, adapt_direct_light, live_rows, zone_record
from recon.offsets import Offsets
from recon.settings import TimeWalkSettings
from recon.tracks import t0_column
from toymc.generator import Generator, Sample
from toymc.settings import SimulationSettings

# After the network's inputs, a row of examples holds these. The delay counts from the earliest possible light.
EXPECTED_DIRECT_PE, LOG_CHARGE, DELAY_NS = range(INPUT_COUNT, INPUT_COUNT + 3)
EXAMPLE_WIDTH = DELAY_NS + 1
_SLIDE_M = 0.5
# The fit frees each event's light scale, so the odd muon that stops should not shape the model.
_LEAST_ENERGY_GEV = 3.0
# Errors put on the two shifts (m) and tilts (rad). The sharp model's stand in for scattering and the PMTs' size.
_BLUR = (0.2, 0.2, 0.05, 0.05)
_SHARP_BLUR = (0.03, 0.03, 0.005, 0.005)
# A true track, and the error to put on it.
_BLURRED_TRACK = record_type(point=(float, 3), travel=(float, 3), error=(float, TRACK_PARAMETERS))


def with_slid_pmts(hall: Hall, rng: np.random.Generator) -> Hall:
    """Return the hall with each PMT moved at random along its wall, so that the model does not learn one layout."""
    table = hall.pmts
    slide = rng.normal(0, _SLIDE_M, (len(table), 3))
    slide -= table.facing * (slide * table.facing).sum(axis=1, keepdims=True)
    moved = table.position_m + slide + table.facing * rng.uniform(-0.05, 0.1, (len(table), 1))
    probes = 0.15 * np.r_[np.eye(3), -np.eye(3)]
    is_clear = np.all([replace(table, position_m=moved + probe).in_own_zone(hall.tank) for probe in probes], axis=0)
    return replace(hall, pmts=replace(table, position_m=np.where(is_clear[:, None], moved, table.position_m)))


def direct_light_of(hall: Hall, settings: SimulationSettings) -> DirectLight:
    """Return the toy's light yield, PMT size and absorption, as the light model's correction to its direct light."""
    optics = settings.optics
    scale = optics.light_yield_scale * pmt_area_scale(hall)
    return DirectLight(scale, (1 / optics.absorption_length_scale - 1) / ABSORPTION_LENGTH_M)


def walk_of(settings: SimulationSettings) -> TimeWalkSettings:
    """Return the correction that undoes the toy's time walk."""
    made = settings.electronics
    decay_pe = made.walk_halving_pe / math.log(2)
    return TimeWalkSettings(
        at_2_pe_ns=made.walk_at_2_pe_ns, decay_pe=decay_pe, tail_at_2_pe_ns=made.walk_tail_at_2_pe_ns
    )


def examples(generator: Generator, sample: Sample, zone: int, sharp: bool, rng: np.random.Generator) -> Array:
    """Return training rows for a random share of the zone's PMTs, in the events where it triggered.

    A PMT without a hit has the time NaN. Unless ``sharp``, the inputs are those of a track that is off by about the
    spacing of the template bank.
    """
    hall = generator.hall
    events, truth = sample
    travel = -unit_vectors(truth["true_theta_deg"], truth["true_phi_deg"])
    crossing = np.column_stack([truth["true_x0_m"], truth["true_y0_m"], np.zeros(len(truth))])
    to_centre_m = ((hall.tank.centre_m - crossing) * travel).sum(axis=1)
    tracks = np.zeros(len(truth), _BLURRED_TRACK)
    tracks["point"] = crossing + to_centre_m[:, None] * travel
    tracks["travel"] = travel
    tracks["error"] = rng.normal(0, _SHARP_BLUR if sharp else _BLUR, (len(truth), TRACK_PARAMETERS))

    log_charge = np.zeros((len(events), len(hall.pmts)), np.float32)
    time_ns = np.full_like(log_charge, np.nan)
    event = owners_of(events.hit_start)
    row = hall.pmts.rows(events.hit_pmt)
    t0_ns = truth[f"true_{t0_column(hall.zone_names[zone])}"].to_numpy()
    log_charge[event, row] = np.log1p(events.hit_charge_pe)
    offsets = Offsets(hall.pmts.pmt, generator.offset_ns)
    time_ns[event, row] = corrected_times_ns(events, hall, offsets, walk_of(generator.settings)) - t0_ns[event]
    time_ns -= to_centre_m[:, None] / LIGHT_M_PER_NS

    usual = np.isfinite(t0_ns) & (truth["true_energy_gev"].to_numpy() > _LEAST_ENERGY_GEV)
    chosen = np.ix_(usual, live_rows(hall, zone))
    log_charge, time_ns = (plain(values[chosen], np.float32) for values in (log_charge, time_ns))
    table = np.empty((log_charge.size, EXAMPLE_WIDTH), np.float32)
    direct = direct_light_of(hall, generator.settings)
    pmts = zone_record(hall, zone, mirror_symmetries(hall.tank))
    count = _fill_examples(solids_of(hall.tank), pmts, direct, tracks[usual], log_charge, time_ns, table)
    if not sharp:
        table[:count, EXPECTED_DIRECT_PE] = 0
    return table[rng.permutation(count)[: count // (2 if sharp else 4)]]


@entry_kernel
def _fill_examples(
    solids: Record, zone: Array, direct: DirectLight, tracks: Array, log_charge: Array, time_ns: Array, table: Array
) -> int:
    """Write a row of ``table`` for each PMT and each track that crosses the zone, and return their number."""
    pmts = zone[0]
    inputs = np.empty((INPUT_COUNT, log_charge.shape[1]), np.float32)
    count = 0
    for event, true in enumerate(tracks):
        if fill_inputs(solids, pmts, stepped(track_of(true), true.error), inputs):
            adapt_direct_light(pmts, direct)
            for i in range(pmts.count):
                for row in range(INPUT_COUNT):
                    table[count, row] = inputs[row, i]
                table[count, EXPECTED_DIRECT_PE] = pmts.direct_pe[i]
                table[count, LOG_CHARGE] = log_charge[event, i]
                table[count, DELAY_NS] = time_ns[event, i] - pmts.first_ns[i]
                count += 1
    return count
