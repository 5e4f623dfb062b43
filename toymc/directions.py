"""Read a user's own sky, as a list of muons or as the bins of a flux.csv, and draw directions from it."""

from typing import NamedTuple, Self

import numpy as np

from recon.base.arrays import Array
from recon.base.outputs import PathLike
from recon.base.tables import Rows, read_table
from recon.hall import Hall
from toymc.flux import BEARING_EDGES_DEG, COS_ZENITH_EDGES

BIN_EDGES = ("cos_zenith_low", "cos_zenith_high", "bearing_low_deg", "bearing_high_deg")
MEAN_COS_ZENITH = "mean_cos_zenith"
# The columns of a bin's content and of its error: with a live time, and without one.
FLUX_COLUMNS, SHARE_COLUMNS = ("flux_hz_m2", "error_hz_m2"), ("share", "error")
_ZENITH_COLUMNS = ("theta_deg", "cos_zenith", BIN_EDGES[0])
_AZIMUTH_COLUMNS = ("phi_deg", "bearing_from_deg", BIN_EDGES[2])
_MOST_BINS = 5000
_LARGEST_OVERLAP = 0.05
# A bin is cut into this many slices of cos zenith, whose shares follow the slope of the flux within it.
_SLICES = 12
# The logarithm of the factor by which the flux may change from a bin's lower edge to its upper one.
_SLOPES = np.linspace(-12, 12, 241)


class Directions(NamedTuple):
    """Directions from which muons come, each with its share of the flux through a sphere.

    With ``widths``, in cos zenith and in degrees of phi, each is the centre of a patch of even flux. ``flux_hz_m2`` is
    the total, if that is known.
    """

    cos_zenith: Array
    phi_deg: Array
    share: Array
    widths: Array | None = None
    flux_hz_m2: float | None = None

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Draw cos zenith and phi in degrees."""
        drawn = rng.choice(len(self.share), count, p=self.share)
        places = np.column_stack([self.cos_zenith, self.phi_deg])[drawn]
        if self.widths is not None:
            places = places + self.widths[drawn] * rng.uniform(-0.5, 0.5, places.shape)
        return places[:, 0], places[:, 1]

    def on_grid(self, hall: Hall) -> Array:
        """Return the share in each cell (cos zenith, bearing) of the sky's grid. Upward muons are in none."""
        bearing_deg = hall.azimuth_deg(self.phi_deg)
        if self.widths is None:
            edges = COS_ZENITH_EDGES, BEARING_EDGES_DEG
            return np.histogram2d(self.cos_zenith, bearing_deg, edges, weights=self.share)[0]
        in_rows = _overlaps(self.cos_zenith, self.widths[:, 0], COS_ZENITH_EDGES)
        in_columns = sum(_overlaps(bearing_deg + turn, self.widths[:, 1], BEARING_EDGES_DEG) for turn in (-360, 0, 360))
        return np.asarray((self.share[:, None] * in_rows).T @ in_columns)


def _overlaps(centres: Array, widths: Array, edges: Array) -> Array:
    """Return the part of each interval that lies between each pair of edges."""
    return np.diff(np.clip((edges - centres[:, None]) / widths[:, None] + 0.5, 0, 1))


