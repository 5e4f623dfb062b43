"""Write the tuned folder, which ``tuned.load_tuned`` reads."""

from pathlib import Path
from typing import Any

from recon.base.outputs import atomic_path
from recon.changes.records import HOT
from recon.hall.daya_bay import is_daya_bay
from recon.hall.description_files import description_text
from recon.likelihood.light_model.model_file import save_models
from recon.offsets import offsets_text
from recon.settings import ReconSettings
from toymc.settings import MOST_HOT_KHZ
from validation.reporting.result import Report, write_report
from validation.settings import Config
from validation.tuning import tuned
from validation.tuning.findings import Findings
from validation.tuning.page import ReportParts

# These sections describe the pool. The others describe the user's files, or how a command is to run.
_STORED_SECTIONS = {*ReconSettings.model_fields, "simulation"} - {"input"}


def write_tuned(folder: Path, found: Findings, parts: ReportParts) -> Report:
    """Write all the folder's files. None is put in place until all are written."""
    texts = {
        tuned.PMTS: found.pmt_table.to_csv(index=False),
        tuned.OFFSETS: offsets_text(found.measured_offsets),
        tuned.SETTINGS: _stored_config(found).to_toml(only_set=True) + "\n",
    }
    if not is_daya_bay(found.pool):
        texts[tuned.HALL] = description_text(found.pool, tuned.PMTS)
    with atomic_path(folder / tuned.MODEL) as model_file:
        save_models(found.models, model_file)
        return write_report(folder, parts.page, parts.summary, parts.metrics, texts)


def _stored_config(found: Findings) -> Config:
    """Return the settings to store. They list the hot and the swapped channels, so that a twin simulates those too."""
    table = found.pmt_table
    hot = table[table["status"] == HOT]
    pairs = table[(table["pmt"] < table["partner"]).fillna(False)]
    faults: dict[str, Any] = {
        "hot": list(zip(hot["pmt"].tolist(), hot["noise_khz"].clip(upper=MOST_HOT_KHZ).tolist(), strict=True)),
        "swapped": pairs[["pmt", "partner"]].astype(int).to_numpy().tolist(),
    }
    config = Config.from_values(found.config.model_dump(include=_STORED_SECTIONS, exclude_unset=True))
    return config.changed(simulation={"channels": faults}, likelihood={"model_file": tuned.MODEL})
