"""Measure the generator's output by summary statistics: of hits, charge, times, the flux, the RPC and the rates.

Each event is reduced to one number for each metric, and the metric is the mean, median, RMS or proportion of those
numbers, with its standard error. A hit's delay is its time residual against direct Cherenkov light from the true track:
delay = corrected hit time - true T0 - predicted arrival time. A hit is prompt if |delay| < PROMPT_NS.
"""

import hashlib
from collections.abc import Iterator
from operator import itemgetter

import numpy as np
import pandas as pd

from recon.base.arrays import Array, owners_of, reduce_lists
from recon.events import EventBatch
from recon.files.event_files import EventFiles
from recon.hall import DETECTORS, FIRST_AD, Hall
from recon.hall.pmts import ZONES
from recon.hits import corrected_times_ns
from recon.offsets import Offsets
from recon.residuals import light_paths
from recon.settings import ReconSettings
from recon.tracks import t0_column
from validation.measure.estimates import Estimate, estimate
from validation.measure.large_tables import stacked
from validation.measure.light import PROMPT_NS
from validation.measure.lines import points_and_directions
from validation.measure.metrics import Metric
from validation.measure.truth import TRUE_ENERGY, TRUE_TRACK, TruthReader, true_t0_keys
from validation.measure.zones import ZONE_KEYS

# A hit with more charge than this is bright. An RPC hit further than this from the muon is a stray.
_BRIGHT_PE = 10.0
_STRAY_M = 1.0


def _metric(name: str, label: str, statistic: str = "mean", kind: str = "generated") -> Metric:
    return Metric(name, label, statistic, itemgetter(name), kind)


def _zone_metrics(zone: str) -> Iterator[Metric]:
    name = zone.lower()
    yield _metric(f"{name}_triggered", f"{zone}: share of events that trigger it", "share", "generated shape")
    yield _metric(f"{name}_hits", f"{zone}: hits in a trigger, mean")
    yield _metric(f"{name}_charge_pe", f"{zone}: charge in a trigger, median (pe)", "median")
    yield _metric(f"{name}_clock_ns", f"{zone}: time of the earliest direct light, median (ns)", "median")


# Each is a statistic of one number for each event. Delays are relative to the true track's direct light.
EVENT_METRICS = [
    *(metric for zone in ZONES for metric in _zone_metrics(DETECTORS[zone])),
    _metric("ad_charge_pe", "ADs: charge in a trigger, median (pe)", "median"),
    _metric("prompt_share", f"Share of pool hits within {PROMPT_NS:g} ns of direct light", kind="generated shape"),
    _metric("delay_ns", "Delay of a pool hit after direct light, mean (ns)"),
    _metric("prompt_width_ns", "RMS delay of the prompt hits, mean (ns)"),
    _metric("bright_delay_ns", f"Delay of prompt hits over {_BRIGHT_PE:g} pe, mean (ns)"),
    _metric("faint_delay_ns", f"Delay of prompt hits up to {_BRIGHT_PE:g} pe, mean (ns)"),
    *(_metric(f"from_{axis}", f"Flux: {axis} of the direction, mean", kind="generated shape") for axis in "xyz"),
    _metric("from_z_spread", "Flux: z of the direction, spread", "spread"),
    _metric("off_centre_m", "Flux: distance from the pool's centre, mean (m)"),
    _metric("energy_gev", "Flux: energy, median (GeV)", "median"),
    _metric("one_rpc_hit", "Share of events with one RPC hit", "share", "generated shape"),
    _metric("rpc_miss_m", "Distance of the RPC hit from the muon, RMS (m)", "rms"),
]
TRIGGER_RATE = _metric("rate_hz", "Trigger rate (Hz)")
OFFSET_SPREAD = _metric("offset_spread_ns", "Spread of the true offsets (ns)", "spread")
GENERATOR_METRICS = [*EVENT_METRICS, TRIGGER_RATE, OFFSET_SPREAD]


def measure_generated(events: EventFiles, rate: Estimate) -> dict[str, Estimate]:
    """Return the generator's metrics for a file that the toy wrote, whose trigger rate is ``rate``."""
    names = [*TRUE_TRACK, *true_t0_keys(events.hall), TRUE_ENERGY]
    reader = TruthReader(events)
    table = stacked(
        _per_event(batch, reader.numbers(batch, columns, names), events.hall, events.offsets)
        for batch, columns in events.batches_with(names)
    )
    metrics = {metric.name: metric.measure(table) for metric in EVENT_METRICS if metric.name in table}
    metrics |= {TRIGGER_RATE.name: rate, OFFSET_SPREAD.name: estimate(events.offsets.offset_ns, "spread")}
    return {name: value for name, value in metrics.items() if value.entries}


