"""Compare with a scenario in the reference's first format, by McNemar's test and by a paired t test on batch means.

That format stores which events had a track, and each metric in 20 blocks of events, but no track's own error. So it
cannot tell outliers (junk) from good tracks, and the loss of any track counts. Efficiencies are compared by McNemar's
test. Any other metric is compared between the two whole samples, and the standard error of its change comes from the
scatter of the changes in the 20 blocks.
"""

import base64
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from validation.comparison.judging import Change, difference
from validation.comparison.scenarios import Comparison
from validation.comparison.significance import FEWEST_ENTRIES, bias_signs, mcnemar, t_test
from validation.measure.estimates import Estimate, estimate
from validation.measure.metrics import METRICS, Metric

_BLOCKS = 20
# Resolution may not be called better if this share of the reference's tracks was lost: those may be the hard ones.
_LOST_SHARE = 0.01
# This run's values are quantised, so this share of a metric's own error is added to a change's error in quadrature.
_ROUNDING_IN_ERRORS = 0.2


class FirstPairing(NamedTuple):
    """A scenario's data for paired tests in the first format.

    ``stored`` is the scenario's part of pairing.json, to be written again as it is.
    """

    events: str
    found: Array
    blocks: dict[str, Array]
    stored: Mapping[str, Any]


def read_first_pairing(stored: Mapping[str, Any]) -> FirstPairing:
    found = np.unpackbits(np.frombuffer(base64.b64decode(stored["found"]), np.uint8)) > 0
    blocks = {name: np.array(values, float).reshape(_BLOCKS) for name, values in stored["blocks"].items()}
    return FirstPairing(stored["events"], found, blocks, stored)


def compare_with_first_format(
    scenario: str, metrics: Mapping[str, Estimate], pairing: FirstPairing, table: pd.DataFrame
) -> Comparison:
    found = pairing.found[: len(table)]
    lost_tracks = (found & ~table["found"]).sum() > _LOST_SHARE * found.sum()
    changes: list[Change] = []
    for metric in (METRICS[name] for name in metrics):
        values = metric.of(table)
        if metric.kind == "efficiency":
            changes += mcnemar(scenario, metric, found.astype(float), values)
        elif np.isfinite(values).sum() >= FEWEST_ENTRIES:
            change = _batch_means_test(scenario, metric, metrics[metric.name], pairing.blocks[metric.name], values)
            may_be_selection_bias = lost_tracks and difference(metric, change.base, change.new) < 0
            changes.append(replace(change, p_value=1.0) if may_be_selection_bias else change)
    return Comparison(scenario, changes, problems=[] if table["found"].any() else [f"{scenario} has no tracks"])


def _batch_means_test(scenario: str, metric: Metric, before: Estimate, blocks_before: Array, values: Array) -> Change:
    """Test a metric's change by Student's t, with the standard error from its paired differences in the blocks."""
    after = estimate(values, metric.statistic).value
    blocks_after = np.array([estimate(part, metric.statistic).value for part in np.array_split(values, _BLOCKS)])
    before_sign, after_sign = bias_signs(metric, before.value, after)
    block_changes = estimate(after_sign * blocks_after - before_sign * blocks_before, "mean")
    error = float(np.hypot(block_changes.error, _ROUNDING_IN_ERRORS * before.error))
    return t_test(scenario, metric, before.value, after, error, max(block_changes.entries - 1, 1))