class BinnedSky(NamedTuple):
    """The rows of a flux.csv. ``edges`` has the columns BIN_EDGES, and ``error`` is zero where none is given."""

    edges: Array
    mean_cos_zenith: Array
    content: Array
    error: Array
    is_flux: bool

    @classmethod
    def of(cls, rows: Rows) -> Self:
        columns = FLUX_COLUMNS if FLUX_COLUMNS[0] in rows else SHARE_COLUMNS
        edges = np.column_stack([rows.numbers(name) for name in BIN_EDGES])
        low, high, first_deg, last_deg = edges.T
        # A bin may reach across North, as from 330 to 30 degrees.
        edges[:, 3] += 360 * (last_deg < first_deg)
        content = rows.numbers(columns[0])
        mean, error = (
            rows.numbers(name, allow_missing=True) if name in rows else np.full(len(low), np.nan)
            for name in (MEAN_COS_ZENITH, columns[1])
        )
        width_deg = edges[:, 3] - edges[:, 2]
        for bad, message in [
            (~((low >= 0) & (low < high) & (high <= 1)), "cos zenith must rise from low to high, within 0 to 1"),
            (~((width_deg > 0) & (width_deg <= 360)), "the bearings must span more than 0 and at most 360 degrees"),
            ((mean < low) | (mean > high), f"{MEAN_COS_ZENITH} lies outside its bin; correct it, or leave it empty"),
            ((content < 0) | (not content.any()), f"{columns[0]} must not be negative, nor zero in every row"),
            ((error < 0) | np.isinf(error), f"{columns[1]} must be finite, and not negative"),
        ]:
            if bad.any():
                raise rows.error(int(np.argmax(bad)), message)
        _refuse_overlaps(edges, rows)
        mean = np.where(np.isnan(mean), (low + high) / 2, mean)
        return cls(edges, mean, content, np.nan_to_num(error), columns == FLUX_COLUMNS)

    def row(self, index: int) -> "BinnedSky":
        edges, mean, error = (values[index : index + 1] for values in (self.edges, self.mean_cos_zenith, self.error))
        return BinnedSky(edges, mean, np.ones(1), error, is_flux=False)

    def directions(self, hall: Hall) -> Directions:
        """Spread each bin evenly in bearing, and exponentially in cos zenith so that it has its mean."""
        low, high, first_deg, last_deg = self.edges.T
        places = (np.arange(_SLICES) + 0.5) / _SLICES
        means = _exponential_shares(_SLOPES, places) @ places
        slopes = np.interp((self.mean_cos_zenith - low) / (high - low), means, _SLOPES)
        total = float(self.content.sum())
        return Directions(
            cos_zenith=(low[:, None] + np.outer(high - low, places)).ravel(),
            phi_deg=np.repeat(hall.azimuth_deg((first_deg + last_deg) / 2), _SLICES),
            share=(self.content[:, None] / total * _exponential_shares(slopes, places)).ravel(),
            widths=np.repeat(np.column_stack([(high - low) / _SLICES, last_deg - first_deg]), _SLICES, axis=0),
            flux_hz_m2=total if self.is_flux else None,
        )


def _refuse_overlaps(edges: Array, rows: Rows) -> None:
    """Refuse two bins that share more than the rounding of their edges explains, since their flux would count twice."""
    if len(edges) > _MOST_BINS:
        raise rows.error(_MOST_BINS, f"there are over {_MOST_BINS:,} bins; merge some")
    low, high, first_deg, last_deg = edges.T
    height, width_deg = high - low, last_deg - first_deg
    for row in range(1, len(edges)):
        shared_height = (np.minimum(high[:row], high[row]) - np.maximum(low[:row], low[row])).clip(0)
        # The earlier bins' first bearings, counted from this one's: once ahead of it, and once behind it.
        start_deg = (first_deg[:row] - first_deg[row]) % 360 - [[0], [360]]
        shared_deg = (np.minimum(start_deg + width_deg[:row], width_deg[row]) - start_deg.clip(0)).clip(0).sum(axis=0)
        smaller = np.minimum(height[:row] * width_deg[:row], height[row] * width_deg[row])
        if (overlaps := shared_height * shared_deg > _LARGEST_OVERLAP * smaller).any():
            raise rows.error(row, f"the bin overlaps that of line {rows.lines[overlaps.argmax()]}; keep one of them")


def _exponential_shares(slopes: Array, places: Array) -> Array:
    weights = np.exp(np.outer(slopes, places))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def read_sky(path: PathLike, hall: Hall) -> Directions | BinnedSky:
    """Read a list of muons, or a table of bins."""
    rows = read_table(path, [_ZENITH_COLUMNS, _AZIMUTH_COLUMNS], ["weight"])
    if BIN_EDGES[0] not in rows and BIN_EDGES[2] not in rows:
        return _listed(rows, hall)
    contents, errors = zip(FLUX_COLUMNS, SHARE_COLUMNS, strict=True)
    return BinnedSky.of(read_table(path, [*BIN_EDGES, contents], [MEAN_COS_ZENITH, *errors]))


def read_directions(path: PathLike, hall: Hall) -> Directions:
    sky = read_sky(path, hall)
    return sky.directions(hall) if isinstance(sky, BinnedSky) else sky


def _listed(rows: Rows, hall: Hall) -> Directions:
    if "theta_deg" in rows:
        theta_deg = rows.numbers("theta_deg")
        cosine = np.cos(np.radians(theta_deg))
        impossible = abs(theta_deg - 90) > 90
    else:
        cosine = rows.numbers("cos_zenith")
        impossible = abs(cosine) > 1
    phi_deg = rows.numbers("phi_deg") if "phi_deg" in rows else hall.azimuth_deg(rows.numbers("bearing_from_deg"))
    weight = rows.numbers("weight") if "weight" in rows else np.ones(len(cosine))
    if impossible.any():
        raise rows.error(int(np.argmax(impossible)), "the zenith angle is outside 0 to 180 degrees; correct it")
    if (weight < 0).any() or not weight.any():
        raise rows.error(int(np.argmin(weight)), "weights must not be negative, nor all zero")
    return Directions(cosine, phi_deg, weight / weight.sum())
