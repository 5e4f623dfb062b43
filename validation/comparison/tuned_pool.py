"""Compare two sides' ``tune`` on the frozen events of a worn pool.

Channels, offsets and tracks are set against the pool's truth, and compared as in any scenario. The true optical
constants are not known, so each fitted one gets a t test of its change in units of its stated error.
"""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recon.files.event_files import EventFiles
from recon.files.track_files import TrackFiles
from recon.hall.pmts import SOUND
from recon.offsets import centred
from validation.comparison import runner
from validation.comparison.judging import UNCHANGED, Change
from validation.comparison.pairs import Pair
from validation.comparison.plan import TUNE
from validation.comparison.records import Record
from validation.comparison.scenarios import Comparison, compare_offsets
from validation.comparison.significance import bootstrap, t_test
from validation.comparison.verdict import Verdict
from validation.frozen import FROZEN_HALL, WORN_EVENTS, WORN_TUNING_EVENTS, worn_channels
from validation.measure.event_summary import EventSummary, summarise_events
from validation.measure.metrics import METRICS, Metric
from validation.measure.offsets import CONVERGED, OFFSET_PULL_WIDTH, OFFSET_RMS
from validation.measure.outcomes import load_outcomes
from validation.reporting.page import Table
from validation.tuning import tuned

_SCENARIO = f"{FROZEN_HALL} worn {TUNE}"
# Each tuning trains its own light model, and any change of its input acts on that like another seed. The tracks of two
# sound tunings therefore differ for real, and are given tolerances this many times wider. With other seeds, the
# median errors moved by up to 9% and the efficiency by 2%.
_TRACK_TOLERANCE_SCALE = 4.0

# Tracks have moved beyond rounding if this share of them was lost, gained, or turned by more than this angle.
# Another rounding does that to about 0.5%.
_MOVED_SHARE = 0.03
_MOVED_DEG = 0.1

# A constant could hide any move behind its own error, if that were free to grow.
_MOST_ERROR_GROWTH = 4

_MATCHES = replace(CONVERGED, name="matches", label="The toy matches the data (1 or 0)")
_FAULTS_NAMED = Metric("faults_named", "Faulty channels named rightly", "mean", itemgetter("is_named"), "channels")
_SOUND_KEPT = Metric("sound_kept", "Sound channels kept live", "mean", itemgetter("is_kept"), "channels")
_RESPONSE_RMS = Metric("response_rms", "Response error, RMS", "rms", itemgetter("d_log_response"), "offset error")
_QUOTED_OF_CHANNELS = (_FAULTS_NAMED, _SOUND_KEPT, _RESPONSE_RMS, OFFSET_RMS, OFFSET_PULL_WIDTH)
_QUOTED_OF_TRACKS = {
    "off": ("efficiency", "direction_median_deg", "error_coverage"),
    "require": ("efficiency_one_rpc", "direction_median_deg", "error_coverage"),
}


class TunedPools(NamedTuple):
    """The comparisons of two tunings, the tracks that those rest on, and each side's own figures."""

    comparisons: list[Comparison]
    pairs: dict[str, Pair]
    figures: Table


def rests_on_moved_results(verdict: Verdict, pairs: Mapping[str, Pair]) -> bool:
    """Tell whether the likelihood's tracks, or the first offsets from ``global``, have moved beyond rounding."""
    if any(change.part in ("likelihood", "global") and change.verdict != UNCHANGED for change in verdict.changes):
        return True
    names = [c.scenario for c in verdict.comparisons if c.part == "likelihood" and not c.identical]
    return any(pairs[name].moved_share(_MOVED_DEG) > _MOVED_SHARE for name in names)


def compare_tunings(base: Path, new: Path) -> TunedPools:
    """Compare what the runner's job ``tune`` has left in each side's folder."""
    events = summarise_events(EventFiles(WORN_EVENTS))
    reports = [json.loads((runner.pool_in(folder) / tuned.MANIFEST).read_text()) for folder in (base, new)]
    channels = [_channel_record(runner.pool_in(folder), events.files) for folder in (base, new)]
    comparisons = [_compared_pools(channels, reports)]
    pairs = {}
    for rpc in runner.TUNED_RPC_MODES:
        name = f"{_SCENARIO} rpc-{rpc}"
        pairs[name] = Pair(*(load_outcomes(events, TrackFiles(runner.tracks_in(side, rpc))) for side in (base, new)))
        comparison = pairs[name].compared(name)
        changes = [replace(change, tolerance_scale=_TRACK_TOLERANCE_SCALE) for change in comparison.changes]
        comparisons.append(replace(comparison, changes=changes))
    rows = [
        [metric.label, "", *(f"{metric.measure(side.table).value:.3g}" for side in channels)]
        for metric in _QUOTED_OF_CHANNELS
    ]
    rows += _track_figures(events, pairs.values(), new)
    caption = (
        f"Tuned on the first {WORN_TUNING_EVENTS:,} events. These figures of tracks are for the later events with one "
        "muon. Untuned tracks have the true offsets."
    )
    figures = Table([f"{TUNE} on the worn pool", "Untuned", "Base", "New"], rows, caption)
    return TunedPools([replace(comparison, part=TUNE) for comparison in comparisons], pairs, figures)


