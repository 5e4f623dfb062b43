"""Keep what a comparison needs of each event in a few bytes.

A number is stored in steps of asinh(value / scale), so to a fixed share of its size once it is over the scale. Each row
has its own fraction of a step added before rounding, and taken off again after. So the rounding has no bias, and
leaves no grid for a median to stick to. Both sides of a comparison go through this, and round alike.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from validation.measure.bundles import BUNDLE_COLUMNS
from validation.measure.metrics import THETA_BANDS_DEG

Packed = Mapping[str, Array]


class _Rounding(NamedTuple):
    scale: float
    step: float


# These are part of the reference's format.
_FLAGS = ("attempted", "one_rpc_hit", "found", "is_astray", "is_far_astray", "measured", "converged")
_ROUNDINGS = {
    "miss_deg": _Rounding(0.5, 0.015),
    "d_theta_deg": _Rounding(1.0, 0.1),
    "d_phi_deg": _Rounding(2.0, 0.1),
    "d_x0_m": _Rounding(0.1, 0.08),
    "d_y0_m": _Rounding(0.1, 0.08),
    "direction_error_deg": _Rounding(0.5, 0.02),
    "chi2_per_dof": _Rounding(0.2, 0.15),
    "forward_beta": _Rounding(1.0, 0.03),
    **{f"d_t0_{zone}_ns": _Rounding(2.0, 0.2) for zone in ("iws", "ows")},
    **{f"t0_{zone}_less_hit_ns": _Rounding(50.0, 0.01) for zone in ("iws", "ows")},
    "d_offset_ns": _Rounding(0.01, 0.002),
    "offset_pull": _Rounding(0.1, 0.002),
}
_THETA_BAND = "theta_band"
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_LARGEST_CODE = 2**15 - 1


def pack(table: pd.DataFrame) -> Packed:
    """Arrays of bytes that compress well. A column of numbers gives two: which rows have one, and those numbers."""
    packed = {name: table[name].to_numpy(np.uint8) for name in _FLAGS if name in table}
    packed |= {name: table[name].fillna(2).to_numpy(np.uint8) for name in BUNDLE_COLUMNS if name in table}
    if "true_theta_deg" in table:
        packed[_THETA_BAND] = np.digitize(table["true_theta_deg"].fillna(-1), THETA_BANDS_DEG[:-1]).astype(np.uint8)
    for name, (scale, step) in _ROUNDINGS.items():
        if name in table:
            values = table[name].to_numpy(float)
            known = np.isfinite(values)
            codes = np.rint(np.arcsinh(values / scale) / step + _fractions(len(table)))[known]
            packed[f"{name}.known"] = known.astype(np.uint8)
            packed[name] = _in_bytes(codes.clip(-_LARGEST_CODE, _LARGEST_CODE).astype(np.int32))
    return packed


def unpack(packed: Packed) -> pd.DataFrame:
    columns: dict[str, Array] = {name: packed[name] > 0 for name in _FLAGS if name in packed}
    columns |= {name: np.where(packed[name] > 1, np.nan, packed[name]) for name in BUNDLE_COLUMNS if name in packed}
    if _THETA_BAND in packed:
        # Comparisons ask only which band it is in.
        columns["true_theta_deg"] = np.array([np.nan, *THETA_BANDS_DEG[:-1]])[packed[_THETA_BAND]]
    for name, (scale, step) in _ROUNDINGS.items():
        if name in packed:
            known = packed[f"{name}.known"] > 0
            codes = np.full(len(known), np.nan)
            codes[known] = _from_bytes(packed[name])
            columns[name] = scale * np.sinh((codes - _fractions(len(known))) * step)
    return pd.DataFrame(columns)


def _fractions(count: int) -> Array:
    return np.arange(count) * _GOLDEN_RATIO % 1


def _in_bytes(codes: Array) -> Array:
    """(2, n): the low bytes apart from the high ones, which are nearly all zero since the sign is the lowest bit."""
    high, low = np.divmod(2 * abs(codes) + (codes < 0), 256)
    return np.array([low, high], np.uint8)


def _from_bytes(stored: Array) -> Array:
    low, high = stored.astype(np.int32)
    size, negative = np.divmod(256 * high + low, 2)
    return np.where(negative, -size, size)
