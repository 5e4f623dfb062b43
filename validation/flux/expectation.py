"""Set an unfolded sky against the one that is expected: the hall's, or that of a file of directions."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, stats

from recon.base.arrays import Array
from recon.base.errors import InputError
from recon.base.outputs import PathLike
from recon.hall import Hall
from toymc.directions import BinnedSky, read_sky
from toymc.flux import flux_in, sky_over
from validation.flux.bins import Bins
from validation.flux.cells import CELLS
from validation.flux.unfolding import Correlated, Unfolded

# Skies differ if a chi2 as large as theirs has a smaller chance than this.
SIGNIFICANCE = 0.001


@dataclass(frozen=True)
class Expectation:
    """An expected sky: each cell's share of the flux, and independent errors of those as columns.

    It may have a total, and the ``bin_count`` of the table that it comes from.
    """

    name: str
    shares: Array
    errors: sparse.csr_array
    flux_hz_m2: float | None = None
    bin_count: int | None = None

    @classmethod
    def in_hall(cls, hall: Hall) -> Self:
        no_errors = sparse.csr_array((CELLS, 1))
        return cls(f"the terrain of {hall.name}", sky_over(hall).share.ravel(), no_errors, flux_in(hall))

    @classmethod
    def from_file(cls, path: PathLike, hall: Hall) -> Self:
        """Read a flux.csv with its errors, or a list of muons, which has the statistical errors of a sample."""
        name, sky = Path(path).name, read_sky(path, hall)
        if isinstance(sky, BinnedSky):
            whole, rows = sky.directions(hall), range(len(sky.content))
            of_rows = sparse.csr_array([sky.row(row).directions(hall).on_grid(hall).ravel() for row in rows])
            errors = sparse.csr_array(of_rows.T * (sky.error / sky.content.sum()))
            return cls(name, whole.on_grid(hall).ravel(), errors, whole.flux_hz_m2, len(rows))
        variance = sky._replace(share=sky.share**2).on_grid(hall).ravel()
        if not variance.any():
            raise InputError(f"{path}: has no muon from above; its angles must say where the muons come from")
        return cls(name, sky.on_grid(hall).ravel(), sparse.diags_array(np.sqrt(variance), format="csr"))

    def in_bins(self, bins: Bins) -> Correlated:
        """Return each bin's share of the flux from above."""
        errors = bins.summing @ self.errors
        return Correlated(bins.summing @ self.shares, (errors @ errors.T).toarray()).over_sum_of()


class Agreement(NamedTuple):
    """The chi2 between two shapes, with their whole covariances."""

    chi2: float
    degrees_of_freedom: int
    p_value: float

    @classmethod
    def between(cls, found: Unfolded, expected: Expectation) -> Self:
        ours, theirs = found.shares, expected.in_bins(found.bins)
        # Shares add up to 1, so the last says nothing more.
        apart, covariance = (ours.values - theirs.values)[:-1], (ours.covariance + theirs.covariance)[:-1, :-1]
        if len(apart) == 0:
            return cls(0.0, 0, np.nan)
        chi2 = float(apart @ np.linalg.solve(covariance, apart))
        return cls(chi2, len(apart), float(stats.chi2.sf(chi2, len(apart))))

    @property
    def differs(self) -> bool:
        return self.p_value < SIGNIFICANCE

    def __str__(self) -> str:
        plural = "s" * (self.degrees_of_freedom != 1)
        return f"chi2 {self.chi2:.1f} for {self.degrees_of_freedom} degree{plural} of freedom"
