"""Take the detector's response from its twin: the effective area for a muon from each cell to end in each outcome.

The twin's muons come from a fixed sky that has no mountain, and their energies from flat rock. With n muons thrown at
the area A, of which the share p comes from a cell, each event from that cell stands for the area A / (n p).
"""

import functools
import itertools
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recon.base.arrays import Array
from recon.base.tallies import one_run
from recon.base.workers import Workers
from recon.calibration.passes import added
from recon.constants import constants_at, periods_of
from recon.hall.terrain import FLAT
from toymc.directions import Directions
from toymc.generator import BLOCK_EVENTS, Generator, simulated, under_sky
from toymc.muons import target_area_m2
from toymc.settings import MuonSettings, SimulationSettings, walk_settings
from validation.flux.cells import CELL_BEARING_DEG, CELL_COSINE, CELLS, COLUMNS, ROWS, cells_of
from validation.flux.counts import HIT_BINS, OUTCOMES, Tracking, outcomes_of
from validation.settings import Config

# This is far from the seeds of users, and from that of the twin in `tune`.
_SEED = 900_000
# The twin's intensity rises with cos zenith about as under rock, but leaves enough muons at the horizon for any site.
_TWIN_SKY = (0.1 + CELL_COSINE) / (0.1 + CELL_COSINE).sum()


class Response(NamedTuple):
    """For each true cell, the twin's lit events by outcome, by hits and with an RPC hit, and the area of one."""

    events: sparse.csr_array
    by_hits: sparse.csr_array
    with_rpc_hit: Array
    area_m2: Array

    def areas_m2(self) -> sparse.csr_array:
        """Return the effective areas, by outcome and true cell."""
        return self.events @ sparse.diags_array(self.area_m2)


class _TwinCounts(NamedTuple):
    events: sparse.csr_array
    by_hits: sparse.csr_array
    with_rpc_hit: Array
    thrown: float

    def times(self, weight: float) -> "_TwinCounts":
        return _TwinCounts(
            self.events * weight, self.by_hits * weight, self.with_rpc_hit * weight, self.thrown * weight
        )


def twin_settings(config: Config) -> SimulationSettings:
    """Return the settings for a steady twin with downward muons, whose time walk the tracker undoes."""
    given, walk = config.simulation, config.time_walk
    bundles = given.muons.model_dump(include={"bundle_size", "bundle_share", "bundle_separation_m"})
    # The PMT table says which channels are dead.
    electronics = walk_settings(walk.at_2_pe_ns, walk.decay_pe, walk.tail_at_2_pe_ns) | {"dead_share": 0.0}
    settings = given.changed(ad_light=config.switches.use_ads, changes=(), electronics=electronics)
    return settings.model_copy(update={"muons": MuonSettings(**bundles)})


def response_of(
    tracking: Tracking,
    settings: SimulationSettings,
    event_count: int,
    by_period: Array,
    workers: Workers,
    kind: type[Generator] = Generator,
) -> Response:
    """Simulate and track a twin, whose lit events share the periods as the data's ``by_period`` do."""
    blocks = -(-event_count // BLOCK_EVENTS)
    periods = np.searchsorted(by_period.cumsum(), (np.arange(blocks) + 0.5) / blocks * by_period.sum())
    job = functools.partial(_count_block, tracking, settings, kind)
    # The tracker's warnings about the data would only be repeated.
    with one_run(concludes=False):
        counted = workers.map(job, enumerate(periods.tolist()), "twin", blocks, thread_safe=tracking.thread_safe)
        grouped = itertools.groupby(zip(periods, counted, strict=True), itemgetter(0))
        sums = [functools.reduce(added, (counts for _, counts in group)) for _, group in grouped]
    # A block has a fixed number of triggers, of which fewer are lit in a dark period. So the periods need weights.
    lit = np.array([each.events.sum() for each in sums]).clip(1)
    weights = np.unique(periods, return_counts=True)[1] / blocks * lit.sum() / lit
    events, by_hits, with_rpc_hit, thrown = added(*map(_TwinCounts.times, sums, weights))
    return Response(events, by_hits, with_rpc_hit, target_area_m2(tracking.hall) / (thrown * _TWIN_SKY))


def _count_block(
    tracking: Tracking, settings: SimulationSettings, kind: type[Generator], block_and_period: tuple[int, int]
) -> _TwinCounts:
    block, period = block_and_period
    start = periods_of(tracking.hall, tracking.offsets).starts[period]
    hall, offsets = constants_at(start, tracking.hall, tracking.offsets)
    generator = kind(replace(hall, terrain=FLAT), _SEED, settings, np.nan_to_num(offsets.offset_ns))
    widths = np.tile([1 / ROWS, 360 / COLUMNS], (CELLS, 1))
    sky = Directions(CELL_COSINE, hall.azimuth_deg(CELL_BEARING_DEG), _TWIN_SKY, widths)
    ids = range(block * BLOCK_EVENTS, (block + 1) * BLOCK_EVENTS)
    events, truth, thrown = simulated(under_sky(generator, sky), ids)

    steady = replace(tracking, hall=hall, offsets=offsets)
    hits = steady.hits_if_lit(events)
    lit = hits > 0
    outcomes = outcomes_of(steady.tracks(events), hall)[lit]
    cells = cells_of(truth["true_theta_deg"].to_numpy(), truth["true_phi_deg"].to_numpy(), hall)[lit]
    return _TwinCounts(
        sparse.csr_array((np.ones(len(cells)), (outcomes, cells)), (OUTCOMES, CELLS)),
        sparse.csr_array((np.ones(len(cells)), (hits[lit], cells)), (HIT_BINS, CELLS)),
        np.bincount(cells, events.rpc.counts[lit] > 0, CELLS),
        thrown,
    )
