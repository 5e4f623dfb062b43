"""Build the likelihood tracker's table of tracks from its FIT records.

A fit describes a track by a point and a direction. The table has the paper's parameters: the line is extrapolated to
z = 0 for x0 and y0, and each T0 is moved there at the speed of light. theta and phi point against the motion.
"""

import numpy as np
import pandas as pd

from recon.base.arrays import Array, arrow_lists, starts_of
from recon.geometry.directions import angles_deg
from recon.geometry.light_path import LIGHT_M_PER_NS
from recon.hall import Hall
from recon.hall.pmts import column_word
from recon.likelihood.uncertainty import track_covariances
from recon.tracks import PARAMETERS, t0_column


def track_table(
    hall: Hall, event_id: Array, status: Array, fits: Array, origin_ns: Array, error_deg: Array
) -> pd.DataFrame:
    """Return the table of tracks. Each array has one element for each row of the table."""
    # The records of events that were not fitted are zeros.
    with np.errstate(divide="ignore", invalid="ignore"):
        numbers = _fitted_columns(hall, fits, origin_ns)
        numbers |= {"direction_error_deg": error_deg, "fit_cost": fits["cost"]}
        covariance = track_covariances(fits, error_deg, hall.rpc_z_m)
    ok = status == "ok"
    starts = starts_of(np.where(ok, len(PARAMETERS) ** 2, 0))
    return pd.DataFrame(
        {
            "event_id": event_id,
            "status": status,
            **{name: np.where(ok, values, np.nan) for name, values in numbers.items()},
            "covariance": pd.arrays.ArrowExtensionArray(arrow_lists(starts, covariance[ok].ravel())),
            "iterations": fits["iterations"],
            "rpc_used": ok & fits["rpc_used"],
        }
    )


def _fitted_columns(hall: Hall, fits: Array, origin_ns: Array) -> dict[str, Array]:
    """Return the columns of the track and the T0s, both at z = 0 as in the paper, and of the light scales."""
    to_surface_m = -fits["point"][:, 2] / fits["travel"][:, 2]
    x0_m, y0_m, _ = (fits["point"] + to_surface_m[:, None] * fits["travel"]).T
    columns = dict(zip(PARAMETERS, [x0_m, y0_m, *angles_deg(-fits["travel"])], strict=True))
    for zone, name in enumerate(hall.zone_names):
        columns[t0_column(name)] = fits["t0_ns"][:, zone] + (origin_ns + to_surface_m / LIGHT_M_PER_NS)
        columns[f"light_scale_{column_word(name)}"] = np.exp(fits["log_scale"][:, zone])
    return columns
