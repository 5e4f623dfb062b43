"""Set the data beside the toy, before and after tuning, and say where they still differ."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from toymc.settings import SimulationSettings
from validation.tuning.data import Data
from validation.tuning.features import Light, features_of, light_by_zone
from validation.tuning.findings import Findings
from validation.tuning.tracking import TRACKED_SHARE
from validation.tuning.twin import twin_hits

DATA, BEFORE, AFTER = "data", "toy before", "toy after"
# A difference counts by as much as it exceeds this many statistical errors.
_BY_CHANCE = 3.0
# The data may have this much less of their events tracked than the twin, which has no showers from the rock.
_MOST_LOST_SHARE = 0.15


class Match(NamedTuple):
    """``light`` is by side and then by zone, ``features`` has a row for each, and ``differences`` are sentences."""

    light: dict[str, dict[str, Light]]
    features: pd.DataFrame
    differences: list[str]


def match_of(found: Findings, untuned: SimulationSettings, data: Data) -> Match:
    hall = found.hall
    count = found.config.tune.twin_events
    toys = [untuned, found.config.simulation]
    before, after = data.workers.map(lambda toy: twin_hits(hall, toy, count), toys, "twins", len(toys))
    hits = {DATA: found.hits_of(data.events), BEFORE: before, AFTER: after}
    light = {side: light_by_zone(values, hall) for side, values in hits.items()}
    features = {side: features_of(zones) for side, zones in light.items()}

    error = np.sqrt(np.diag(features[DATA].covariance + features[AFTER].covariance))
    excess = abs(features[AFTER].logs - features[DATA].logs) - _BY_CHANCE * error
    table = pd.DataFrame({"feature": features[DATA].names} | {side: np.exp(f.logs) for side, f in features.items()})
    table = table.assign(relative_error=error, agrees=excess <= math.log1p(found.config.tune.tolerance))
    differences = [
        f"{row['feature']} is {row[DATA]:.3g} in the data and {row[AFTER]:.3g} in the toy"
        for _, row in table[~table["agrees"]].iterrows()
    ]
    if found.tracking:
        in_data, in_twin = found.tracking[TRACKED_SHARE]
        if not in_data >= in_twin - _MOST_LOST_SHARE:
            differences.insert(0, f"the {TRACKED_SHARE} is {in_data:.2f} in the data and {in_twin:.2f} in the toy")
    return Match(light, table, [found.failure, *differences] if found.failure else differences)
