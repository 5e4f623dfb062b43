"""The tables of a measured sky: flux.csv and covariance.csv."""

import pandas as pd

from toymc.directions import BIN_EDGES, FLUX_COLUMNS, MEAN_COS_ZENITH, SHARE_COLUMNS
from validation.flux.measurement import Measurement

FLUX, COVARIANCE = "flux.csv", "covariance.csv"


def flux_table(measured: Measurement) -> pd.DataFrame:
    content, error = FLUX_COLUMNS if measured.live_time_s else SHARE_COLUMNS
    table = pd.DataFrame(measured.sky.bins.edges.round(9), columns=BIN_EDGES)
    table[content], table[error] = measured.flux.values, measured.flux.errors
    table[MEAN_COS_ZENITH], table["tracks"] = measured.sky.mean_cos_zenith, measured.sky.tracks.astype(int)
    for name, depths in (("slant_depth", measured.depths), ("scaled_slant_depth", measured.scaled_depths)):
        if depths:
            table[f"{name}_mwe"], table[f"{name}_error_mwe"] = depths
    return table


def table_texts(measured: Measurement) -> dict[str, str]:
    covariance = pd.DataFrame(measured.flux.covariance).add_prefix("bin_")
    return {
        FLUX: flux_table(measured).to_csv(index=False, float_format="%.7g"),
        COVARIANCE: covariance.to_csv(index=False, float_format="%.7g"),
    }
