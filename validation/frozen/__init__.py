"""Geant4 events that ship with muonpool, and that no change to the generator can move. See docs/geant4.md."""

from pathlib import Path

FROZEN_LIGHT = "geant4"
FROZEN_HALL = "EH1"
FROZEN_EVENTS = Path(__file__).with_name("geant4_eh1.parquet")
