"""Compute the path of the direct Cherenkov light from a track to a PMT, and the time residual of its hit (Eq. 3.8).

    delta t = t - t_0p - T0

t is the hit's corrected time. t_0p is the time from the muon's passage through z = 0 to the light's arrival at the PMT.
T0 is the charge-weighted mean of t - t_0p over chosen hits of one detector in one event (Eq. 3.9).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array, Record, owners_of, plain, record_type
from recon.base.errors import InputError
from recon.base.jit import entry_kernel, lean_kernel
from recon.base.simd import aligned_records, column_record_type
from recon.events import EventBatch
from recon.geometry.light_path import Cone, cherenkov_cone, emission_point, facing_cosine, light_path, line_from_slopes
from recon.geometry.obstacles import PATH_COLUMNS, measure_obstructions, set_emission_point, set_pmt
from recon.geometry.solids import solids_of
from recon.geometry.t0 import t0_by_group
from recon.hall import DETECTORS, FIRST_AD, Hall
from recon.hall.pmts import MOST_PMTS
from recon.hits import corrected_times_ns, pmt_records, pmt_rows
from recon.offsets import Offsets
from recon.settings import ReconSettings
from recon.tracks import PARAMETERS

_LINE = record_type(x0=float, y0=float, x_slope=float, y_slope=float, sense=float)
# The direct light's path from a track to a PMT, in the symbols of section 3.
PATH = record_type(d_cp_m=float, d_qp_m=float, t_0p_ns=float, q_m=(float, 3), facing=float, obstruction_m=float)
_PACKED_PATHS = column_record_type(**PATH_COLUMNS)


class Residuals(NamedTuple):
    """The hits' time residuals with respect to their events' tracks.

    Attributes:
        paths: (hits,) records of PATH.
        residual_ns: (hits,) delta t of Eq. 3.8, in ns.
        t0_ns: (events, detectors) T0 in ns, NaN for a detector without a hit to set it.
    """

    paths: Array
    residual_ns: Array
    t0_ns: Array


def light_paths(tracks: pd.DataFrame, track_of: Array, row_of: Array, hall: Hall, settings: ReconSettings) -> Array:
    """Return a PATH record for each pair of ``track_of``, a row of ``tracks``, and ``row_of``, one of the PMT table."""
    if len(track_of) and track_of.max() >= len(tracks):
        raise IndexError(f"track {track_of.max()} is asked for, of {len(tracks)}")
    x0, y0, theta_deg, phi_deg = tracks[PARAMETERS].to_numpy(float).T
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    lines = np.zeros(len(tracks), _LINE)
    lines["x0"], lines["y0"] = x0, y0
    lines["x_slope"], lines["y_slope"] = np.tan(theta) * np.cos(phi), np.tan(theta) * np.sin(phi)
    lines["sense"] = np.sign(np.cos(theta))
    water = cherenkov_cone(settings.lms.refractive_index)
    scintillator = cherenkov_cone(settings.switches.ad_refractive_index)
    paths = np.zeros(len(track_of), PATH)
    # Indexing would copy the records field by field, which takes longer than the kernel.
    pmts = pmt_records(hall).take(row_of)
    _fill_paths(lines, plain(track_of, np.int64), pmts, water, scintillator, paths)
    _fill_obstructions(solids_of(hall.tank), pmts, aligned_records((1,), _PACKED_PATHS)[0], paths)
    return paths


@entry_kernel
def _fill_paths(lines: Array, track_of: Array, pmts: Array, water: Cone, scintillator: Cone, paths: Array) -> None:
    for index, out in enumerate(paths):
        track = lines[track_of[index]]
        line = line_from_slopes(track.x0, track.y0, track.x_slope, track.y_slope, track.sense)
        pmt = pmts[index]
        p = pmt.x, pmt.y, pmt.z
        path = light_path(line, p, scintillator if pmt.detector >= FIRST_AD else water)
        q = emission_point(line, path.d_0q)
        out.d_cp_m = path.d_cp
        out.d_qp_m = path.d_qp
        out.t_0p_ns = path.t_0p
        out.q_m[0], out.q_m[1], out.q_m[2] = q
        out.facing = facing_cosine(p, q, path.d_qp, (pmt.nx, pmt.ny, pmt.nz))


@entry_kernel
def _fill_obstructions(solids: Record, pmts: Array, packed: Record, paths: Array) -> None:
    """Complete the PATH records, each run of PMTs of one detector at once."""
    begin = 0
    for end in range(1, len(paths) + 1):
        if end == len(paths) or pmts[end].detector != pmts[begin].detector or end - begin == MOST_PMTS:
            _fill_run(solids, pmts[begin:end], packed, paths[begin:end])
            begin = end


@lean_kernel
def _fill_run(solids: Record, pmts: Array, packed: Record, paths: Array) -> None:
    for i, path in enumerate(paths):
        set_emission_point(packed, i, (path.q_m[0], path.q_m[1], path.q_m[2]))
        set_pmt(packed, i, (pmts[i].x, pmts[i].y, pmts[i].z))
    measure_obstructions(solids, pmts[0].detector, 0.0, packed, np.uint32(len(paths)))  # type: ignore[arg-type]
    for i, path in enumerate(paths):
        path.obstruction_m = packed.depth_m[i] + 0.0 if np.isfinite(path.t_0p_ns) else np.nan


def time_residuals(
    events: EventBatch,
    tracks: pd.DataFrame,
    hall: Hall,
    offsets: Offsets,
    *,
    in_use_set: Array | None = None,
    settings: ReconSettings | None = None,
) -> Residuals:
    """Compute each hit's time residual with respect to the direct light of its event's track (section 3).

    Args:
        events: The recorded events.
        tracks: One row for each event, in order, with x0_m, y0_m, theta_deg and phi_deg.
        hall: The hall that the events were taken in.
        offsets: The time offsets of its PMT table.
        in_use_set: (hits,) marks the hits that set T0, by Eq. 3.9. By default they are those above the charge
            threshold that face the direct light unobstructed.
        settings: By default those of the hall's description, or else the paper's.

    Returns:
        ``paths``, a record for each hit with d_cp_m, d_qp_m, t_0p_ns, q_m, facing and obstruction_m; ``residual_ns``,
        each hit's delta t in ns; and ``t0_ns``, (events, detectors) in ns. What cannot be known is NaN.

    Raises:
        InputError: The tracks are not one for each event, a hit's PMT is not in the table, or the offsets belong to
            another table.
    """
    settings = hall.completed(settings or ReconSettings())
    if len(tracks) != len(events):
        raise InputError(f"{len(tracks)} tracks for {len(events)} events; give one row for each event, in order")
    event = owners_of(events.hit_start)
    rows = pmt_rows(events, hall)
    paths = light_paths(tracks, event, rows, hall, settings)
    delay_ns = corrected_times_ns(events, hall, offsets, settings.time_walk) - paths["t_0p_ns"]
    if in_use_set is None:
        lit = (paths["obstruction_m"] <= 0) & (paths["facing"] <= settings.lms.final_facing_tolerance)
        in_use_set = lit & (events.hit_charge_pe > settings.lms.min_hit_charge_pe)
    used = in_use_set & np.isfinite(delay_ns)
    group = event * len(DETECTORS) + hall.pmts.detector[rows]
    weight = events.hit_charge_pe[used] ** settings.lms.charge_weight_power
    t0_ns = t0_by_group(group[used], delay_ns[used], weight, len(events) * len(DETECTORS))
    return Residuals(paths, delay_ns - t0_ns[group], t0_ns.reshape(-1, len(DETECTORS)))