def _channel_record(pool: Path, events: EventFiles) -> Record:
    """Set a tuned folder's channels against the truth.

    The two makes of PMT walk differently, and one walk is fitted for both, so each make's offsets have a free mean.
    """
    true = worn_channels()
    found = pd.read_csv(pool / tuned.PMTS).merge(pd.read_csv(pool / tuned.OFFSETS), on="pmt")
    table = events.hall.pmts
    is_sound = (true["status"] == SOUND).to_numpy()
    has_partner = true["partner"].isna() | (found["partner"] == true["partner"])
    make = pd.DataFrame({"zone": table.detector, "model": table.model}).groupby(["zone", "model"]).ngroup().to_numpy()
    error_ns = centred(np.where(is_sound, found["offset_ns"] - events.offsets.offset_ns, np.nan), make)
    log_response = np.where(is_sound, np.log(found["response"] / true["response"].where(is_sound)), np.nan)
    columns = {
        "is_named": np.where(is_sound, np.nan, (found["status"] == true["status"]) & has_partner),
        "is_kept": np.where(is_sound, found["live"], np.nan),
        "d_log_response": centred(log_response, table.detector),
        "measured": np.isfinite(error_ns),
        "d_offset_ns": error_ns,
        "offset_pull": error_ns / found["error_ns"],
    }
    return Record(pd.DataFrame(columns), {name: found[name].to_csv() for name in found})


def _compared_pools(channels: list[Record], reports: list[dict[str, Any]]) -> Comparison:
    base, new = (
        side._replace(table=side.table.assign(converged=report["passed"]))
        for side, report in zip(channels, reports, strict=True)
    )
    offsets = compare_offsets(_SCENARIO, base, new)
    changes = [replace(c, metric=_MATCHES) if c.metric is CONVERGED else c for c in offsets.changes]
    # The faults are gross, so a sound tuning names the same channels every time.
    for metric, table in ((_FAULTS_NAMED, _without_gains_if_any_lost(base.table, new.table)), (_SOUND_KEPT, new.table)):
        base_share, new_share = metric.measure(base.table).value, metric.measure(table).value
        changes.append(t_test(_SCENARIO, metric, base_share, new_share, 0.0))
    both = (base.table["measured"] & new.table["measured"]).to_numpy()
    changes += bootstrap(_SCENARIO, [_RESPONSE_RMS], base.table, new.table, both)

    before, after = (_fitted(report["constants"]) for report in reports)
    kept = [name for name in before if name in after and _is_as_precise(before[name], after[name])]
    changes += [_moved_constant(name, before[name], after[name]) for name in kept]
    lost = [name for name in before if name not in kept]
    problems = [f"{_SCENARIO}: the new side fits {name} far less precisely, or not at all" for name in lost]
    identical = offsets.identical and _results(before) == _results(after)
    return replace(offsets, changes=changes, identical=identical, problems=[*offsets.problems, *problems])


def _results(constants: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """Return each constant's value and error, without its label, which may have been reworded."""
    return {name: (constant["value"], constant["error"]) for name, constant in constants.items()}


def _without_gains_if_any_lost(base: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Leave out the faults that only the new side names if it misses any, since one does not make up for another."""
    any_lost = (new["is_named"] < base["is_named"]).any()
    return new.assign(is_named=new["is_named"] * base["is_named"]) if any_lost else new


def _fitted(constants: Mapping[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {name: constant for name, constant in constants.items() if constant["error"]}


def _is_as_precise(base: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return bool(new["error"] < _MOST_ERROR_GROWTH * base["error"])


def _moved_constant(name: str, base: Mapping[str, Any], new: Mapping[str, Any]) -> Change:
    """Test the change of a fitted constant. Its true value is not known, so either direction is for the worse."""
    metric = Metric(name, base["label"], "mean", itemgetter(name), "constant")
    # Most errors grow with the value. With the base's alone, no fall of a poorly known constant could be significant.
    error = math.sqrt(base["error"] * new["error"])
    return replace(t_test(_SCENARIO, metric, base["value"], new["value"], error), tolerance_scale=error)


def _track_figures(events: EventSummary, pairs: Iterable[Pair], new: Path) -> Iterator[list[str]]:
    event_id = events.table["event_id"]
    is_single = ~event_id.isin([] if events.extra_muons is None else events.extra_muons["event_id"])
    held_out = is_single & (np.arange(len(event_id)) >= WORN_TUNING_EVENTS)
    for rpc, pair in zip(runner.TUNED_RPC_MODES, pairs, strict=True):
        untuned = load_outcomes(events, TrackFiles(runner.tracks_in(new, rpc, is_tuned=False)))
        for metric in (METRICS[name] for name in _QUOTED_OF_TRACKS[rpc]):
            figures = [str(metric.measure(side.table[held_out])) for side in (untuned, *pair)]
            yield [f"--rpc {rpc}: {metric.label}", *figures]
