"""Find a campaign's changes in the sums of one pass, always with respect to the constants that were given."""

from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from recon.calibration.charge_terms import ChargeTerms
from recon.changes.evidence import Means
from recon.changes.health import health_changes
from recon.changes.large import LEAST_SHARE, SHARE_VARIANCE, Given, LargeChanges, large_changes
from recon.changes.records import DEAD, HOT, LIGHT, OFFSET, RESPONSE, RPC, Change
from recon.changes.segmentation import Rules, Segmentation, segmentation_of
from recon.hall import Hall
from recon.hall.halls import zones_of
from recon.hall.pmts import SOUND
from recon.monitoring.sums import AGREES, Sums
from recon.settings import MonitorSettings

# Within this of the offset that a pass used, one Gauss-Newton step of the likelihood measures most of the rest.
_LINEAR_NS = 3.5
# A tuned pool's constants hold for tracks without the RPC, and for other events of that pool, to these errors.
_OFFSET_MODEL_NS = 0.15
_RESPONSE_ERROR = 0.05
_LIGHT_ERROR = 0.03
# A sound RPC's hits agree with about this share of the tracks.
_USUAL_AGREEMENT, _AGREEMENT_ERROR = 0.9, 0.04
# The trend of the responses with depth is fitted without the channels that lie further than this from their median.
_TREND_RANGE = 0.25
# One event with a shower moves a bin's response by at most this many of its errors.
_MOST_EVENT_PULL = 1.5
_LEAST_RESPONSE = 0.05
_TINY = 1e-9


class Levels(NamedTuple):
    """How the constants differ from the given ones in each bin, as (bins, rows of the PMT table).

    ``response`` is a relative change, and ``log_light`` has a column for each zone.
    """

    offset_ns: Array
    response: Array
    log_light: Array
    status: Array

    @classmethod
    def as_given(cls, status: Array, hall: Hall) -> Self:
        return cls(
            np.zeros(status.shape), np.zeros(status.shape), np.zeros((len(status), len(hall.zone_names))), status
        )


class Findings(NamedTuple):
    """The changes in order, the levels that they give, and what was measured in each bin, by kind of change."""

    changes: list[Change]
    levels: Levels
    measured: dict[str, Means]


def offset_evidence(sums: Sums, large: LargeChanges, applied_ns: Array) -> Means:
    """Return each bin's offsets: by the likelihood where the pass was near them, and else from the large changes."""
    is_near = abs(large.offsets.fitted - applied_ns) < _LINEAR_NS
    stepped_ns = applied_ns + sums.time_score / (sums.time_information + _TINY)
    information = np.where(is_near, sums.time_information, large.residuals.information)
    return Means(np.where(is_near, stepped_ns, large.offsets.fitted), information).only(large.is_usable)


def offset_rules(hall: Hall, given: Given, settings: MonitorSettings) -> Rules:
    return Rules(OFFSET, settings.min_offset_ns, np.hypot(given.error_ns, _OFFSET_MODEL_NS), hall.pmts.detector)


def _response_evidence(charges: ChargeTerms, applied: Array, hall: Hall) -> Means:
    """Return each bin's relative responses, less their trend with depth, which ``tune`` also leaves to the pool."""
    variance_per_pe = charges.squared_residuals.sum(axis=0) / (charges.expected.sum(axis=0) + _TINY)
    values = (1 + applied) * charges.measured / (charges.expected + _TINY) - 1
    variance = np.maximum(variance_per_pe * charges.expected, charges.squared_residuals / _MOST_EVENT_PULL**2)
    information = charges.expected**2 / (variance + _TINY) / (1 + applied) ** 2
    mean = (values * information).sum(axis=0) / (information.sum(axis=0) + _TINY)
    for zone in zones_of(hall):
        mine = hall.pmts.detector == zone
        fitted = mine & information.any(axis=0)
        fitted[fitted] = abs(mean[fitted] - np.median(mean[fitted] if fitted.any() else 0)) < _TREND_RANGE
        design = np.column_stack([np.ones(len(mean)), hall.pmts.position_m[:, 2] - hall.tank.centre_m[2]])
        trend = design[mine] @ np.linalg.lstsq(design[fitted], mean[fitted])[0]
        values[:, mine] = (1 + values[:, mine]) / (1 + trend) - 1
    return Means(values, information)


def findings_of(
    sums: Sums, applied: Levels, hall: Hall, given: Given, begins_run: Array, settings: MonitorSettings
) -> Findings:
    """Find the changes from a pass that was made with the ``applied`` levels."""
    known = np.asarray(given.status)
    large = large_changes(sums.counts, sums.histograms, applied.offset_ns, hall, given, begins_run)
    status = np.where(np.isin(known, [SOUND, DEAD, HOT]) & hall.pmts.in_pool, large.health.status, known)
    changes = [*health_changes(status, known, sums.counts.noise), *large.zones.changes]

    light, rpc = Means.of(sums.light), Means.of(sums.rpc, SHARE_VARIANCE)
    has_tracks = np.asarray(large.is_usable.any(axis=1, keepdims=True))
    is_agreement = np.arange(rpc.values.shape[1]) == AGREES
    measured = {
        OFFSET: offset_evidence(sums, large, applied.offset_ns),
        RESPONSE: _response_evidence(sums.charges, applied.response, hall).only(large.is_usable),
        LIGHT: light._replace(values=light.values + applied.log_light).only(has_tracks),
        RPC: rpc._replace(values=rpc.values - _USUAL_AGREEMENT * is_agreement).only(has_tracks),
    }
    never_sound = ~(known == SOUND).any(axis=0)
    every_rules = [
        offset_rules(hall, given, settings),
        Rules(RESPONSE, settings.min_response, np.where(never_sound, np.inf, _RESPONSE_ERROR), hall.pmts.detector),
        Rules(LIGHT, settings.min_light, np.full(len(hall.zone_names), _LIGHT_ERROR)),
        Rules(RPC, LEAST_SHARE, np.where(is_agreement, _AGREEMENT_ERROR, np.inf), drifts=False),
    ]
    found: dict[str, Segmentation] = {}
    for rules in every_rules:
        is_likely = begins_run | np.isin(np.arange(len(begins_run)), [change.first for change in changes])
        found[rules.kind] = segmentation_of(measured[rules.kind], rules, sums.counts.events, is_likely)
        changes += found[rules.kind].changes
    response = found[RESPONSE].levels.clip(_LEAST_RESPONSE - 1)
    levels = Levels(found[OFFSET].levels, response, found[LIGHT].levels, status)
    measured[RPC] = rpc
    return Findings(sorted(changes, key=lambda change: change.first), levels, measured)
