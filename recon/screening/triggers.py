"""Check that the times of an event can be those of one trigger, and so are in our unit."""

import math

import numpy as np

from recon.base.arrays import Array, reduce_lists
from recon.base.errors import InputError
from recon.events import TDC_COUNT_NS, EventBatch
from recon.hall import Hall
from recon.screening.origin import Origin

# A trigger's hits lie within a readout window, which is far shorter than this. So a hit that is this far from all
# but a few others is no part of one.
_LONGEST_TRIGGER_NS = 1e4
_FEWEST_IN_TRIGGER = 4
# Light takes longer than this to reach so many PMTs; and a typical trigger lasts about this long.
_SHORTEST_TRIGGER_NS = 1.5
_TYPICAL_TRIGGER_NS = 100.0
_TIME_UNITS = {-1: "picoseconds", -2: "femtoseconds", 1: "microseconds", 2: "milliseconds", 3: "seconds"}
# A column is checked as a whole from this many values on.
FEWEST_TO_CHECK = 30


def _spans_ns(time_ns: Array, starts: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(
            reduce_lists(np.fmax, time_ns, starts, np.nan) - reduce_lists(np.fmin, time_ns, starts, np.nan)
        )


def _median_nearest(values: Array, expected: float) -> float:
    """Return the median; for an even count, the value between the two middle ones that is nearest to ``expected``.

    With their mean, one wild event would get a file of two events refused.
    """
    ordered = np.sort(values[~np.isnan(values)])
    return float(np.clip(expected, ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2]))


def impossible_times(events: EventBatch, is_hit: Array, hall: Hall, origin: Origin) -> Array | None:
    """Mark the hits far in time from the rest of their event, and those of events whose hits all come at once.

    Times in another unit are refused first, since all of them would be marked.
    """
    time_ns = events.hit_time_ns if is_hit.all() else np.where(is_hit, events.hit_time_ns, np.nan)
    counts = np.diff(events.hit_start) if is_hit.all() else reduce_lists(np.add, 1 * is_hit, events.hit_start, 0)
    span_ns = _spans_ns(time_ns, events.hit_start)
    longest_ns = _LONGEST_TRIGGER_NS + origin.time_slack_ns
    is_checked = (counts >= 2 * _FEWEST_IN_TRIGGER) & np.isfinite(span_ns)
    if origin.checks_whole_columns and counts[is_checked].sum() >= FEWEST_TO_CHECK:
        _require_precise(time_ns[events.hit_start[:-1][is_checked]], time_ns, origin)
        typical_ns = _median_nearest(span_ns[is_checked], _TYPICAL_TRIGGER_NS)
        if typical_ns > longest_ns:
            typical_ns = _typical_trigger_ns(events, time_ns, hall)
        if typical_ns < _SHORTEST_TRIGGER_NS or typical_ns > longest_ns:
            raise _wrong_time_unit(typical_ns, origin)

    wide = np.flatnonzero(is_checked & (span_ns > longest_ns))
    is_instant = (counts >= FEWEST_TO_CHECK) & (span_ns < _SHORTEST_TRIGGER_NS)
    if len(wide) == 0 and not is_instant.any():
        return None
    is_lone = np.repeat(is_instant, np.diff(events.hit_start))
    for begin, end in zip(events.hit_start[wide], events.hit_start[wide + 1], strict=True):
        own_ns = time_ns[begin:end]
        ordered_ns = np.sort(own_ns)
        near = np.searchsorted(ordered_ns, own_ns + longest_ns, "right") - np.searchsorted(
            ordered_ns, own_ns - longest_ns
        )
        is_lone[begin:end] = np.isfinite(own_ns) & (near < _FEWEST_IN_TRIGGER)
    return is_lone


def _typical_trigger_ns(events: EventBatch, time_ns: Array, hall: Hall) -> float:
    """Estimate a trigger's length as four times the interquartile range of its times, which no lone hit moves.

    Each detector has its own clock, so the result is the median over the detectors of the first events.
    """
    detector = hall.pmts.detector[hall.pmts.rows(events.hit_pmt)]
    spans_ns = []
    for begin, end in zip(events.hit_start[:FEWEST_TO_CHECK], events.hit_start[1:], strict=False):
        for code in np.unique(detector[begin:end]):
            own_ns = time_ns[begin:end][(detector[begin:end] == code) & np.isfinite(time_ns[begin:end])]
            if len(own_ns) >= _FEWEST_IN_TRIGGER:
                spans_ns.append(4 * np.ptp(np.quantile(own_ns, [0.25, 0.75], method="nearest")))
    return float(np.median(spans_ns)) if spans_ns else _TYPICAL_TRIGGER_NS


def _require_precise(first_ns: Array, time_ns: Array, origin: Origin) -> None:
    """Refuse times so large that their floats are coarser than a TDC count.

    ``first_ns`` has one time of each event, and stands for all times unless these entries are empty slots.
    """
    sample_ns = first_ns if np.isfinite(first_ns).any() else time_ns
    step_ns = np.finfo(origin.time_type).eps / 2 * _median_nearest(abs(sample_ns), 0.0)
    if step_ns > TDC_COUNT_NS:
        raise InputError(
            f"{origin.name}: {origin.time_column} holds floats so large that they step by about {step_ns:.3g} ns; "
            "give whole nanoseconds as 64-bit integers, or subtract each event's start before rounding"
        )


def _wrong_time_unit(typical_ns: float, origin: Origin) -> InputError:
    if typical_ns == 0:
        return InputError(
            f"{origin.name}: {origin.time_column} is the same for all hits of an event; give each its own"
        )
    thousands = round(math.log(_TYPICAL_TRIGGER_NS / typical_ns, 1000))
    span = f"a trigger's hits would span {typical_ns:.3g} ns, not some hundreds"
    if origin.scale_of(origin.time_column) != 1:
        return origin.wrong_unit([origin.time_column], f"looks wrongly scaled: {span}", 1000.0**thousands)
    if origin.time_column == "hit_tdc":
        cure = "if they are times, name the column as hit_time_ns under [input.columns], and see [input.scales]"
        return InputError(f"{origin.name}: hit_tdc looks like another unit: {span}; {cure}")
    unit = _TIME_UNITS.get(thousands, "another unit")
    return origin.wrong_unit([origin.time_column], f"looks like {unit}: {span}", 1000.0**thousands)