def events_digest(events: EventFiles) -> str:
    """Hash all that tracks depend on, or are judged by: the hits, RPC hits, truth, PMT positions and offsets.

    Numbers are rounded to single precision first, so that the last bit of a sine does not change the hash.
    """
    names = [name for name in (*TRUE_TRACK, *true_t0_keys(events.hall)) if events.has_column(name)]
    table = events.hall.pmts
    digest = hashlib.sha256(np.r_[table.position_m.ravel(), events.offsets.offset_ns].astype(np.float32).tobytes())
    reader = TruthReader(events)
    # Each column has a hash of its own, so that it does not matter where the batches end.
    parts: dict[str, hashlib._Hash] = {}
    for batch, columns in events.batches_with(names):
        values = {
            "hits": np.diff(batch.hit_start),
            "pmt": batch.hit_pmt,
            "time": batch.hit_time_ns,
            "charge": batch.hit_charge_pe,
            "rpc hits": batch.rpc.counts,
            "rpc": batch.rpc.xyz_m,
            "truth": np.nan_to_num(np.array([*reader.columns(batch, columns, names).values()]).T),
        }
        for name, array in values.items():
            parts.setdefault(name, hashlib.sha256()).update(array.astype(np.float32).tobytes())
    for part in parts.values():
        digest.update(part.digest())
    return digest.hexdigest()[:16]


class _ChosenHits:
    """A selection of hits, with their count, sum, mean and minimum in each event; NaN where it has none."""

    def __init__(self, batch: EventBatch, chosen: Array) -> None:
        self.hits = np.flatnonzero(chosen)
        self._starts = np.searchsorted(self.hits, batch.hit_start)
        self.events = owners_of(self._starts)
        counts = np.diff(self._starts)
        self.count = np.where(counts > 0, counts, np.nan)

    def total(self, values: Array) -> Array:
        return np.where(self.count > 0, np.bincount(self.events, values[self.hits], len(self.count)), np.nan)

    def mean(self, values: Array) -> Array:
        return np.asarray(self.total(values) / self.count)

    def minimum(self, values: Array) -> Array:
        return reduce_lists(np.fmin, values[self.hits], self._starts, np.nan)


def _per_event(batch: EventBatch, truth: pd.DataFrame, hall: Hall, offsets: Offsets) -> dict[str, Array]:
    """Return a column for each of EVENT_METRICS that the hall has, with one number for each event."""
    row = hall.pmts.rows(batch.hit_pmt)
    detector = hall.pmts.detector[row]
    columns = {"ad_charge_pe": _ChosenHits(batch, detector >= FIRST_AD).total(batch.hit_charge_pe)}
    direct_ns = light_paths(truth, owners_of(batch.hit_start), row, hall, ReconSettings())["t_0p_ns"].copy()
    for zone, (zone_name, name) in enumerate(zip(hall.zone_names, ZONE_KEYS, strict=False)):
        in_zone = _ChosenHits(batch, detector == zone)
        direct_ns[in_zone.hits] += truth[t0_column(zone_name)].to_numpy()[in_zone.events]
        columns[f"{name}_hits"] = in_zone.count
        columns[f"{name}_triggered"] = in_zone.count > 0
        columns[f"{name}_charge_pe"] = in_zone.total(batch.hit_charge_pe)
        columns[f"{name}_clock_ns"] = in_zone.minimum(direct_ns)

    delay_ns = corrected_times_ns(batch, hall, offsets) - direct_ns
    in_pool = _ChosenHits(batch, detector < FIRST_AD)
    prompt = (detector < FIRST_AD) & (abs(delay_ns) < PROMPT_NS)
    bright = batch.hit_charge_pe > _BRIGHT_PE
    columns |= {
        "prompt_share": in_pool.mean(prompt),
        "delay_ns": in_pool.mean(delay_ns),
        "prompt_width_ns": np.sqrt(_ChosenHits(batch, prompt).mean(delay_ns**2)),
        "bright_delay_ns": _ChosenHits(batch, prompt & bright).mean(delay_ns),
        "faint_delay_ns": _ChosenHits(batch, prompt & ~bright).mean(delay_ns),
    }
    return columns | _muon_columns(batch, truth, hall)


def _muon_columns(batch: EventBatch, truth: pd.DataFrame, hall: Hall) -> dict[str, Array]:
    """Return the true muon's direction, impact parameter and energy, and its distance from any RPC's hit."""
    point, towards = points_and_directions(truth, hall.tank)
    x, y, z = towards.T
    rpc_m = batch.rpc.single()
    at_rpc = point + towards * ((rpc_m[:, 2] - point[:, 2]) / z)[:, None]
    rpc_miss_m = np.linalg.norm(rpc_m - at_rpc, axis=1)
    of_rpc = {"one_rpc_hit": batch.rpc.counts == 1, "rpc_miss_m": np.where(rpc_miss_m < _STRAY_M, rpc_miss_m, np.nan)}
    return {
        "from_x": x,
        "from_y": y,
        "from_z": z,
        "from_z_spread": z,
        "off_centre_m": np.linalg.norm(point - hall.tank.centre_m, axis=1),
        "energy_gev": truth["energy_gev"].to_numpy(),
    } | (of_rpc if hall.has_rpc else {})
