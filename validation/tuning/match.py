"""Test whether the tuned toy matches the data, feature by feature.

A feature (a summary statistic of the light) agrees if

    |log(toy / data)| <= 3 standard errors + log(1 + tolerance).

The data must also have nearly as large a share of their events tracked as the toy has.
"""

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
# Only the part of a difference beyond this many standard errors counts against the tolerance.
_ALLOWED_ERRORS = 3.0
# The share of tracked events may be this much lower in the data than in the twin, which has no showers from the rock.
_MAX_LOST_SHARE = 0.15


class Match(NamedTuple):
    """The comparison of the data with the toy before and after tuning.

    ``light`` holds the hits by sample and then by zone. ``features`` has a row for each feature. ``differences`` has a
    sentence for each disagreement, and is empty if the toy matches.
    """

    light: dict[str, dict[str, Light]]
    features: pd.DataFrame
    differences: list[str]


def match_of(found: Findings, untuned: SimulationSettings, data: Data) -> Match:
    """Simulate the toy with the untuned and with the tuned settings, and compare both with the data."""
    hall = found.hall
    count = found.config.tune.twin_events
    toys = [untuned, found.config.simulation]
    before, after = data.workers.map(lambda toy: twin_hits(hall, toy, count), toys, "twins", len(toys))
    hits = {DATA: found.hits_of(data.events), BEFORE: before, AFTER: after}
    light = {side: light_by_zone(values, hall) for side, values in hits.items()}
    features = {side: features_of(zones) for side, zones in light.items()}

    error = np.sqrt(np.diag(features[DATA].covariance + features[AFTER].covariance))
    excess = abs(features[AFTER].logs - features[DATA].logs) - _ALLOWED_ERRORS * error
    table = pd.DataFrame({"feature": features[DATA].names} | {side: np.exp(f.logs) for side, f in features.items()})
    table = table.assign(relative_error=error, agrees=excess <= math.log1p(found.config.tune.tolerance))
    differences = [
        f"{row['feature']} is {row[DATA]:.3g} in the data and {row[AFTER]:.3g} in the toy"
        for _, row in table[~table["agrees"]].iterrows()
    ]
    if found.tracking:
        in_data, in_twin = found.tracking[TRACKED_SHARE]
        if not in_data >= in_twin - _MAX_LOST_SHARE:
            differences.insert(0, f"the {TRACKED_SHARE} is {in_data:.2f} in the data and {in_twin:.2f} in the toy")
    return Match(light, table, [found.failure, *differences] if found.failure else differences)
