"""The tracker ``likelihood``: settings in, a table of tracks out."""

import functools
import math
import threading
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.base.errors import InputError, warn
from recon.events import EventBatch, Points
from recon.hall import Hall
from recon.hits import Hits, prepare_hits
from recon.likelihood.ad_light import ad_setup
from recon.likelihood.bank import Bank, build_bank
from recon.likelihood.fit import FIT, Setup
from recon.likelihood.hypotheses import as_one_fit, is_clearly_upward, two_muons, upward_muon
from recon.likelihood.model import LightModel, pool_shape, zone_views
from recon.likelihood.model_file import ModelFile
from recon.likelihood.reading import slots_of
from recon.likelihood.rpc_choice import best_fits
from recon.likelihood.suitability import warn_if_unsuited
from recon.likelihood.table import track_table
from recon.likelihood.uncertainty import direction_errors_deg
from recon.offsets import Offsets
from recon.settings import LikelihoodSettings, LmsSettings, ReconSettings

_MOST_TRACKS = 2
# Where an upward muon gains this much, but is not certain, the downward track is not certain either.
_DOUBTING_GAIN = 5.0

_building = threading.Lock()


@functools.lru_cache(maxsize=3)
def _model_and_bank(hall: Hall, model_file: ModelFile, upward: bool) -> tuple[LightModel, Bank]:
    model = model_file.model(pool_shape(hall), upward=upward)
    return model, build_bank(hall, model)


def setup_of(
    hall: Hall, model: LightModel, bank: Bank, settings: LikelihoodSettings, ad_index: float | None = None
) -> Setup:
    """It holds scratch space, so each thread needs its own. Without their refractive index, the ADs take no part."""
    return Setup(
        pool=hall.pool,
        blurred=zone_views(hall, model, sharp=False),
        sharp=zone_views(hall, model, sharp=True),
        bank=bank,
        slots=slots_of(hall),
        ads=ad_setup(hall, ad_index),
        min_hits=settings.min_hits,
        starts=settings.starts,
        rpc_resolution_m=settings.rpc_resolution_m,
        log_light_scale=math.log(settings.light_scale),
    )


class _Choice(NamedTuple):
    """Each event's likeliest muons (events, 2) as FIT records, the second as zeros if it has one, and their errors.

    ``gains`` has a column for each hypothesis that was set against one downward muon.
    """

    muons: Array
    error_deg: Array
    is_sense_uncertain: Array
    gains: dict[str, Array]


@dataclass(frozen=True)
class LikelihoodTracker:
    """Fits muons to the pool's charges and times, and to those RPC hits that agree with them."""

    settings: ReconSettings = field(default_factory=ReconSettings)
    _model_file: ModelFile = field(init=False, repr=False)
    thread_safe: ClassVar[bool] = True

    def __post_init__(self) -> None:
        switches = self.settings.lms
        if switches.zones != LmsSettings().zones:
            raise InputError("lms.zones is set, but the likelihood tracker has no such switch; use --tracker lms")
        if switches.max_tracks > _MOST_TRACKS:
            warn(f"max_tracks is {switches.max_tracks}, but the likelihood tracker finds {_MOST_TRACKS} tracks at most")
        object.__setattr__(self, "_model_file", ModelFile.of(self.settings.likelihood))
        if switches.upward:
            self._model_file.require_upward()

    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
        switches = self.settings.lms
        hits = prepare_hits(events, hall, offsets, self.settings.time_walk)
        rpc = events.rpc.finite()
        choice = self._choice(hits, rpc, hall)
        status = _statuses(choice, rpc.counts > 0, self.settings.likelihood)
        has_second = choice.muons["fitted"][:, 1] & (status == "ok")
        event, track_index = np.nonzero(np.column_stack([np.ones(len(events), bool), has_second]))
        fits = choice.muons[event, track_index]
        table = track_table(events.event_id[event], status[event], fits, hits.origin_ns[event], choice.error_deg[event])
        if switches.max_tracks > 1:
            table["track_index"] = track_index
        if switches.use_ads:
            table["ads_used"] = np.where(status[event] == "ok", fits["ad_count"], 0)
        return table.assign(**{name: gain[event] for name, gain in choice.gains.items()})

    def _setup(self, hall: Hall, *, upward: bool) -> tuple[Setup, Array]:
        """With the weights of the direction error's terms."""
        switches = self.settings.lms
        with _building:
            model, bank = _model_and_bank(hall, self._model_file, upward)
        ad_index = switches.ad_refractive_index if switches.use_ads else None
        return setup_of(hall, model, bank, self.settings.likelihood, ad_index), model.error_weights

    def _choice(self, hits: Hits, rpc: Points, hall: Hall) -> _Choice:
        """A hypothesis wins by how far its gain exceeds the least that it needs."""
        settings = self.settings.likelihood
        setup, error_weights = self._setup(hall, upward=False)
        lone = best_fits(hits, rpc, setup, error_weights)
        muons = np.column_stack([lone, np.zeros(len(lone), FIT)]).view(FIT)
        gains = {}
        best_margin = np.zeros(len(lone))
        is_sense_uncertain = np.zeros(len(lone), bool)
        if self.settings.lms.max_tracks > 1:
            gains["pair_gain"], pair = two_muons(hits, rpc, lone, setup)
            best_margin = np.fmax(gains["pair_gain"] - settings.min_pair_gain, 0)
            muons[best_margin > 0] = pair[best_margin > 0]
        if self.settings.lms.upward:
            gains["upward_gain"], rising = upward_muon(hits, rpc, lone, *self._setup(hall, upward=True))
            lead = gains["upward_gain"] - best_margin
            wins = (lead > settings.min_upward_gain) & is_clearly_upward(rising[:, 0], error_weights)
            muons[wins] = 0
            muons[wins, 0] = rising[wins, 0]
            is_sense_uncertain = ~wins & (lead > _DOUBTING_GAIN) & ~muons["fitted"][:, 1]

        fits = np.where(muons["fitted"][:, 1], as_one_fit(muons), muons[:, 0])
        warn_if_unsuited(fits, settings)
        error_deg = direction_errors_deg(fits, error_weights)
        error_deg *= np.where(fits["rpc_used"], settings.error_scale_with_rpc, settings.error_scale_without_rpc)
        return _Choice(muons, error_deg, is_sense_uncertain, gains)


def _statuses(choice: _Choice, has_rpc: Array, settings: LikelihoodSettings) -> Array:
    """An event whose hit is set aside keeps the tighter cut: the hit may be right, and the muon's light odd."""
    fits = choice.muons[:, 0]
    most_error_deg = np.where(has_rpc, settings.max_direction_error_with_rpc_deg, settings.max_direction_error_deg)
    reasons = {
        "too_few_hits": ~fits["fitted"],
        "degenerate_fit": ~np.isfinite(choice.error_deg + fits["cost"]),
        "uncertain_direction": choice.error_deg > most_error_deg,
        "uncertain_sense": choice.is_sense_uncertain,
    }
    return np.select(list(reasons.values()), list(reasons), "ok")
