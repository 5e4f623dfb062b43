"""The state of a tuning: all that the steps so far have found of the pool."""

import base64
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from recon.calibration.track_cut import WELL_MEASURED_DEG
from recon.changes.records import DEAD, ERRATIC, HOT
from recon.events import EventBatch
from recon.hall import Hall
from recon.hall.daya_bay import pool_shape
from recon.hall.pmts import MASKED, SOUND
from recon.hits import Hits, prepare_hits
from recon.likelihood.light_model.model import LightModel
from recon.likelihood.light_model.model_file import ModelFile, model_bytes
from recon.offsets import Offsets, centred
from validation.settings import Config

SWAPPED, UNTIMED = "swapped", "untimed"
FAULTS = (DEAD, HOT, SWAPPED, ERRATIC, UNTIMED)
NO_PARTNER = -1
_TABLE_COLUMNS = ["pmt", "detector", "wall", "x_m", "y_m", "z_m", "nx", "ny", "nz", "model", "live"]
_PLAIN_FIELDS = ("errors", "correlations", "tracking", "well_measured_deg", "failure", "warnings")


@dataclass(frozen=True)
class Findings:
    """What is known of the pool after a step. Each step returns a changed copy.

    Attributes:
        pool: The hall before tuning.
        channels: A row for each of its PMTs, with the status, response and offset found.
        config: The settings, which hold the fitted constants.
        model: The light model for downward muons.
        upward_model: The light model for upward muons, once it is fitted.
        errors: The constants' standard errors, by the name of the setting.
        correlations: The correlation matrix of the optical constants.
        tracking: Metrics of the tracks, each for the data and for the twin.
        well_measured_deg: The channels are calibrated with the tracks whose direction error is under this.
        failure: Why the tuning cannot go on; empty while it can.
        warnings: Those of the checks on the events, and on their steadiness.
    """

    pool: Hall
    channels: pd.DataFrame
    config: Config
    model: LightModel
    upward_model: LightModel | None = None
    errors: dict[str, float] = field(default_factory=dict)
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    tracking: dict[str, list[float]] = field(default_factory=dict)
    well_measured_deg: float = WELL_MEASURED_DEG
    failure: str = ""
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def at_start(cls, pool: Hall, config: Config, model: LightModel) -> Self:
        """Return the state before the first step: every live channel is good, with a response of 1 and no offset."""
        channels = {
            "status": np.where(pool.pmts.live, SOUND, MASKED).astype(object),
            "partner_row": NO_PARTNER,
            "noise_khz": np.nan,
            "response": 1.0,
            "response_error": np.nan,
            "offset_ns": 0.0,
            "error_ns": np.nan,
            "statistical_error_ns": np.nan,
            "entries": 0,
        }
        return cls(pool, pd.DataFrame(channels), config, model)

    @property
    def hall(self) -> Hall:
        """The hall with the statuses and responses found so far, in which only the good channels are live."""
        status = self.channels["status"].to_numpy(str)
        response = self.channels["response"].to_numpy(float, copy=True)
        return replace(self.pool, pmts=replace(self.pool.pmts, live=status == SOUND, status=status, response=response))

    @property
    def offsets(self) -> Offsets:
        """The current offsets, which have a value for every channel, measured or not."""
        return Offsets(self.pool.pmts.pmt, self.channels["offset_ns"].to_numpy())

    @property
    def measured_offsets(self) -> Offsets:
        """The content of offsets.csv: each detector's mean is zero, and a faulty or unmeasured channel has NaN."""
        channels, table = self.channels, self.pool.pmts
        measured = (channels["status"] == SOUND) & channels["error_ns"].notna()
        names = "offset_ns", "error_ns", "statistical_error_ns"
        offset_ns, error_ns, statistical_ns = (channels[name].where(measured).to_numpy() for name in names)
        entries = np.where(measured, channels["entries"], 0)
        return Offsets(table.pmt, centred(offset_ns, table.detector), error_ns, entries, statistical_ns)

    @cached_property
    def pmt_table(self) -> pd.DataFrame:
        """The content of pmts.csv: the PMT table with each channel's status, response and noise rate."""
        channels, table = self.channels, self.hall.pmts
        partner_row = channels["partner_row"].to_numpy()
        measured = table.live & channels["response_error"].notna()
        return table.to_frame()[_TABLE_COLUMNS].assign(
            status=table.status,
            partner=pd.Series(table.pmt[partner_row], dtype="Int64").where(partner_row != NO_PARTNER),
            response=channels["response"].where(measured),
            response_error=channels["response_error"].where(measured).round(3),
            noise_khz=channels["noise_khz"].round(1),
        )

    @property
    def models(self) -> dict[str, list[LightModel]]:
        """The light models by pool shape, as a model file holds them."""
        return {pool_shape(self.pool): [self.model, self.upward_model] if self.upward_model else [self.model]}

    def hits_of(self, events: EventBatch) -> Hits:
        """Return the good channels' hits, corrected with the current offsets and time walk."""
        return prepare_hits(events, self.hall, self.offsets, self.config.time_walk)

    def with_channels(self, **columns: Any) -> Self:
        return replace(self, channels=self.channels.assign(**columns))

    def with_status(self, status: str, where: Any) -> Self:
        return self.with_channels(status=self.channels["status"].mask(where, status))

    def with_constants(self, errors: dict[str, float], **sections: Any) -> Self:
        """Return a copy with these settings changed, and with these standard errors recorded."""
        return replace(self, config=self.config.changed(**sections), errors=self.errors | errors)

    def to_json(self) -> dict[str, Any]:
        """Return the fields of a checkpoint. The pool is left out, since it follows from the input."""
        return {
            "channels": self.channels.to_dict("list"),
            "config": self.config.model_dump(exclude_unset=True),
            "model": base64.b64encode(model_bytes(self.models)).decode(),
        } | {name: getattr(self, name) for name in _PLAIN_FIELDS}

    def restored(self, stored: dict[str, Any], path: Path) -> Self:
        """Return the findings of this pool that ``to_json`` stored. Messages name the checkpoint's ``path``."""
        file = ModelFile(path, base64.b64decode(stored["model"]))
        return replace(
            self,
            channels=pd.DataFrame(stored["channels"])[self.channels.columns],
            config=Config.from_values(stored["config"]),
            model=file.model(self.pool),
            upward_model=file.model(self.pool, upward=True) if file.has_upward() else None,
            **{name: stored[name] for name in _PLAIN_FIELDS},
        )
