"""Run the paper's least-squares ("least mean squares") trackers ``lms`` and ``charge``, and tabulate their tracks."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array, owners_of
from recon.base.errors import InputError
from recon.base.simd import aligned_records
from recon.events import EventBatch
from recon.geometry.directions import angles_deg
from recon.geometry.light_path import cherenkov_cone
from recon.geometry.solids import solids_of
from recon.hall import FIRST_AD, IWS, OWS, Hall
from recon.hall.halls import zones_of
from recon.hits import Hits, pmt_records, prepare_hits
from recon.lms.search import find_tracks
from recon.lms.state import CANDIDATES, ENDINGS, OK, REASONS, TRACK, Rules, Tolerances
from recon.offsets import Offsets
from recon.settings import LmsSettings, ReconSettings
from recon.tracks import PARAMETERS, pmt_lists, t0_column

_NOT_SEARCHED = -1
_CHOSEN_ZONES = {"inner": [IWS], "iws": [IWS], "outer": [OWS], "ows": [OWS], "both": [IWS, OWS]}


class LmsResult(NamedTuple):
    """The tracks that were found, as (events, max_tracks) of TRACK, and the index of each hit's track, or -1."""

    tracks: Array
    owner: Array


def tracked_zones(settings: LmsSettings, hall: Hall) -> list[int]:
    """Return the zones whose hits are used. Raises InputError if the settings ask for one that the hall lacks."""
    zones = _CHOSEN_ZONES.get(settings.zones, list(zones_of(hall)))
    if zones[-1] not in zones_of(hall):
        raise InputError(f"lms.zones is {settings.zones!r}, but {hall.name} has only one zone; leave that setting out")
    return zones


def rules_from(settings: LmsSettings, hall: Hall, use_times: bool) -> Rules:
    s = settings
    final = Tolerances(s.final_residual_tolerance_m, s.final_obstacle_tolerance_m, s.final_facing_tolerance)
    initial = Tolerances(s.initial_residual_tolerance_m, s.initial_obstacle_tolerance_m, s.initial_facing_tolerance)
    return Rules(
        solids=solids_of(hall.tank),
        water=cherenkov_cone(s.refractive_index),
        scintillator=cherenkov_cone(s.ad_refractive_index),
        use_times=use_times,
        use_iws=IWS in tracked_zones(s, hall),
        use_ows=OWS in tracked_zones(s, hall),
        require_both_zones=s.zones == "both",
        initial=initial if use_times else initial._replace(residual_m=final.residual_m),
        final=final,
        **{name: value for name, value in s if name in Rules._fields},
    )


def run_lms(hits: Hits, hall: Hall, settings: LmsSettings, use_times: bool) -> LmsResult:
    tracks = np.zeros((len(hits.origin_ns), settings.max_tracks), TRACK)
    tracks["reason"] = _NOT_SEARCHED
    for name in ("x0", "y0", "x_slope", "y_slope", "sense", "t0", "chi2", "beta"):
        tracks[name] = np.nan
    owner = np.full(len(hits.row), -1, np.int64)
    rules = rules_from(settings, hall, use_times)
    find_tracks(hits, pmt_records(hall), hall.pmts.live, rules, aligned_records((1,), CANDIDATES), tracks, owner)
    return LmsResult(tracks, owner)


def _parameters(tracks: Array) -> dict[str, Array]:
    upwards = np.column_stack([tracks["x_slope"], tracks["y_slope"], np.ones(len(tracks))])
    values = tracks["x0"], tracks["y0"], *angles_deg(upwards * tracks["sense"][:, None])
    return dict(zip(PARAMETERS, values, strict=True))


def tracks_table(tracks: Array) -> pd.DataFrame:
    """Return x0_m, y0_m, theta_deg and phi_deg of TRACK records."""
    return pd.DataFrame(_parameters(tracks))


@dataclass(frozen=True)
class LmsTracker:
    """The paper's tracker. It uses the RPC in events that have exactly one RPC hit."""

    settings: ReconSettings = field(default_factory=ReconSettings)
    use_times: ClassVar[bool] = True
    thread_safe: ClassVar[bool] = True

    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
        completed = hall.completed(self.settings)
        settings = completed.lms
        hits = prepare_hits(events, hall, offsets, completed.time_walk)
        found, owner = run_lms(hits, hall, settings, self.use_times)
        has_row = (found["reason"] == OK) | (np.arange(settings.max_tracks) == 0)
        event, track_index = np.nonzero(has_row)
        tracks = found[has_row]
        used = owner >= 0
        row_of_hit = np.searchsorted(event, owners_of(hits.start)[used]) + owner[used]
        detectors = {d: name for d, name in hall.detector_names.items() if d < FIRST_AD or settings.use_ads}
        return pd.DataFrame(
            {
                "event_id": events.event_id[event],
                "status": np.array(REASONS, dtype=object)[tracks["reason"]],
                **_parameters(tracks),
                **({"track_index": track_index} if settings.max_tracks > 1 else {}),
                **{t0_column(name): tracks["t0"][:, d] + hits.origin_ns[event] for d, name in detectors.items()},
                "chi2_per_dof": tracks["chi2"],
                "beta": tracks["beta"],
                "hits_used": tracks["hits_used"],
                "iterations": tracks["iterations"],
                "ending": np.array(ENDINGS, dtype=object)[tracks["ending"]],
                "rpc_used": (tracks["reason"] == OK) & (track_index == 0) & (events.rpc.counts[event] == 1),
                "used_pmts": pmt_lists(row_of_hit, hall.pmts.pmt[hits.row[used]], len(tracks)),
            }
        )


class ChargeTracker(LmsTracker):
    """The paper's charge-only method. Times serve only for T0 and beta, afterwards."""

    use_times = False
