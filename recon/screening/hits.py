"""Find the entries of hit lists that are not hits: empty slots, placeholders and overflows.

A code is a number, such as -999 or 65535, that programs write for "no value". Since a measurement may take such a value
too, it counts as a placeholder only if it is isolated, or makes a spike in the distribution.
"""

import numpy as np

from recon.base.arrays import Array, owners_of, reduce_lists
from recon.base.errors import InputError
from recon.base.placeholders import CODES, LeftOut, is_code, is_spike, neighbours
from recon.events import TDC_COUNT_NS, EventBatch, time_from_tdc
from recon.hall import Hall
from recon.screening.origin import Origin
from recon.screening.triggers import FEWEST_TO_CHECK, impossible_times

# Real charges and times can take these values too, so for a charge only a spike shows that they are codes.
_SMALL_CODES = np.array([999.0, 999.9, np.float32(999.9), 1000.0, 1023.0, 4095.0, 16383.0])
_CHARGE_CODES = np.setdiff1d([*CODES[CODES > 0], 1e4, 1e5, 1e6, 2.0**15, 2.0**16], _SMALL_CODES)
_TIME_CODES = np.union1d(CODES, [-1e4, -1e3, -99.0, -1.0, 0.0, 1e4, *_SMALL_CODES])
# A spike is compared with the values this near, in the file's own unit.
_SPIKE_WIDTH = 5
# Times count from the first hit if this share of the events has a zero.
_STARTED_SHARE = 0.9
# A code is no measurement if no other value comes this near: as a share of a charge, and in ns.
_NEAR_CHARGE_SHARE = 0.2
_NEAR_NS = 300.0
# This is far more charge than any muon gives one PMT, in an AD too.
_MOST_CHARGE_PE = 1e7
# A charge above the first number is an overflow if it is over the second number times the next smaller charge.
_LARGE_CHARGE_PE = 5000.0
_MOST_CHARGE_GAP = 6.0


def real_hits(events: EventBatch, hall: Hall, origin: Origin, left_out: LeftOut) -> Array:
    """Return, for each entry, whether it is a hit. A lone NaN is kept, and gives its event the status invalid_hit."""
    charge_pe, time_ns = events.hit_charge_pe, events.hit_time_ns
    is_hit = np.ones(len(charge_pe), bool)
    if len(is_hit) == 0:
        return is_hit

    def leave_out(what: str, bad: Array | None, values: Array) -> None:
        if bad is None or not (bad := bad & is_hit).any():
            return
        is_hit[bad] = False
        if what:
            left_out.add(what, values[bad], events.event_id[owners_of(events.hit_start)[bad]])

    if not charge_pe.min() > 0:
        _require_positive(charge_pe, origin)
        is_blank = np.isnan(charge_pe) & (np.isnan(time_ns) | origin.has_slots)
        leave_out("", (charge_pe == 0) | is_blank | ((charge_pe < 0) & origin.has_slots), charge_pe)
        leave_out("hits with a negative charge", (charge_pe < 0) & np.isfinite(charge_pe), charge_pe)
    filled = np.count_nonzero(is_hit)
    leave_out("hits whose PMT id is a placeholder", _placeholder_ids(events.hit_pmt, hall), events.hit_pmt)
    leave_out(
        "hits whose charge is a placeholder or an overflow", _placeholder_charges(events, hall, origin), charge_pe
    )
    leave_out("hits whose time is a placeholder (as ns)", _placeholder_times(events, origin), time_ns)
    leave_out("slots with a charge and no time", np.isnan(time_ns) if origin.has_slots else None, charge_pe)
    if origin.checks_whole_columns and filled >= FEWEST_TO_CHECK and not is_hit.any():
        raise InputError(f"{origin.name}: every hit has a placeholder for its PMT, time or charge; check these columns")
    leave_out(
        "hits whose times cannot belong to one trigger (as ns)", impossible_times(events, is_hit, hall, origin), time_ns
    )
    return is_hit


