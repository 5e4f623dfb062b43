"""The files of a tuned folder, apart from its page."""

from typing import Any

import numpy as np
import pandas as pd

from recon.hall.pmts import SOUND
from recon.offsets import Offsets, centred, offsets_text
from toymc.settings import MOST_HOT_KHZ
from validation.settings import Config
from validation.tuning import tuned
from validation.tuning.findings import HOT, NO_PARTNER, Findings

# What describes the pool. The other sections describe the user's files, or how a command is to run.
_STORED_SECTIONS = {"time_walk", "lms", "likelihood", "global_fit", "iterative", "simulation"}


def pmt_table(found: Findings) -> pd.DataFrame:
    channels = found.channels
    table = found.hall.pmts
    partner_row = channels["partner_row"].to_numpy()
    measured = table.live & channels["response_error"].notna()
    return table.to_frame()[["pmt", "detector", "wall", "x_m", "y_m", "z_m", "nx", "ny", "nz", "model", "live"]].assign(
        status=table.status,
        partner=pd.Series(table.pmt[partner_row], dtype="Int64").where(partner_row != NO_PARTNER),
        response=channels["response"].where(measured),
        response_error=channels["response_error"].where(measured).round(3),
        noise_khz=channels["noise_khz"].round(1),
    )


def measured_offsets(found: Findings) -> Offsets:
    channels = found.channels
    table = found.pool.pmts
    measured = (channels["status"] == SOUND) & channels["error_ns"].notna()
    offset_ns, error_ns = (channels[name].where(measured).to_numpy() for name in ("offset_ns", "error_ns"))
    return Offsets(table.pmt, centred(offset_ns, table.detector), error_ns, np.where(measured, channels["entries"], 0))


def _stored_config(found: Findings) -> Config:
    """The twin has the hot and the swapped channels too, although its PMT table keeps them from the trackers."""
    table = pmt_table(found)
    hot = table[table["status"] == HOT]
    pairs = table[(table["pmt"] < table["partner"]).fillna(False)]
    faults: dict[str, Any] = {
        "hot": list(zip(hot["pmt"].tolist(), hot["noise_khz"].clip(upper=MOST_HOT_KHZ).tolist(), strict=True)),
        "swapped": pairs[["pmt", "partner"]].astype(int).to_numpy().tolist(),
    }
    config = Config.from_values(found.config.model_dump(include=_STORED_SECTIONS, exclude_unset=True))
    return config.changed(simulation={"channels": faults}, likelihood={"model_file": tuned.MODEL})


def texts_of(found: Findings) -> dict[str, str]:
    return {
        tuned.PMTS: pmt_table(found).to_csv(index=False),
        tuned.OFFSETS: offsets_text(measured_offsets(found)),
        tuned.SETTINGS: _stored_config(found).to_toml(only_set=True) + "\n",
    }
