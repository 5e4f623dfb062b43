"""Find the large changes, which rough tracks show too: in the channels' health, in their offsets, and between zones."""

from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.changes.counts import Counts
from recon.changes.evidence import Means, Residuals
from recon.changes.health import Health, health_of, with_erratic
from recon.changes.records import OFFSET, ZONES
from recon.changes.segmentation import Rules, Segmentation, segmentation_of
from recon.hall import Hall

# Late light moves Huber's estimate of a channel's offset by some tenths of a ns, so smaller steps are not sought here.
LEAST_OFFSET_NS = 1.5
_LATE_LIGHT_NS = 0.8
# A share has this variance at most. Taking it for all keeps a few events from looking significant.
SHARE_VARIANCE = 0.25
LEAST_SHARE = 0.1
# Where the zones agree in fewer of the events than this, the tracks say nothing of the channels.
_LEAST_AGREEMENT = 0.65


class Given(NamedTuple):
    """What is known beforehand: each channel's ``status`` in each bin, if any is, and the errors of the offsets."""

    status: Array | None
    error_ns: Array


class LargeChanges(NamedTuple):
    """The channels' health, the steps of their offsets, and those of the zones' agreement.

    ``is_usable`` marks the bins and channels whose hits can be set against the tracks.
    """

    health: Health
    is_usable: Array
    residuals: Residuals
    offsets: Segmentation
    zones: Segmentation


def large_changes(
    counts: Counts, histograms: Array, applied_ns: Array, hall: Hall, given: Given, begins_run: Array
) -> LargeChanges:
    """Find them from one pass, in which ``applied_ns`` was subtracted from the times beside the given offsets."""
    agreement = Means.of(counts.zones_agree, SHARE_VARIANCE)
    of_zones = Rules(ZONES, LEAST_SHARE, np.array([np.inf]), drifts=False)
    zones = segmentation_of(agreement, of_zones, counts.events, begins_run)
    # Zones that never agree are left to the checks of ``recon.consistency``.
    zones_agree = (zones.levels > _LEAST_AGREEMENT) | (zones.levels.max() <= _LEAST_AGREEMENT)
    rules = Rules(OFFSET, LEAST_OFFSET_NS, np.hypot(given.error_ns, _LATE_LIGHT_NS), hall.pmts.detector)

    def with_health(health: Health) -> LargeChanges:
        is_usable = health.is_sound & zones_agree
        residuals = Residuals.of(histograms, applied_ns, is_usable)
        offsets = segmentation_of(residuals, rules, counts.events, begins_run)
        return LargeChanges(health, is_usable, residuals, offsets, zones)

    found = with_health(health_of(counts, histograms, hall, given.status, begins_run))
    health = with_erratic(
        found.health, found.residuals, found.offsets.fitted, begins_run, is_known=given.status is not None
    )
    return with_health(health) if health.erratic.any() else found