def _require_positive(charge_pe: Array, origin: Origin) -> None:
    negative = np.unique(charge_pe[charge_pe < 0])
    if len(negative) >= FEWEST_TO_CHECK and len(negative) > 3 * len(np.unique(charge_pe[charge_pe > 0])):
        raise origin.wrong_unit(["hit_charge_pe"], "is negative, as a pulse's polarity would be", -1)


def _placeholder_ids(pmt: Array, hall: Hall) -> Array | None:
    """Mark the PMT ids that are placeholders. 0 is not one, since it more likely means that ids count from 0."""
    if hall.pmts.pmt[0] <= pmt.min() and pmt.max() <= hall.pmts.pmt[-1]:
        return None
    return np.asarray((is_code(pmt) | np.isin(pmt, (-1, -99))) & (hall.pmts.rows(pmt) < 0))


def _present(codes: Array, values: Array) -> list[float]:
    """Return the codes that occur among the values."""
    within = codes[(codes >= np.fmin.reduce(values)) & (codes <= np.fmax.reduce(values))]
    return [code for code in within if (values == code).any()]


def _placeholder_charges(events: EventBatch, hall: Hall, origin: Origin) -> Array | None:
    charge_pe = events.hit_charge_pe
    scale = origin.scale_of("hit_charge_pe")
    most_pe = np.fmax.reduce(charge_pe)
    if not most_pe >= min(abs(scale) * _SMALL_CODES[0], _MOST_CHARGE_PE):
        return None
    large_pe = charge_pe[charge_pe > (1 - _NEAR_CHARGE_SHARE) * abs(scale) * _SMALL_CODES[0]]
    codes = []
    for code in _present(abs(scale) * np.r_[_SMALL_CODES, _CHARGE_CODES], large_pe) if len(large_pe) else ():
        is_alone = code not in abs(scale) * _SMALL_CODES and not neighbours(large_pe, code, _NEAR_CHARGE_SHARE * code)
        if is_alone or is_spike(large_pe, code, _SPIKE_WIDTH * abs(scale)):
            codes.append(code)
    if not codes and most_pe <= _LARGE_CHARGE_PE:
        return None
    # An AD's charges are a spectrum of their own, far above the pool's.
    in_pool = hall.pmts.in_pool[hall.pmts.rows(events.hit_pmt)]
    limit_pe = np.where(in_pool, _largest_credible_pe(charge_pe[in_pool]), _MOST_CHARGE_PE)
    return np.asarray(np.isin(charge_pe, codes) | ((charge_pe > limit_pe) & np.isfinite(charge_pe)))


def _largest_credible_pe(charge_pe: Array) -> float:
    """Return the top of the charge spectrum: the last charge below the first wide gap among the large ones."""
    ordered_pe = np.sort(charge_pe[charge_pe > 0])
    is_above_gap = (ordered_pe[1:] > _MOST_CHARGE_GAP * ordered_pe[:-1]) & (ordered_pe[1:] > _LARGE_CHARGE_PE)
    return float(min([_MOST_CHARGE_PE, *ordered_pe[:-1][is_above_gap]]))


def _placeholder_times(events: EventBatch, origin: Origin) -> Array | None:
    time_ns = events.hit_time_ns
    unit_ns = origin.scale_of(origin.time_column)
    codes_ns = unit_ns * _TIME_CODES
    if origin.time_column == "hit_tdc":
        codes_ns, unit_ns = time_from_tdc(codes_ns), unit_ns * TDC_COUNT_NS
    codes = []
    for code in _present(codes_ns, time_ns):
        # Times that count from each event's first hit have a true spike at zero.
        is_start = (
            code == 0 and reduce_lists(np.logical_or, time_ns == 0, events.hit_start, True).mean() > _STARTED_SHARE
        )
        width_ns = _SPIKE_WIDTH * max(abs(unit_ns), TDC_COUNT_NS)
        if not is_start and (not neighbours(time_ns, code, _NEAR_NS) or is_spike(time_ns, code, width_ns)):
            codes.append(code)
    return np.isin(time_ns, codes) if codes else None
