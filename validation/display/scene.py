"""Compute what the display draws for one event: the Cherenkov light paths, the time residuals and the crossings.

Direct light reaches the PMT at p from the emission point q on the track. A hit's time residual r is drawn as a length
along that path, from q to the point

    e = q + r v (q - p) / |q - p|,

where v is the speed of light in the medium. A track's crossings are its intersections with the pool's planes, found by
clipping the line to a convex prism, and with the vessels' cylinders, found as the roots of a quadratic.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.events import Event, EventBatch
from recon.geometry.light_path import cherenkov_cone
from recon.hall import FIRST_AD, Hall, Vessel, Zone
from recon.hall.tank import PLANE_NORMAL
from recon.hits import corrected_times_ns, first_hits
from recon.offsets import Offsets
from recon.residuals import time_residuals
from recon.settings import ReconSettings
from validation.measure.lines import plane_distances, points_and_directions

# A detector with no hit on the track counts its time from its first hit of at least this charge.
_ZERO_TIME_PE = 1.0


class Crossing(NamedTuple):
    """A point where a track passes through a surface, with that surface's normal and name."""

    point_m: Array
    normal: Array
    label: str


@dataclass(frozen=True)
class Scene:
    """The hits, light paths and tracks of one event, ready to be drawn.

    ``time_ns`` counts from each detector's first hit on the track. ``emission_m`` and ``timed_m`` are the points q and
    e of the hits marked ``used``. ``track`` is the event's first row of tracks whatever its status, and ``found`` has
    the rows whose status is ok.
    """

    hall: Hall
    event: Event
    rows: Array
    time_ns: Array
    used: Array
    emission_m: Array
    timed_m: Array
    residual_ns: Array
    track: dict[str, Any]
    found: pd.DataFrame
    truth: pd.DataFrame


def build_scene(
    event: Event, hall: Hall, offsets: Offsets, tracks: pd.DataFrame, truth: pd.DataFrame, settings: ReconSettings
) -> Scene:
    """Compute an event's scene from its rows of ``tracks``, and from its true muons in ``truth``, if any."""
    settings = hall.completed(settings)
    finite = np.isfinite(event.hit_charge_pe) & np.isfinite(event.hit_time_ns)
    batch = EventBatch.from_events([event])
    batch = first_hits(batch.with_hits(np.array([0, finite.sum()]), finite), hall)
    track = tracks.iloc[0].to_dict()
    found = tracks[tracks["status"] == "ok"]
    rows = hall.pmts.rows(batch.hit_pmt)
    detector = hall.pmts.detector[rows]
    of_tracks = [_hits_on_track(batch, tracks[i : i + 1], hall, offsets, settings) for i in range(max(len(found), 1))]
    # A hit in the Use Sets of several tracks goes to the one with the smallest time residual.
    owner = np.argmin([np.where(is_used, abs(residual_ns), np.inf) for _, residual_ns, is_used in of_tracks], axis=0)
    paths, residual_ns, used = (
        np.array(values)[owner, np.arange(len(rows))] for values in zip(*of_tracks, strict=True)
    )

    time_ns = corrected_times_ns(batch, hall, offsets, settings.time_walk)
    for in_detector in (detector == code for code in np.unique(detector)):
        for candidates in (in_detector & used, in_detector & (batch.hit_charge_pe >= _ZERO_TIME_PE), in_detector):
            if np.isfinite(time_ns[candidates]).any():
                time_ns[in_detector] -= np.nanmin(time_ns[candidates])
                break
    position_m = hall.pmts.position_m[rows][used]
    emission_m = paths["q_m"][used]
    indices = settings.lms.refractive_index, settings.switches.ad_refractive_index
    speed = np.where(detector[used] < FIRST_AD, *(cherenkov_cone(index).m_per_ns for index in indices))
    path_ratio = residual_ns[used] * speed / np.maximum(paths["d_qp_m"][used], 1e-9)
    timed_m = emission_m + path_ratio[:, None] * (emission_m - position_m)
    return Scene(
        hall, batch[0], rows, time_ns, used, emission_m, timed_m, residual_ns[used], track, found, truth.dropna()
    )


def _hits_on_track(
    batch: EventBatch, track: pd.DataFrame, hall: Hall, offsets: Offsets, settings: ReconSettings
) -> tuple[Array, Array, Array]:
    """Return each hit's PATH record and time residual for one track, and whether it is in that track's Use Set."""
    listed = track["used_pmts"].iloc[0] if "used_pmts" in track else None
    in_use_set = np.isin(batch.hit_pmt, np.asarray(listed)) if isinstance(listed, list | np.ndarray) else None
    paths, residual_ns, _ = time_residuals(batch, track, hall, offsets, in_use_set=in_use_set, settings=settings)
    if in_use_set is None:
        # A tracker without a Use Set: show the hits that would be in one.
        lms = settings.lms
        in_use_set = abs(residual_ns) * cherenkov_cone(lms.refractive_index).m_per_ns < lms.final_residual_tolerance_m
        in_use_set &= (paths["obstruction_m"] <= 0) & (paths["facing"] <= 0)
        in_use_set &= hall.pmts.in_pool[hall.pmts.rows(batch.hit_pmt)] & (batch.hit_charge_pe > lms.min_hit_charge_pe)
    return paths, residual_ns, in_use_set & np.isfinite(residual_ns)


def surface_crossings(scene: Scene) -> list[Crossing]:
    """Return the points where the tracks meet the top, the walls, the floors and the vessels."""
    tank = scene.hall.tank
    crossings: list[Crossing] = []
    for point, towards in zip(*points_and_directions(scene.found, tank), strict=True):
        of_zones = [each for zone in tank.zones for each in _zone_crossings(point, towards, zone)]
        # The zones share their top.
        crossings += {tuple(each.point_m.round(6)): each for each in reversed(of_zones)}.values()
        crossings += [each for vessel in tank.vessels for each in _vessel_crossings(point, towards, vessel)]
    return crossings


def _zone_crossings(point: Array, towards: Array, zone: Zone) -> Iterator[Crossing]:
    walls = len(zone.corners_m)
    # The paper numbers a pool's floor after its walls.
    labels = [f"{face + 1}{zone.name.lower()}" for face in range(walls + 1)]
    if zone.radius_m:
        labels = [f"{zone.name} wall"] * walls + [f"{zone.name} floor"]
    entries, exits = plane_distances(zone, point, towards)
    ends = (entries.argmax(), entries.max()), (exits.argmin(), exits.min())
    for face, distance in ends if entries.max() < exits.min() else ():
        yield Crossing(point + distance * towards, zone.planes()[face, PLANE_NORMAL], [*labels, "top"][face])


def _vessel_crossings(point: Array, towards: Array, vessel: Vessel) -> Iterator[Crossing]:
    horizontal = towards[:2]
    apart = point[:2] - vessel.centre_m
    for distance in np.roots([horizontal @ horizontal, 2 * horizontal @ apart, apart @ apart - vessel.radius_m**2]):
        place = point + distance.real * towards
        if distance.imag == 0 and vessel.bottom_m < place[2] < vessel.top_m:
            yield Crossing(place, np.r_[(place[:2] - vessel.centre_m) / vessel.radius_m, 0], vessel.name)
    for z_m, end in ((vessel.top_m, "top"), (vessel.bottom_m, "bottom")):
        place = point + towards * (z_m - point[2]) / towards[2]
        if np.linalg.norm(place[:2] - vessel.centre_m) < vessel.radius_m:
            yield Crossing(place, np.array([0.0, 0, 1]), vessel.name + (end[0] if vessel.is_ad else f" {end}"))
