"""Translate between a hall's own names for its zones and the fixed keys under which they are measured.

Metrics, limits and the reference call the inner or only zone ``iws`` and the outer one ``ows``, in any hall, so that a
metric has one name. Files and pages have the hall's own names.
"""

import re
from collections.abc import Sequence

from recon.hall.octagons import DAYA_BAY_ZONES
from recon.tracks import t0_column

ZONE_KEYS = tuple(name.lower() for name in DAYA_BAY_ZONES)
_ZONE_IN_LABEL = re.compile(rf"\b({'|'.join(DAYA_BAY_ZONES)})\b")


def t0_keys(zone_names: Sequence[str]) -> dict[str, str]:
    """Map each zone's column of T0 in a track file to its key."""
    return {t0_column(name): t0_column(key) for name, key in zip(zone_names, ZONE_KEYS, strict=False)}


def named(label: str, zone_names: Sequence[str]) -> str:
    """Put a hall's names into a label that was written with Daya Bay's. A zone that it lacks is the "outer zone"."""
    names = dict(zip(DAYA_BAY_ZONES, [*zone_names, "outer zone"], strict=False))
    return _ZONE_IN_LABEL.sub(lambda match: names[match[0]], label)
