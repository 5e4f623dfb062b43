"""Run the tracker ``likelihood``, a maximum-likelihood fit to every PMT's charge and time, and apply its cuts."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.blas import one_blas_thread
from recon.base.errors import InputError, warn
from recon.base.tallies import hand_in
from recon.events import EventBatch
from recon.hall import Hall
from recon.hits import prepare_hits
from recon.likelihood.hypotheses.muon_choice import Choice, likeliest_muons
from recon.likelihood.hypotheses.setups import Setups
from recon.likelihood.light_model.model_file import ModelFile
from recon.likelihood.suitability import Suitability
from recon.likelihood.table import track_table
from recon.likelihood.uncertainty import direction_errors_deg
from recon.offsets import Offsets
from recon.settings import LikelihoodSettings, LmsSettings, ReconSettings

_MOST_TRACKS = 2


@dataclass(frozen=True)
class LikelihoodTracker:
    """The tracker that fits muons to the pool's charges and times, and to those RPC hits that agree with them."""

    settings: ReconSettings = field(default_factory=ReconSettings)
    _model_file: ModelFile = field(init=False, repr=False)
    thread_safe: ClassVar[bool] = True
    # Other trackers see an RPC hit only in the events that have exactly one.
    chooses_rpc_hit: ClassVar[bool] = True

    def __post_init__(self) -> None:
        switches = self.settings.switches
        if self.settings.lms.zones != LmsSettings().zones:
            raise InputError("lms.zones is set, but the likelihood tracker has no such switch; use --tracker lms")
        if switches.max_tracks > _MOST_TRACKS:
            warn(f"max_tracks is {switches.max_tracks}, but the likelihood tracker finds {_MOST_TRACKS} tracks at most")
        object.__setattr__(self, "_model_file", ModelFile.of(self.settings.likelihood))
        if switches.upward:
            self._model_file.require_upward()

    @one_blas_thread()
    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
        completed = hall.completed(self.settings)
        switches, settings = completed.switches, completed.likelihood
        hits = prepare_hits(events, hall, offsets, completed.time_walk)
        rpc = events.rpc.finite()
        setups = Setups(hall, self._model_file, completed)
        choice = likeliest_muons(hits, rpc, setups)
        joint = choice.joint_fits()
        hand_in(Suitability.of(joint, settings))
        error_deg = direction_errors_deg(joint, setups.error_weights)
        error_deg *= np.where(joint["rpc_used"], settings.error_scale_with_rpc, settings.error_scale_without_rpc)
        status = _statuses(choice, error_deg, rpc.counts > 0, settings)

        event, track_index = np.nonzero(
            np.column_stack([np.ones(len(events), bool), choice.is_pair & (status == "ok")])
        )
        fits = choice.muons[event, track_index]
        table = track_table(hall, events.event_id[event], status[event], fits, hits.origin_ns[event], error_deg[event])
        if switches.max_tracks > 1:
            table["track_index"] = track_index
        if switches.use_ads:
            table["ads_used"] = np.where(status[event] == "ok", fits["ad_count"], 0)
        return table.assign(**{name: gain[event] for name, gain in choice.gains.items()})


def _statuses(choice: Choice, error_deg: Array, has_rpc: Array, settings: LikelihoodSettings) -> Array:
    """Return each event's status.

    An event whose RPC hit is set aside keeps the tighter cut, since the hit may be right and the muon's light odd.
    """
    fits = choice.muons[:, 0]
    most_error_deg = np.where(has_rpc, settings.max_direction_error_with_rpc_deg, settings.max_direction_error_deg)
    reasons = {
        "too_few_hits": ~fits["fitted"],
        "degenerate_fit": ~np.isfinite(error_deg + fits["cost"]),
        "uncertain_direction": error_deg > most_error_deg,
        "uncertain_sense": choice.is_sense_uncertain,
    }
    return np.select(list(reasons.values()), list(reasons), "ok")
