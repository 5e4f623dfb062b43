"""Decide the metrics that may be worse by a two-stage test, whose second stage has further events.

Those events are independent of the first ones, so the choice of what to test again does not bias the second test. Each
of the two looks has half of the false-alarm rate (Bonferroni). A metric that the second look does not fail stays open
if both p-values, combined by Stouffer's method, still suggest a change.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from scipy import special

from validation.comparison.judging import (
    MAY_BE_WORSE,
    RUIN,
    SUGGESTIVE_P_VALUE,
    WORSE,
    Change,
    judge,
    limited_by_good_tracks,
)
from validation.comparison.pooling import all_changes, by_part
from validation.comparison.scenarios import Comparison
from validation.comparison.verdict import Verdict, verdict_of
from validation.settings import CompareSettings

# It takes a number of further events for each scenario, and compares the two sides on them.
CompareFurther = Callable[[Mapping[str, int]], list[Comparison]]
# No scenario gets more than this many times its first events, however much of the budget is left.
MOST_FACTOR = 8


def two_stage_verdict(
    comparisons: Iterable[Comparison],
    sizes: Mapping[str, int],
    compare_further: CompareFurther,
    settings: CompareSettings,
) -> Verdict:
    """Judge the comparisons, and test what stays open on further events, unless they fail anyway.

    ``sizes`` has the number of events in each scenario of which more can be simulated.
    """
    looks = 2 if settings.follow_up_budget else 1
    first = verdict_of(comparisons, settings, looks=looks)
    counts = dict(_further_counts(first, sizes, settings.follow_up_budget))
    if not (first.passed and counts):
        return first
    further = compare_further(counts)
    again = _second_look(first, further, settings, looks)
    not_repeated = [comparison for comparison in first.comparisons if comparison.scenario not in counts]
    open_elsewhere = _worse_keys(not_repeated, settings, looks)
    settled = {c.key: _settled(c, again.get(c.key), c.key in open_elsewhere) for c in first.changes}
    settled |= {
        c.key: limited_by_good_tracks(c, settled.get(c.decider_key))
        for c in settled.values()
        if c.verdict == MAY_BE_WORSE
    }
    newly_failing = [change for key, change in again.items() if change.fails and key not in settled]
    return replace(
        first,
        changes=[*newly_failing, *settled.values()],
        problems=[problem for comparison in further for problem in comparison.problems],
        further=further,
        further_events=counts,
    )


def _second_look(
    first: Verdict, further: Sequence[Comparison], settings: CompareSettings, looks: int
) -> dict[tuple[str, str], Change]:
    """Judge on further events what was open, what was pooled in the first look, and always the pooled ruined tracks."""
    asked = {key for change in first.open for key in (change.key, change.decider_key)}
    asked |= {change.key for change in first.changes if change.is_pooled}
    changes = [
        change
        for change in all_changes(further, pool_single=True)
        if change.key in asked or (change.is_pooled and change.metric.kind == RUIN)
    ]
    return {change.key: replace(change, on_further_events=True) for change in judge(changes, settings, looks)}


def _worse_keys(comparisons: Sequence[Comparison], settings: CompareSettings, looks: int) -> set[tuple[str, str]]:
    changes = judge(all_changes(comparisons, pool_single=True), settings, looks)
    return {change.key for change in changes if change.verdict in (MAY_BE_WORSE, WORSE)}


def _settled(first: Change, again: Change | None, is_open_elsewhere: bool) -> Change:
    """Return the change that decides a metric: that of the first look, or that of the second.

    Further events cannot clear a pooled change that also shows in scenarios of which there were no more.
    """
    if again is None:
        return first
    if again.fails:
        return again
    if first.verdict != MAY_BE_WORSE or is_open_elsewhere:
        return first
    if again.harm > again.tolerance and _combined_p_value(first, again) < SUGGESTIVE_P_VALUE:
        return replace(again, verdict=MAY_BE_WORSE)
    return again


def _combined_p_value(*looks: Change) -> float:
    """Combine changes in one direction by Stouffer's method."""
    z = sum(-special.ndtri(look.p_value / 2) for look in looks) / math.sqrt(len(looks))
    return float(2 * special.ndtr(-z))


def _further_counts(first: Verdict, sizes: Mapping[str, int], budget: float) -> Iterator[tuple[str, int]]:
    """Yield the scenarios to run again, with their numbers of further events.

    Each tracker and method has a budget of its own, since their costs differ a hundredfold.
    """
    for part, comparisons in by_part(first.comparisons).items():
        repeatable = [comparison for comparison in comparisons if comparison.scenario in sizes]
        open_changes = [change for change in first.open if change.part == part]
        chosen = [comparison.scenario for comparison in repeatable if _bears_on(comparison, open_changes)]
        if chosen:
            allowed = budget * sum(sizes[comparison.scenario] for comparison in repeatable)
            factor = min(allowed / sum(sizes[name] for name in chosen), MOST_FACTOR)
            # A smaller sample than the first would clear a real fault for lack of power.
            yield from ((name, int(factor * sizes[name])) for name in chosen if factor >= 1)


def _bears_on(comparison: Comparison, open_changes: Sequence[Change]) -> bool:
    """Tell whether a scenario has an open change of its own, or has added to an open pooled one."""
    if any(change.scenario == comparison.scenario for change in open_changes):
        return True
    events = comparison.discordant
    has_added = len(events.ruined) + len(events.lost) > 0 if events else not comparison.identical
    return has_added and any(change.is_pooled for change in open_changes)
