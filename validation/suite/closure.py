"""Close the loop of ``validate``: unfold a sample's tracks as ``flux`` does, and compare with the generated sky.

The data are the tracks that the sample already has. Only the twin is new, and it does not know the hall's terrain.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon.base.workers import Workers
from recon.calibration.passes import added
from recon.files.event_files import EventFiles, stored_live_time
from recon.hall import Hall
from recon.trackers import load_tracker
from toymc.generator import StoringGenerator
from toymc.settings import SimulationSettings
from validation.flux import plots
from validation.flux.binning import Unfolder
from validation.flux.counts import Counts, Tracking, has_enough_tracks
from validation.flux.expectation import Agreement, Expectation
from validation.flux.response import response_of, twin_settings
from validation.flux.unfolding import Unfolded
from validation.measure.estimates import UNKNOWN, Estimate
from validation.measure.flux import CHI2, FLUX_LABELS, MISPLACED, TOTAL_RATIO, misplaced_share
from validation.measure.scenario import Scenario
from validation.measure.scenario_names import flux_scenario_name
from validation.reporting.page import Item, Plot, Section, Table
from validation.samples.plans import SamplePlan
from validation.settings import Config

# This tracker has the most events, and needs no light model.
_TRACKER = "lms"
# Fewer events give too few bins for a chi2. A larger twin would not fit the cache of simulated hits.
_FEWEST_EVENTS, _MOST_TWIN_EVENTS = 2000, 20_000


class Closure(NamedTuple):
    """A hall's generated sky and the recovered one, which is None if there were too few tracks."""

    name: str
    hall: Hall
    generated: Expectation
    recovered: Unfolded | None
    live_time_s: float

    def metrics(self) -> dict[str, Estimate]:
        if self.recovered is None:
            return dict.fromkeys(FLUX_LABELS, UNKNOWN)
        found, bins = self.recovered.shares, self.recovered.bins
        chi2, dof, _ = Agreement.between(self.recovered, self.generated)
        return {
            TOTAL_RATIO: self.recovered.flux_hz_m2(self.live_time_s * (self.generated.flux_hz_m2 or np.nan)),
            CHI2: Estimate(chi2 / dof, np.sqrt(2 / dof), len(bins)) if dof else UNKNOWN,
            MISPLACED: misplaced_share(found.values, found.errors, self.generated.in_bins(bins).values),
        }


def closure_plans(plans: Sequence[SamplePlan], config: Config) -> list[SamplePlan]:
    """Choose each hall's first sample of the tracker, if the detector is steady and has the hall's own sky."""
    if not _has_steady_sky(config.simulation):
        return []
    suited = [
        plan
        for plan in plans
        if plan.events >= _FEWEST_EVENTS and not plan.tag and any(t.tracker == _TRACKER for t in plan.trackings)
    ]
    return list({plan.hall.name: plan for plan in reversed(suited)}.values())


def _has_steady_sky(settings: SimulationSettings) -> bool:
    muons = settings.muons
    return not (settings.changes or muons.direction_deg or muons.directions_file or muons.upward_share)


def close_loop(plan: SamplePlan, scenarios: Sequence[Scenario], config: Config, workers: Workers) -> Closure:
    """Recover the sky from a sample's scenarios, which are in the order of its trackings."""
    files, settings = scenarios[0].outcomes.events.files, plan.settings(config)
    by_rpc = {
        tracking.rpc: scenario.table
        for tracking, scenario in zip(plan.trackings, scenarios, strict=True)
        if tracking.tracker == _TRACKER
    }
    tracking = Tracking(files.hall, files.offsets, load_tracker(_TRACKER, settings), "auto", settings.flux.lit_hits)
    counts = functools.reduce(added, _counts_with_rpc_auto(files, by_rpc, tracking))
    twin_events = min(plan.events, _MOST_TWIN_EVENTS)
    response = response_of(tracking, twin_settings(settings), twin_events, counts.by_period, workers, StoringGenerator)
    can_unfold = has_enough_tracks(counts.by_outcome) and has_enough_tracks(response.events.sum(axis=1))
    return Closure(
        flux_scenario_name(plan.hall.name, plan.light),
        plan.hall,
        Expectation.in_hall(plan.hall),
        Unfolder.of(counts.by_outcome, response).sky() if can_unfold else None,
        stored_live_time(files).seconds or np.nan,
    )


def _counts_with_rpc_auto(files: EventFiles, by_rpc: dict[str, pd.DataFrame], tracking: Tracking) -> Iterator[Counts]:
    """Count the tracks of --rpc auto: those of "require" in events with one RPC hit, and those of "off" in the rest."""
    first = 0
    for events in files.batches():
        without, through_rpc = (
            by_rpc.get(mode, by_rpc["off"])[first : first + len(events)][["status", "theta_deg", "phi_deg"]]
            for mode in ("off", "require")
        )
        has_one_hit = events.rpc.counts == 1
        tracks = pd.DataFrame({name: np.where(has_one_hit, through_rpc[name], without[name]) for name in without})
        yield Counts.of(events, tracks, tracking)
        first += len(events)


def closure_section(closures: Sequence[Closure]) -> Section:
    metrics = [closure.metrics() for closure in closures]
    rows = [[label, *(each[name] for each in metrics)] for name, label in FLUX_LABELS.items()]
    caption = f"The tracks of {_TRACKER} with --rpc auto, unfolded with a twin that does not know the terrain."
    items: list[Item] = [Table(["", *(closure.name for closure in closures)], rows, caption), plots.HOW_TO_READ]
    for name, _, generated, recovered, _ in closures:
        if recovered:
            items.append(Plot(plots.beside_expectation(recovered, generated, ("Generated", "Recovered")), name))
    return Section("The sky, generated and recovered", items)
