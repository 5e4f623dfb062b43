"""Geant4 events that ship with muonpool, and that no change to the generator can move. See docs/geant4.md."""

from pathlib import Path

import pandas as pd

from recon.files.event_files import EventFiles
from recon.hall import Hall
from recon.hall.daya_bay import is_daya_bay

FROZEN_LIGHT = "geant4"
FROZEN_HALL = "EH1"
FROZEN_EVENTS = Path(__file__).with_name("geant4_eh1.parquet")
# These events are of a pool with other optics and faulty channels. `regress` tunes on so many of the first ones.
WORN_EVENTS = Path(__file__).with_name("geant4_worn.parquet")
WORN_TUNING_EVENTS = 1200


def is_frozen_hall(hall: Hall) -> bool:
    """Tell whether the frozen events were taken in this hall, whatever its PMT table."""
    return hall.name == FROZEN_HALL and is_daya_bay(hall) and not hall.six_ads


def worn_channels() -> pd.DataFrame:
    """Return the worn pool's truth for each PMT: its status and partner as ``tune`` should name them, and response."""
    return pd.DataFrame(EventFiles(WORN_EVENTS).metadata["true_channels"])
