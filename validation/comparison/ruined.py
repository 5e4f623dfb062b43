"""Find what the ruined or lost tracks of a failed comparison have in common, and draw the worst of them.

A trait of the true muon, such as its wall of entry, is common to them if it is more frequent there than among all the
base's tracks: by a one-sided binomial test, with the Bonferroni correction for the number of traits.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from recon.base.arrays import Array
from validation.comparison.judging import RUIN, Change
from validation.comparison.pairs import Pair, furthest_first, track_moves
from validation.comparison.plots import drawn_events
from validation.comparison.pooling import by_part
from validation.comparison.turnover import Discordant
from validation.comparison.verdict import Verdict, further_name
from validation.measure.large_tables import taken
from validation.measure.lines import plane_distances, points_and_directions, surface_names
from validation.measure.outcomes import Outcomes, true_tracks
from validation.measure.truth import TRUE_TRACK
from validation.reporting.page import Section, Table

# The two ways to lose a good track, which are fields of Discordant. Each has its own kind of metric.
_RUINED, _LOST = "ruined", "lost"
_KINDS = {_RUINED: RUIN, _LOST: "efficiency"}
# So many tracks of a scenario give the shares closely enough.
_MOST_TRACKS = 20_000
_THETA_EDGES_DEG = (0, 15, 30, 45, 60, 75, 90, 180)
_PHI_EDGES_DEG = (-180, -135, -90, -45, 0, 45, 90, 135, 180)
# The chance that any trait is called common by accident.
_FALSE_ALARM_RATE = 0.01
_MOST_NAMED = 3
_TRAITS_LISTED = 8
_EVENTS_DRAWN = 2


class _Affected(NamedTuple):
    """The rows of one scenario whose tracks were ruined, or lost."""

    scenario: str
    pair: Pair
    rows: Array


@dataclass(frozen=True)
class RuinedTracks:
    """The tracks of one tracker that were ruined, or else those that were lost, as ``loss`` says.

    ``traits`` has a row for each trait of their muons, by rising p-value.
    """

    part: str
    loss: str
    count: int
    traits: pd.DataFrame
    affected: Sequence[_Affected]

    @property
    def sentence(self) -> str:
        common = self.traits[self.traits["in_common"]][:_MOST_NAMED]
        subject = f"The muons whose good tracks were {self.loss} in {self.part}"
        if common.empty:
            return f"{subject} have no direction, wall, zone or RPC hit in common."
        listed = (f"{row.trait} ({row.share:.0%}, against {row.usual:.0%} of all)" for row in common.itertuples())
        return f"{subject} have in common: {'; '.join(listed)}."

    def section(self) -> Section:
        listed = self.traits[:_TRAITS_LISTED]
        rows = [[t.trait, t.muons, f"{t.share:.0%}", f"{t.usual:.0%}", f"{t.p_value:.1g}"] for t in listed.itertuples()]
        table = Table(
            ["Trait of the true muon", f"{self.loss.title()}", "Share", "Share of all tracks", "p"],
            rows,
            "The traits that stand out most. Those beyond chance are marked.",
            ["bad" if is_common else "" for is_common in listed["in_common"]],
        )
        scenario, pair, worst = max(self.affected, key=lambda affected: len(affected.rows))
        displays = drawn_events(pair, _worst_first(pair, worst)[:_EVENTS_DRAWN], f" of {scenario}")
        return Section(f"{self.loss.title()} tracks of {self.part}", [self.sentence, table, *displays], folded=False)

    def to_json(self) -> dict[str, object]:
        return {"part": self.part, "fate": self.loss, "muons": self.count, "traits": self.traits}


def ruined_tracks(verdict: Verdict, pairs: Mapping[str, Pair]) -> list[RuinedTracks]:
    """Describe the ruined or the lost tracks of each tracker that fails, or both."""
    described = []
    for part, comparisons in by_part(verdict.comparisons).items():
        named = {comparison.scenario: comparison for comparison in comparisons}
        named |= {further_name(further.scenario): further for further in verdict.further if further.part == part}
        discordant = {name: comparison.discordant for name, comparison in named.items() if comparison.discordant}
        failures = [change for change in verdict.changes if change.part == part and verdict.is_failure(change)]
        for loss in _losses_behind(failures, discordant.values()):
            affected = [_Affected(name, pairs[name], getattr(events, loss)) for name, events in discordant.items()]
            muons = _muons([(each.pair.base, each.rows) for each in affected])
            all_muons = _muons([(each.pair.base, np.flatnonzero(each.pair.base.table["found"])) for each in affected])
            described.append(RuinedTracks(part, loss, len(muons), _traits(muons, all_muons), affected))
    return described


def _losses_behind(failures: Sequence[Change], discordant: Collection[Discordant]) -> list[str]:
    """Tell which of "ruined" and "lost" to describe: those whose own tests fail.

    Where only other metrics fail, it is the one with the larger excess over its opposite.
    """
    kinds = {change.metric.kind for change in failures}
    failed = [loss for loss, kind in _KINDS.items() if kind in kinds and any(len(getattr(d, loss)) for d in discordant)]
    if failed or not failures:
        return failed
    ruin = sum(len(events.ruined) - len(events.mended) for events in discordant)
    loss = sum(len(events.lost) - len(events.gained) for events in discordant)
    if max(ruin, loss) <= 0:
        return []
    return [_RUINED if ruin >= loss else _LOST]


def _muons(chosen: Sequence[tuple[Outcomes, Array]]) -> pd.DataFrame:
    """Tabulate the traits of these rows' muons. A muon that several scenarios track counts once."""
    tables = [_traits_of(outcomes, rows[:: len(rows) // _MOST_TRACKS + 1]) for outcomes, rows in chosen if len(rows)]
    return pd.concat(tables).drop_duplicates(TRUE_TRACK).drop(columns=TRUE_TRACK)


def _traits_of(outcomes: Outcomes, rows: Array) -> pd.DataFrame:
    table = taken(outcomes.table, rows, [*TRUE_TRACK, "iws_triggered", "one_rpc_hit"]).dropna()
    tank = outcomes.events.files.hall.tank
    point, towards = points_and_directions(true_tracks(table), tank)
    entries, exits = plane_distances(tank.outer, point, -towards)
    surfaces = np.array(surface_names(tank.outer))
    return table[TRUE_TRACK].assign(
        theta=_bands("theta", table["true_theta_deg"], _THETA_EDGES_DEG),
        phi=_bands("phi", table["true_phi_deg"], _PHI_EDGES_DEG),
        entry=np.char.add("entry by ", surfaces[entries.argmax(axis=1)]),
        exit=np.char.add("exit by ", surfaces[exits.argmin(axis=1)]),
        zone=np.where(
            table["iws_triggered"], f"light in the {tank.inner.name}", f"light in the {tank.outer.name} alone"
        ),
        rpc=np.where(table["one_rpc_hit"], "one RPC hit", "no single RPC hit"),
    )


def _bands(what: str, angle_deg: pd.Series, edges: Sequence[int]) -> Array:
    names = np.array([f"{what} of {low} to {high} degrees" for low, high in pairwise(edges)])
    return np.asarray(names[np.digitize(angle_deg, edges[1:-1])])


def _traits(muons: pd.DataFrame, all_muons: pd.DataFrame) -> pd.DataFrame:
    """Test each trait for being more frequent among these muons than among all."""
    counts, all_counts = (table.melt()["value"].value_counts() for table in (muons, all_muons))
    usual = all_counts.reindex(counts.index, fill_value=1).to_numpy() / len(all_muons)
    p_value = special.bdtrc(counts.to_numpy() - 1, len(muons), usual)
    traits = {
        "trait": counts.index,
        "muons": counts.to_numpy(),
        "share": counts.to_numpy() / len(muons),
        "usual": usual,
        "p_value": p_value,
        "in_common": p_value < _FALSE_ALARM_RATE / len(all_counts),
    }
    return pd.DataFrame(traits).sort_values(["p_value", "muons"], ascending=[True, False], ignore_index=True)


def _worst_first(pair: Pair, rows: Array) -> list[int]:
    rows = rows[:_MOST_TRACKS]
    moves = track_moves(*(taken(side.table, rows) for side in pair))
    return list(rows[furthest_first(moves).index])
