"""Settle the metrics that may be worse, by a confirmatory test on further events.

Those events are independent of the first ones, so the choice of what to test again does not bias the second test.
Each of the two looks has half of the false-alarm rate.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from validation.comparison.judging import Change, judge
from validation.comparison.pooling import all_changes, by_part
from validation.comparison.scenarios import Comparison
from validation.comparison.verdict import Verdict, verdict_of
from validation.config import CompareSettings

# It takes a number of further events for each scenario, and compares the two sides on them.
CompareFurther = Callable[[Mapping[str, int]], list[Comparison]]
# No scenario gets more than this many times its first events, however much of the budget is left.
MOST_FACTOR = 8


def settled_verdict(
    comparisons: Iterable[Comparison],
    sizes: Mapping[str, int],
    compare_further: CompareFurther,
    settings: CompareSettings,
) -> Verdict:
    """Judge the comparisons, and follow up what stays open unless they fail anyway.

    ``sizes`` has the number of events in each scenario of which more can be simulated.
    """
    looks = 2 if settings.follow_up_budget else 1
    first = verdict_of(comparisons, settings, looks=looks)
    counts = dict(_further_counts(first, sizes, settings.follow_up_budget))
    if not (first.passed and counts):
        return first
    further = compare_further(counts)
    open_keys = {change.key for change in first.open}
    asked = open_keys | {change.decider_key for change in first.open}
    again = judge((change for change in all_changes(further, pool_single=True) if change.key in asked), settings, looks)
    settled = {change.key: replace(change, on_further_events=True) for change in again if change.key in open_keys}
    return replace(
        first,
        changes=[settled.get(change.key, change) for change in first.changes],
        problems=[problem for comparison in further for problem in comparison.problems],
        further=further,
        further_events=counts,
    )


def _further_counts(first: Verdict, sizes: Mapping[str, int], budget: float) -> Iterator[tuple[str, int]]:
    """Each part has a budget of its own, in events, since their costs differ a hundredfold."""
    for part, comparisons in by_part(first.comparisons).items():
        repeatable = [comparison for comparison in comparisons if comparison.scenario in sizes]
        open_changes = [change for change in first.open if change.part == part]
        chosen = [comparison.scenario for comparison in repeatable if _bears_on(comparison, open_changes)]
        if chosen and budget:
            allowed = budget * sum(sizes[comparison.scenario] for comparison in repeatable)
            factor = min(allowed / sum(sizes[name] for name in chosen), MOST_FACTOR)
            # A smaller sample than the first would clear a real fault for lack of power.
            yield from ((name, int(factor * sizes[name])) for name in chosen if factor >= 1)


def _bears_on(comparison: Comparison, open_changes: Sequence[Change]) -> bool:
    if any(change.scenario == comparison.scenario for change in open_changes):
        return True
    events = comparison.discordant
    has_added = len(events.ruined) + len(events.lost) > 0 if events else not comparison.identical
    return has_added and any(change.is_pooled for change in open_changes)
