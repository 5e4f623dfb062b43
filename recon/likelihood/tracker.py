"""The tracker ``likelihood``: settings in, a table of tracks out."""

import functools
import math
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.arrays import Array, starts_of
from recon.base.errors import InputError
from recon.events import EventBatch
from recon.geometry.directions import angles_deg
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.hall import DETECTORS, Hall
from recon.hall.pmts import ZONES
from recon.hits import Hits, prepare_hits
from recon.likelihood.bank import Bank, build_bank
from recon.likelihood.fit import FIT, Setup, fit_events
from recon.likelihood.model import LightModel, pool_shape, zone_views
from recon.likelihood.model_file import MODEL_FILE, ModelFile
from recon.likelihood.reading import slots_of
from recon.likelihood.suitability import warn_if_unsuited
from recon.likelihood.uncertainty import direction_errors_deg, track_covariances
from recon.offsets import Offsets
from recon.settings import LikelihoodSettings, LmsSettings, ReconSettings
from recon.tracks import PARAMETERS, t0_column

_building = threading.Lock()


@functools.lru_cache(maxsize=2)
def _model_and_bank(hall: Hall, model_file: ModelFile) -> tuple[LightModel, Bank]:
    model = model_file.model(pool_shape(hall))
    return model, build_bank(hall, model)


def setup_of(hall: Hall, model: LightModel, bank: Bank, settings: LikelihoodSettings) -> Setup:
    """It holds scratch space, so each thread needs its own."""
    return Setup(
        pool=hall.pool,
        blurred=zone_views(hall, model, sharp=False),
        sharp=zone_views(hall, model, sharp=True),
        bank=bank,
        slots=slots_of(hall),
        min_hits=settings.min_hits,
        starts=settings.starts,
        rpc_resolution_m=settings.rpc_resolution_m,
        log_light_scale=math.log(settings.light_scale),
    )


def run_fits(hits: Hits, hall: Hall, model: LightModel, bank: Bank, settings: LikelihoodSettings) -> Array:
    """A FIT record for each event."""
    fits = np.zeros(len(hits.origin_ns), FIT)
    fit_events(hits, setup_of(hall, model, bank, settings), fits)
    return fits


@dataclass(frozen=True)
class LikelihoodTracker:
    """Fits one downward muon to the pool's charges and times, and to the RPC hit if there is exactly one."""

    settings: ReconSettings = field(default_factory=ReconSettings)
    _model_file: ModelFile = field(init=False, repr=False)
    thread_safe: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("use_ads", "upward", "max_tracks", "zones"):
            if getattr(self.settings.lms, name) != LmsSettings.model_fields[name].default:
                raise InputError(f"lms.{name} is set, but the likelihood tracker has no such switch; use --tracker lms")
        object.__setattr__(self, "_model_file", ModelFile.read(Path(self.settings.likelihood.model_file or MODEL_FILE)))

    def __call__(self, events: EventBatch, hall: Hall, offsets: Offsets) -> pd.DataFrame:
        settings = self.settings.likelihood
        with _building:
            model, bank = _model_and_bank(hall, self._model_file)
        hits = prepare_hits(events, hall, offsets, self.settings.time_walk)
        fits = run_fits(hits, hall, model, bank, settings)
        warn_if_unsuited(fits, settings)
        has_rpc = events.rpc.counts == 1
        # The records of events that were not fitted are zeros.
        with np.errstate(divide="ignore", invalid="ignore"):
            numbers = _fitted_columns(fits, hits.origin_ns)
            error_deg = direction_errors_deg(fits, model.error_weights)
            error_deg *= np.where(has_rpc, settings.error_scale_with_rpc, settings.error_scale_without_rpc)
            covariance = track_covariances(fits, error_deg)
        numbers |= {"direction_error_deg": error_deg, "fit_cost": fits["cost"]}
        status = _statuses(fits, error_deg, has_rpc, settings)
        ok = status == "ok"
        starts = starts_of(np.where(ok, len(PARAMETERS) ** 2, 0)).astype(np.int32)
        return pd.DataFrame(
            {
                "event_id": events.event_id,
                "status": status,
                **{name: np.where(ok, values, np.nan) for name, values in numbers.items()},
                "covariance": pd.arrays.ArrowExtensionArray(pa.ListArray.from_arrays(starts, covariance[ok].ravel())),
                "iterations": fits["rounds"],
                "rpc_used": ok & has_rpc,
            }
        )


def _fitted_columns(fits: Array, origin_ns: Array) -> dict[str, Array]:
    """The track and the T0s as the paper has them, at z = 0, and the light scales."""
    to_surface_m = -fits["point"][:, 2] / fits["travel"][:, 2]
    x0_m, y0_m, _ = (fits["point"] + to_surface_m[:, None] * fits["travel"]).T
    columns = dict(zip(PARAMETERS, [x0_m, y0_m, *angles_deg(-fits["travel"])], strict=True))
    for zone in ZONES:
        columns[t0_column(DETECTORS[zone])] = fits["t0_ns"][:, zone] + (origin_ns + to_surface_m / LIGHT_M_PER_NS)
        columns[f"light_scale_{DETECTORS[zone].lower()}"] = np.exp(fits["log_scale"][:, zone])
    return columns


def _statuses(fits: Array, error_deg: Array, has_rpc: Array, settings: LikelihoodSettings) -> Array:
    most_error_deg = np.where(has_rpc, settings.max_direction_error_with_rpc_deg, settings.max_direction_error_deg)
    reasons = {
        "too_few_hits": ~fits["fitted"],
        "degenerate_fit": ~np.isfinite(error_deg + fits["cost"]),
        "uncertain_direction": error_deg > most_error_deg,
    }
    return np.select(list(reasons.values()), list(reasons), "ok")
