"""Simulate the true tracks of a foreign sample again, and overlay the two."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from muonpool_base.errors import InputError
from muonpool_base.outputs import PathLike
from muonpool_base.workers import Workers
from recon.directions import angle_between_deg, unit_vectors
from recon.events import EventBatch
from recon.files.event_files import EventFiles
from recon.offsets import Offsets
from recon.reconstruction import reconstruct
from recon.tracks import PARAMETERS, first_tracks
from toymc.generator import Generator
from validation.config import Config
from validation.crosscheck.observables import ZoneCounts, count
from validation.measure.estimates import estimate
from validation.pages.page import Page, Section, Table, picture
from validation.pages.result import Report, check_report_folder, write_report
from validation.plots.crosscheck import overlays
from validation.truth import require_truth, with_true_tracks

_RPC_MODES = ("require", "off")
_SHARE_TOLERANCE, _DIRECTION_TOLERANCE = 0.05, 0.15
# The toy repeats a small sample's tracks up to this many events, so that its own statistics hardly count.
_TOY_EVENTS = 9000


class _Side(NamedTuple):
    """``miss_deg`` has a column for each RPC mode and a row for each triggered event, NaN without a track."""

    zones: dict[str, ZoneCounts]
    miss_deg: pd.DataFrame


class Agreement(NamedTuple):
    """``difference`` and ``tolerance`` are absolute for a share of events, and otherwise relative."""

    quantity: str
    sample: float
    toy: float
    difference: float
    tolerance: float
    absolute: bool

    @property
    def passed(self) -> bool:
        return abs(self.difference) <= self.tolerance or bool(np.isnan(self.sample) and np.isnan(self.toy))


@dataclass(frozen=True)
class _Job:
    generator: Generator
    offsets: Offsets
    config: Config
    repeats: int

    def __call__(self, item: tuple[int, tuple[EventBatch, pd.DataFrame]]) -> tuple[_Side, _Side]:
        stream, (events, truth) = item
        known = np.isfinite(truth[PARAMETERS]).all(axis=1).to_numpy()
        events, truth = events.take(known), truth[known].fillna({"energy_gev": np.inf})
        repeated = pd.concat([truth] * self.repeats, ignore_index=True)
        return self._side(events, truth), self._side(self.generator.along(repeated, stream).events, repeated)

    def _side(self, events: EventBatch, truth: pd.DataFrame) -> _Side:
        hall, true, misses = self.generator.hall, unit_vectors(truth["theta_deg"], truth["phi_deg"]), {}
        for rpc in _RPC_MODES:
            tracks = first_tracks(reconstruct(events, hall, self.offsets, rpc=rpc, settings=self.config))
            misses[rpc] = angle_between_deg(unit_vectors(tracks["theta_deg"], tracks["phi_deg"]), true).astype(
                np.float32
            )
        return _Side(
            count(events, truth, hall, self.offsets, self.config), pd.DataFrame(misses)[np.diff(events.hit_start) > 0]
        )


def _agreements(sample: _Side, toy: _Side, tolerance: float) -> Iterator[Agreement]:
    def agreement(name: str, theirs: float, ours: float, allowed: float, absolute: bool) -> Agreement:
        with np.errstate(divide="ignore", invalid="ignore"):
            return Agreement(
                name, theirs, ours, ours - theirs if absolute else np.float64(ours) / theirs - 1, allowed, absolute
            )

    for zone, counts in sample.zones.items():
        for (name, theirs), ours in zip(counts.figures().items(), toy.zones[zone].figures().values(), strict=True):
            is_share = name == "trigger share"
            yield agreement(f"{zone}: {name}", theirs, ours, _SHARE_TOLERANCE if is_share else tolerance, is_share)
    for rpc in _RPC_MODES:
        theirs, ours = (side.miss_deg[rpc].notna().mean() for side in (sample, toy))
        yield agreement(f"lms, rpc {rpc}: efficiency", theirs, ours, _SHARE_TOLERANCE, True)
        theirs, ours = (estimate(side.miss_deg[rpc], "median").value for side in (sample, toy))
        yield agreement(f"lms, rpc {rpc}: median direction error (deg)", theirs, ours, _DIRECTION_TOLERANCE, False)


def crosscheck_sample(
    events: EventFiles,
    output: PathLike,
    *,
    tolerance: float | None = None,
    seed: int = 1,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """It fails if the light differs by more than ``tolerance`` (default 15%, or 20% in EH3), or ``lms`` disagrees."""
    config, workers = config or Config(), workers or Workers()
    config = config if "light" in config.simulation.model_fields_set else config.for_light("realistic")
    check_report_folder(output, events.inputs)
    require_truth(events, "a crosscheck")
    if len(events) == 0:
        raise InputError(f"{events}: holds no events; give a sample to check against")
    tolerance = (0.2 if events.hall.name == "EH3" else 0.15) if tolerance is None else tolerance
    settings = config.simulation.changed(ad_light=False)
    generator = Generator(events.hall, seed, settings, np.nan_to_num(events.offsets.offset_ns))
    job = _Job(generator, events.offsets, config, int(np.clip(_TOY_EVENTS // len(events), 1, 10)))
    totals: list[dict[str, ZoneCounts]] = [{}, {}]
    misses: list[list[pd.DataFrame]] = [[], []]
    for sides in workers.map(job, enumerate(with_true_tracks(events)), "crosscheck", events.chunk_count):
        for total, missed, side in zip(totals, misses, sides, strict=True):
            total.update(
                {zone: total[zone] + counts if zone in total else counts for zone, counts in side.zones.items()}
            )
            missed.append(side.miss_deg)
    sample, toy = (_Side(total, pd.concat(missed)) for total, missed in zip(totals, misses, strict=True))
    agreements = list(_agreements(sample, toy, tolerance))

    def amount(value: float, absolute: bool, sign: str = "") -> str:
        return f"{100 * value:{sign}.1f}" + (" points" if absolute else "%")

    rows = [
        [
            a.quantity,
            f"{a.sample:.4g}",
            f"{a.toy:.4g}",
            amount(a.difference, a.absolute, "+"),
            amount(a.tolerance, a.absolute),
        ]
        for a in agreements
    ]
    table = Table(
        ["Quantity", "Sample", "Toy", "Difference", "Allowed"], rows, marks=["bad" * (not a.passed) for a in agreements]
    )
    failed = [a.quantity for a in agreements if not a.passed]
    verdict = (
        f"FAILED: {len(failed)} of {len(rows)} quantities differ too much"
        if failed
        else f"PASSED: all {len(rows)} quantities agree"
    )
    notes = [
        f"{len(events):,} events in {events.hall.name}, each simulated {job.repeats} times with {settings.light} light."
    ]
    figure = picture(
        overlays({"sample": sample.zones, "toy": toy.zones}), "Each zone, over the events in which it triggered."
    )
    page = Page(
        f"muonpool crosscheck: {events}",
        verdict,
        not failed,
        notes + [f"Differs: {name}" for name in failed],
        [Section("Sample and toy", [figure, table])],
    )
    return write_report(output, page, table, {"quantities": [a._asdict() | {"passed": a.passed} for a in agreements]})
