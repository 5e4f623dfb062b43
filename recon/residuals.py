"""The direct light's geometry and time residuals of hits, for given tracks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from muonpool_base.arrays import Array, owners_of, plain, record_type
from muonpool_base.jit import entry_kernel
from recon.events import EventBatch
from recon.hall import DETECTORS, FIRST_AD, Hall, Pool
from recon.hits import corrected_times_ns, pmt_records, pmt_rows
from recon.light_path import Cone, cherenkov_cone, emission_point, facing_cosine, light_path, line_from_slopes
from recon.obstacles import obstruction
from recon.offsets import Offsets
from recon.settings import ReconSettings
from recon.tracks import PARAMETERS

PATH = record_type(d_cp_m=float, d_qp_m=float, t_0p_ns=float, q_m=(float, 3), facing=float, obstruction_m=float)


class Residuals(NamedTuple):
    """For each hit its PATH and delta t (Eq. 3.8); for each event and detector T0, NaN without a hit to set it."""

    paths: Array
    residual_ns: Array
    t0_ns: Array


def light_paths(tracks: pd.DataFrame, track_of: Array, row_of: Array, hall: Hall, settings: ReconSettings) -> Array:
    """A PATH for each pair of a row of ``tracks`` and a row of the PMT table."""
    x0, y0, theta_deg, phi_deg = tracks[PARAMETERS].to_numpy(float).T
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    lines = np.column_stack([x0, y0, np.tan(theta) * np.cos(phi), np.tan(theta) * np.sin(phi), np.sign(np.cos(theta))])
    cones = cherenkov_cone(settings.lms.refractive_index), cherenkov_cone(settings.lms.ad_refractive_index)
    paths = np.zeros(len(track_of), PATH)
    _trace(plain(lines, float), plain(track_of, np.int64), pmt_records(hall)[row_of], hall.pool, cones, paths)
    return paths


@entry_kernel
def _trace(lines: Array, track_of: Array, pmts: Array, pool: Pool, cones: tuple[Cone, Cone], paths: Array) -> None:
    for index, out in enumerate(paths):
        values, pmt = lines[track_of[index]], pmts[index]
        line, p = line_from_slopes(values[0], values[1], values[2], values[3], values[4]), (pmt.x, pmt.y, pmt.z)
        path = light_path(line, p, cones[1] if pmt.detector >= FIRST_AD else cones[0])
        q = emission_point(line, path.d_0q)
        out.d_cp_m, out.d_qp_m, out.t_0p_ns = path.d_cp, path.d_qp, path.t_0p
        out.q_m[0], out.q_m[1], out.q_m[2] = q
        out.facing = facing_cosine(p, q, path.d_qp, (pmt.nx, pmt.ny, pmt.nz))
        out.obstruction_m = obstruction(pool, pmt.detector, q, p) if np.isfinite(path.t_0p) else np.nan


def time_residuals(
    events: EventBatch,
    tracks: pd.DataFrame,
    hall: Hall,
    offsets: Offsets,
    *,
    in_use_set: Array | None = None,
    settings: ReconSettings | None = None,
) -> Residuals:
    """The residuals under one track for each event, with T0 from Eq. 3.9.

    T0 comes from the hits marked ``in_use_set``; by default from those above the charge threshold that face the
    direct light unobstructed.
    """
    settings = settings or ReconSettings()
    event, rows = owners_of(events.hit_start), pmt_rows(events, hall)
    paths = light_paths(tracks, event, rows, hall, settings)
    delay_ns = corrected_times_ns(events, hall, offsets, settings.time_walk) - paths["t_0p_ns"]
    if in_use_set is None:
        lit = (paths["obstruction_m"] <= 0) & (paths["facing"] <= settings.lms.final_facing_tolerance)
        in_use_set = lit & (events.hit_charge_pe > settings.lms.min_hit_charge_pe)
    used = in_use_set & np.isfinite(delay_ns)
    group, groups = event * len(DETECTORS) + hall.pmts.detector[rows], len(events) * len(DETECTORS)
    weight = events.hit_charge_pe[used] ** settings.lms.charge_weight_power
    with np.errstate(invalid="ignore"):
        t0_ns = np.bincount(group[used], weight * delay_ns[used], groups) / np.bincount(group[used], weight, groups)
    return Residuals(paths, delay_ns - t0_ns[group], t0_ns.reshape(-1, len(DETECTORS)))
