"""What is known of the pool after a step, and its checkpoint."""

import base64
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from recon.base.errors import warn
from recon.base.outputs import write_text
from recon.events import EventBatch
from recon.hall import Hall
from recon.hall.pmts import SOUND
from recon.hits import Hits, prepare_hits
from recon.likelihood.light_model.model import LightModel, pool_shape
from recon.likelihood.light_model.model_file import ModelFile, model_bytes
from recon.offsets import Offsets
from validation.settings import Config

DEAD, HOT, SWAPPED, ERRATIC, UNTIMED, MASKED = "dead", "hot", "swapped", "erratic", "untimed", "masked"
FAULTS = (DEAD, HOT, SWAPPED, ERRATIC, UNTIMED)
NO_PARTNER = -1


@dataclass(frozen=True)
class Findings:
    """``pool`` is the hall as it was given, and ``channels`` has a row for each of its PMTs.

    ``config`` holds the constants, and ``errors`` their standard errors by setting. ``correlations`` are those of the
    optics. ``tracking`` has figures of the tracks, for the data and for the twin.
    ``failure`` says why tuning cannot go on.
    """

    pool: Hall
    channels: pd.DataFrame
    config: Config
    model: LightModel
    upward_model: LightModel | None = None
    errors: dict[str, float] = field(default_factory=dict)
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    tracking: dict[str, list[float]] = field(default_factory=dict)
    failure: str = ""

    @classmethod
    def at_start(cls, pool: Hall, config: Config, model: LightModel) -> Self:
        channels = {
            "status": np.where(pool.pmts.live, SOUND, MASKED).astype(object),
            "partner_row": NO_PARTNER,
            "noise_khz": np.nan,
            "response": 1.0,
            "response_error": np.nan,
            "offset_ns": 0.0,
            "error_ns": np.nan,
            "entries": 0,
        }
        return cls(pool, pd.DataFrame(channels), config, model)

    @property
    def hall(self) -> Hall:
        """Only sound channels are live in it."""
        status = self.channels["status"].to_numpy(str)
        response = self.channels["response"].to_numpy(float, copy=True)
        return replace(self.pool, pmts=replace(self.pool.pmts, live=status == SOUND, status=status, response=response))

    @property
    def offsets(self) -> Offsets:
        """The working ones, which every channel has."""
        return Offsets(self.pool.pmts.pmt, self.channels["offset_ns"].to_numpy())

    @property
    def models(self) -> dict[str, list[LightModel]]:
        """As a model file holds them."""
        return {pool_shape(self.pool): [self.model, self.upward_model] if self.upward_model else [self.model]}

    def hits_of(self, events: EventBatch) -> Hits:
        return prepare_hits(events, self.hall, self.offsets, self.config.time_walk)

    def with_channels(self, **columns: Any) -> Self:
        return replace(self, channels=self.channels.assign(**columns))

    def with_status(self, status: str, where: Any) -> Self:
        return self.with_channels(status=self.channels["status"].mask(where, status))

    def with_constants(self, errors: dict[str, float], **sections: Any) -> Self:
        return replace(self, config=self.config.changed(**sections), errors=self.errors | errors)


_PLAIN_FIELDS = ("errors", "correlations", "tracking", "failure")


def save_checkpoint(path: Path, key: str, steps_done: int, found: Findings) -> None:
    stored = {
        "format_version": 1,
        "key": key,
        "steps_done": steps_done,
        "channels": found.channels.to_dict("list"),
        "config": found.config.model_dump(exclude_unset=True),
        "model": base64.b64encode(model_bytes(found.models)).decode(),
    }
    write_text(path, json.dumps(stored | {name: getattr(found, name) for name in _PLAIN_FIELDS}))


def load_checkpoint(path: Path, key: str, start: Findings) -> tuple[int, Findings]:
    """The steps that an earlier run on the same input finished, and what it found; else none, and ``start``."""
    if not path.exists():
        return 0, start
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["key"] == key:
            file, shape = ModelFile(path, base64.b64decode(stored["model"])), pool_shape(start.pool)
            return int(stored["steps_done"]), Findings(
                pool=start.pool,
                channels=pd.DataFrame(stored["channels"])[start.channels.columns],
                config=Config.from_values(stored["config"]),
                model=file.model(shape),
                upward_model=file.model(shape, upward=True) if file.has_upward() else None,
                **{name: stored[name] for name in _PLAIN_FIELDS},
            )
        warn(f"{path}: belongs to other events, settings, starting offsets or source of muonpool; starting afresh")
    except (ValueError, KeyError, TypeError):
        warn(f"{path}: is damaged; starting afresh")
    return 0, start
