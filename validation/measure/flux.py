"""The metrics of a recovered sky against the generated one."""

import numpy as np

from recon.base.arrays import Array
from validation.measure.estimates import Estimate

TOTAL_RATIO, CHI2, MISPLACED = "flux_total_ratio", "flux_chi2_per_dof", "flux_misplaced_share"
FLUX_LABELS = {
    TOTAL_RATIO: "Total flux, recovered over generated",
    CHI2: "Shape of the sky, chi2 per degree of freedom",
    MISPLACED: "Share of the flux in the wrong bin",
}


def misplaced_share(shares: Array, errors: Array, true_shares: Array) -> Estimate:
    """Return the total variation distance of two skies. Its error is that of independent, half-normal terms."""
    variance = (1 - 2 / np.pi) * np.sum(errors**2)
    return Estimate(abs(shares - true_shares).sum() / 2, np.sqrt(variance) / 2, len(shares))
