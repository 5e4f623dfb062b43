"""Store what a comparison needs of each event in a few bytes, by companded quantisation with subtractive dither.

The value x in row i is stored as the integer k, and is read back as x':

    k = round(asinh(x / scale) / step + u_i)
    x' = scale sinh((k - u_i) step)

The asinh makes the precision absolute below the scale, and relative above it. The dither u_i is the fractional part of
i times the golden ratio, a low-discrepancy sequence in [0, 1). It makes the rounding unbiased, and leaves no grid for a
median to stick to. Both sides of a comparison are quantised, with the same dither.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from validation.measure.bundles import BUNDLE_COLUMNS
from validation.measure.metrics import THETA_BANDS_DEG
from validation.measure.zones import ZONE_KEYS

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
    **{f"d_t0_{zone}_ns": _Rounding(2.0, 0.2) for zone in ZONE_KEYS},
    **{f"t0_{zone}_less_hit_ns": _Rounding(50.0, 0.01) for zone in ZONE_KEYS},
    "d_offset_ns": _Rounding(0.01, 0.002),
    "offset_pull": _Rounding(0.1, 0.002),
}
_THETA_BAND = "theta_band"
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_LARGEST_CODE = 2**15 - 1


def pack(table: pd.DataFrame) -> Packed:
    """Encode a table as arrays of bytes that compress well.

    A column of numbers gives two arrays: which rows have a number, and the quantised numbers.
    """
    packed = {name: table[name].to_numpy(np.uint8) for name in _FLAGS if name in table}
    packed |= {name: table[name].fillna(2).to_numpy(np.uint8) for name in BUNDLE_COLUMNS if name in table}
    if "true_theta_deg" in table:
        packed[_THETA_BAND] = np.digitize(table["true_theta_deg"].fillna(-1), THETA_BANDS_DEG[:-1]).astype(np.uint8)
    for name, (scale, step) in _ROUNDINGS.items():
        if name in table:
            values = table[name].to_numpy(float)
            known = np.isfinite(values)
            codes = np.rint(np.arcsinh(values / scale) / step + _dither(len(table)))[known]
            packed[f"{name}.known"] = known.astype(np.uint8)
            packed[name] = _in_bytes(codes.clip(-_LARGEST_CODE, _LARGEST_CODE).astype(np.int32))
    return packed


def unpack(packed: Packed) -> pd.DataFrame:
    """Decode the table that ``pack`` encoded, in which a true theta becomes the lower edge of its band."""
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
            columns[name] = scale * np.sinh((codes - _dither(len(known))) * step)
    return pd.DataFrame(columns)


def _dither(count: int) -> Array:
    return np.arange(count) * _GOLDEN_RATIO % 1


def _in_bytes(codes: Array) -> Array:
    """Split signed integers into their low and high bytes, as (2, n).

    The sign goes into the lowest bit, so the high bytes are nearly all zero, and compress well.
    """
    high, low = np.divmod(2 * abs(codes) + (codes < 0), 256)
    return np.array([low, high], np.uint8)


def _from_bytes(stored: Array) -> Array:
    low, high = stored.astype(np.int32)
    magnitude, negative = np.divmod(256 * high + low, 2)
    return np.where(negative, -magnitude, magnitude)
