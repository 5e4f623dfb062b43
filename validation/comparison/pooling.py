"""Pool the scenarios of a tracker or a calibration, to show a fault that is too rare or too small for any one.

Tracks are pooled in a sign test in which each muon has one vote, since several scenarios may track the same muon.
Offsets are pooled in a paired bootstrap over the PMTs of all scenarios, with each scenario's errors in units of their
RMS.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from validation.comparison.judging import Change
from validation.comparison.run_scatter import with_run_scatter
from validation.comparison.scenarios import Comparison
from validation.comparison.significance import bootstrap, mcnemar, sign_test
from validation.comparison.turnover import ruin_change
from validation.measure.metrics import METRICS
from validation.measure.offsets import MEASURED_PMTS, OFFSET_RMS

_KEPT_TRACKS = replace(METRICS["good_efficiency"], name="good_tracks", label="Good tracks, relative to the base")
_RELATIVE_RMS = replace(
    OFFSET_RMS,
    name="offset_rms_relative",
    label="Offset error, RMS over the two sides' mean",
    kind="pooled offset error",
)


def by_part(comparisons: Iterable[Comparison]) -> dict[str, list[Comparison]]:
    parts: dict[str, list[Comparison]] = {}
    for comparison in comparisons:
        parts.setdefault(comparison.part, []).append(comparison)
    return parts


def all_changes(comparisons: Iterable[Comparison], *, pool_single: bool = False) -> Iterator[Change]:
    """Yield each part's pooled changes, and then its scenarios' own. One scenario alone needs no pooling as a rule."""
    for part, group in by_part(comparisons).items():
        scenario = f"{part}, all scenarios"
        fewest = 1 if pool_single else 2
        of_tracks = [comparison for comparison in group if comparison.discordant]
        # A calibration that starts elsewhere ends at nearly the same offsets, so it is no second measurement.
        of_offsets = list({c.sample: c for c in reversed(group) if c.pmts}.values())
        pooled = _pooled_tracks(scenario, of_tracks) if len(of_tracks) >= fewest else []
        pooled += _pooled_offsets(scenario, of_offsets) if len(of_offsets) >= fewest else []
        changes = [replace(change, is_pooled=True) for change in pooled]
        changes += [change for comparison in group for change in comparison.changes]
        yield from (with_run_scatter(replace(change, part=part)) for change in changes)


def _pooled_tracks(scenario: str, comparisons: Sequence[Comparison]) -> list[Change]:
    """Test ruined against mended and lost against gained tracks, with each muon as one trial of the sign test."""
    discordant = [(c.sample, c.discordant) for c in comparisons if c.discordant]
    ruin = _net_by_muon((sample, each.muons[each.ruined], each.muons[each.mended]) for sample, each in discordant)
    changes = [ruin_change(scenario, int((ruin > 0).sum()), int((ruin < 0).sum()))]
    if good_count := sum(each.good_count for _, each in discordant):
        gain = _net_by_muon((sample, each.muons[each.gained], each.muons[each.lost]) for sample, each in discordant)
        kept = 1 + float(gain.sum()) / good_count
        error = float(np.linalg.norm(gain)) / good_count
        p_value = sign_test(int((gain > 0).sum()), int((gain < 0).sum()))
        efficiencies = (change for c in comparisons for change in c.changes if change.metric.kind == "efficiency")
        scale = max(change.tolerance_scale for change in efficiencies)
        changes.append(Change(scenario, _KEPT_TRACKS, 1.0, kept, error, p_value, 1.0, kept, tolerance_scale=scale))
    return changes


def _net_by_muon(scenarios: Iterable[tuple[str, Array, Array]]) -> Array:
    """Return each muon's net vote: how often it is in a scenario's first array, less how often in its second."""
    votes = pd.concat(
        pd.DataFrame({"sample": sample, "muon": muons, "vote": vote})
        for sample, muons_for, muons_against in scenarios
        for muons, vote in ((muons_for, 1), (muons_against, -1))
    )
    return np.asarray(votes.groupby(["sample", "muon"])["vote"].sum())


def _pooled_offsets(scenario: str, comparisons: Sequence[Comparison]) -> list[Change]:
    """Test the offsets of several scenarios together, each scaled by its RMS error so that all weigh alike."""
    scaled = [_in_units_of_rms(*comparison.pmts) for comparison in comparisons if comparison.pmts]
    base, new = (pd.concat(side, ignore_index=True) for side in zip(*scaled, strict=True))
    both = (base["measured"] & new["measured"]).to_numpy()
    return [
        *mcnemar(scenario, MEASURED_PMTS, MEASURED_PMTS.of(base), MEASURED_PMTS.of(new)),
        *bootstrap(scenario, [_RELATIVE_RMS], base, new, both),
    ]


def _in_units_of_rms(*sides: pd.DataFrame) -> list[pd.DataFrame]:
    rms_ns = OFFSET_RMS.measure(pd.concat(sides)).value
    return [table.assign(d_offset_ns=table["d_offset_ns"] / rms_ns) for table in sides]
