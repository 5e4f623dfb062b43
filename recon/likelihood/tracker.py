"""The tracker ``likelihood``: settings in, a table of tracks out."""

import functools
import math
import threading
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa

from muonpool_base.arrays import Array
from muonpool_base.errors import InputError
from recon.directions import angles_deg
from recon.events import EventBatch
from recon.hall import DETECTORS, Hall
from recon.hits import Hits, prepare_hits
from recon.light_path import LIGHT_M_PER_NS
from recon.likelihood.fit import FIT, Setup, fit_events
from recon.likelihood.model import ZONES, LightModel, live_rows, pool_shape, shipped_model, zone_views
from recon.likelihood.search import Bank, build_bank
from recon.likelihood.uncertainty import direction_errors_deg, track_covariances
from recon.offsets import Offsets
from recon.settings import LikelihoodSettings, LmsSettings, ReconSettings
from recon.tracks import PARAMETERS, t0_column

_building = threading.Lock()


@functools.lru_cache(maxsize=2)
def _shipped_bank(hall: Hall) -> Bank:
    return build_bank(hall, shipped_model(pool_shape(hall)))


def run_fits(hits: Hits, hall: Hall, model: LightModel, bank: Bank, settings: LikelihoodSettings) -> Array:
    """A FIT record for each event."""
    rows = np.concatenate([live_rows(hall, zone) for zone in ZONES])
    slot = np.full(len(hall.pmts), -1)
    slot[rows] = np.arange(len(rows))
    limits = settings.min_hits, settings.starts, settings.rpc_resolution_m, math.log(settings.light_scale)
    views = zone_views(hall, model, sharp=False), zone_views(hall, model, sharp=True)
    fits = np.zeros(len(hits.origin_ns), FIT)
    fit_events(hits, Setup(hall.pool, views[0], views[1], bank, slot, *limits), fits)
    return fits


@dataclass(frozen=True)
class LikelihoodTracker:
    """Fits one downward muon to the pool's charges and times, and to the RPC hit if there is exactly one."""

    settings: ReconSettings = field(default_factory=ReconSettings)
    thread_safe: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("use_ads", "upward", "max_tracks", "zones"):
            if getattr(self.settings.lms, name) != LmsSettings.model_fields[name].default:
                raise InputError(f"lms.{name} is set, but the likelihood tracker has no such switch; use --tracker lms")

    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
        settings, model = self.settings.likelihood, shipped_model(pool_shape(hall))
        with _building:
            bank = _shipped_bank(hall)
        hits = prepare_hits(events, hall, offsets, self.settings.time_walk)
        fits, has_rpc = run_fits(hits, hall, model, bank, settings), events.rpc.counts == 1
        with np.errstate(divide="ignore", invalid="ignore"):
            to_surface_m = -fits["point"][:, 2] / fits["travel"][:, 2]
            crossing_m = fits["point"] + to_surface_m[:, None] * fits["travel"]
            error_deg = direction_errors_deg(fits, model.error_weights)
            error_deg *= np.where(has_rpc, settings.error_scale_with_rpc, settings.error_scale_without_rpc)
            covariance = track_covariances(fits, error_deg)
        most_error_deg = np.where(has_rpc, settings.max_direction_error_with_rpc_deg, settings.max_direction_error_deg)
        reasons = {
            "too_few_hits": ~fits["fitted"],
            "degenerate_fit": ~np.isfinite(error_deg + fits["cost"]),
            "uncertain_direction": error_deg > most_error_deg,
        }
        status = np.select(list(reasons.values()), list(reasons), "ok")
        t0_ns = fits["t0_ns"] + (hits.origin_ns + to_surface_m / LIGHT_M_PER_NS)[:, None]
        numbers = dict(zip(PARAMETERS, [*crossing_m.T[:2], *angles_deg(-fits["travel"])], strict=True))
        for zone in ZONES:
            numbers[t0_column(DETECTORS[zone])] = t0_ns[:, zone]
            numbers[f"light_scale_{DETECTORS[zone].lower()}"] = np.exp(fits["log_scale"][:, zone])
        numbers |= {"direction_error_deg": error_deg, "fit_cost": fits["cost"]}
        ok = status == "ok"
        listed = pa.ListArray.from_arrays(np.r_[0, 16 * ok.cumsum()].astype(np.int32), covariance[ok].ravel())
        return pd.DataFrame(
            {
                "event_id": events.event_id,
                "status": status,
                **{name: np.where(ok, values, np.nan) for name, values in numbers.items()},
                "covariance": pd.arrays.ArrowExtensionArray(listed),
                "iterations": fits["rounds"],
                "rpc_used": ok & has_rpc,
            }
        )
