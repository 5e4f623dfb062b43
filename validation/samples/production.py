"""Simulate events into a file."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from recon.base.errors import InputError
from recon.base.outputs import PathLike, check_outputs
from recon.base.parts import PartResult, PartsOnCluster, parts_folder
from recon.base.workers import Workers
from recon.files.event_columns import events_to_table
from recon.files.live_time import live_time_entry
from recon.files.metadata import Metadata, file_metadata
from recon.files.writers import table_writer, write_part
from recon.hall import load_hall
from recon.hall.loading import hall_files
from recon.offsets import load_offsets
from toymc.generator import BLOCK_EVENTS, Generator, throwing_rate_hz
from toymc.settings import SimulationSettings
from validation.samples.campaign import SimulatedCampaign


class Production(NamedTuple):
    """What ``simulate_file`` wrote.

    Attributes:
        events: How many events the file holds.
        rate_hz: The rate of such events in the hall, in Hz.
        rate_error_hz: Its statistical error.
    """

    events: int
    rate_hz: float
    rate_error_hz: float


class _Rows(NamedTuple):
    """Some rows of an event file, as a table or as the file of a part, and the number of muons thrown for them."""

    rows: pa.Table | Path
    thrown: int


def _rows(campaign: SimulatedCampaign, ids: range) -> _Rows:
    events, truth, thrown = campaign.events(ids)
    recorded = events_to_table(events, as_tdc=campaign.generators[0].settings.electronics.round_to_tdc)
    return _Rows(pa.table(recorded.columns + truth.columns, recorded.column_names + truth.column_names), thrown)


def _parse_shard(shard: str) -> tuple[int, int]:
    parts = re.fullmatch(r"(\d+)/(\d+)", shard.strip())
    if not parts or not 1 <= int(parts[1]) <= int(parts[2]):
        raise InputError(f"shard {shard!r}: write K/N with K from 1 to N, as in 3/10")
    return int(parts[1]), int(parts[2])


def simulate_file(
    output: PathLike,
    hall: PathLike,
    events: int,
    seed: int,
    *,
    pmts: PathLike | None = None,
    offsets: PathLike | None = None,
    six_ads: bool = False,
    shard: str | None = None,
    first_id: int = 0,
    settings: SimulationSettings | None = None,
    workers: Workers | None = None,
) -> Production:
    """Simulate triggered events, and write them with their truth and their live time.

    Args:
        output: The event file: ROOT if its name ends in .root, and otherwise Parquet.
        hall: "EH1", "EH2", "EH3", or the TOML file of a description.
        events: How many, in the whole production.
        seed: Zero or more. The same seed gives the same events.
        pmts: A PMT table as a CSV file; by default the description's own.
        offsets: The true time offsets: a CSV file, "zero" or "default". Otherwise they are drawn from the seed.
            Where they or the table have periods, each event gets the constants and the run of its id's period.
        six_ads: The early period, in which EH2 lacked AD2 and EH3 lacked AD4.
        shard: "K/N" writes only the K-th of N parts of the production, counting from 1.
        first_id: The id of the production's first event.
        settings: By default direct light in a detector without faults.
        workers: Where the chunks run; by default on all cores.

    Returns:
        ``events``, the number written, and the trigger rate with its error in Hz: ``rate_hz`` and ``rate_error_hz``.

    Raises:
        InputError: An argument is out of range, a table cannot be read, or the output is an input or not writable.
    """
    settings = settings or SimulationSettings()
    workers = workers or Workers()
    check_outputs([output], [*hall_files(hall), pmts, offsets, settings.muons.directions_file])
    if events < 0 or not 0 <= first_id < 2**62:
        raise InputError(f"{events} events from id {first_id} on: neither can be negative, nor the id over 2^62")
    described = load_hall(hall, pmts, six_ads=six_ads)
    described = described.with_ad_pmts() if settings.ad_light else described
    campaign = SimulatedCampaign.of(
        described, None if offsets is None else load_offsets(offsets, described), seed, settings
    )
    metadata = _metadata_of(campaign)
    index, count = _parse_shard(shard or "1/1")
    begin, end = (first_id + events * part // count for part in (index - 1, index))
    if shard:
        production = hashlib.sha256(json.dumps([metadata, events, first_id, count]).encode()).hexdigest()[:16]
        metadata["shard"] = {"index": index, "count": count, "events": end - begin, "production": production}
    return _write(output, metadata, campaign, range(begin, end), workers)


def write_events(output: PathLike, generator: Generator, ids: range, workers: Workers) -> Production:
    """Write a generator's events to a scratch file, without the checks of ``simulate_file``."""
    campaign = SimulatedCampaign.steady(generator)
    return _write(output, _metadata_of(campaign), campaign, ids, workers)


def _metadata_of(campaign: SimulatedCampaign) -> Metadata:
    generator = campaign.generators[0]
    settings = {"simulation": generator.settings.model_dump()}
    return file_metadata("events", campaign.hall, campaign.true_offsets, seed=generator.seed, settings=settings)


def _write(
    output: PathLike, metadata: Metadata, campaign: SimulatedCampaign, ids: range, workers: Workers
) -> Production:
    generator = campaign.generators[0]
    with table_writer(output, metadata) as writer, parts_folder(output, workers) as folder:
        thrown = 0
        for made in _in_order(campaign, ids, folder, workers):
            writer.write(made.rows)
            thrown += made.thrown
        writer.metadata |= live_time_entry(thrown / throwing_rate_hz(generator), len(ids))
        # On Dask, the client then needs none of the generator's kernels.
        (rate,) = (workers if workers.scheduler else Workers(1)).map(Generator.trigger_rate_hz, [generator], "rate")
    return Production(len(ids), *rate)


def _in_order(campaign: SimulatedCampaign, ids: range, folder: Path, workers: Workers) -> Iterator[_Rows]:
    """Simulate the rows: in parts on Dask workers that see the folder, and otherwise block by block."""
    label, rest = f"{campaign.generators[0].hall.name} events", ids
    if workers.scheduler:
        parts = PartsOnCluster(workers.scheduler, ids, BLOCK_EVENTS, label)
        yield from parts.map(partial(_write_part, campaign, folder), _blocks)
        rest = parts.rest
    # A file without events still needs its columns.
    if rest or not ids:
        blocks = _blocks(rest)
        yield from workers.map(partial(_rows, campaign), blocks, label, len(blocks))


def _blocks(ids: range) -> list[range]:
    bounds = [ids.start, *range((ids.start // BLOCK_EVENTS + 1) * BLOCK_EVENTS, ids.stop, BLOCK_EVENTS), ids.stop]
    return list(map(range, bounds, bounds[1:]))


def _write_part(campaign: SimulatedCampaign, folder: Path, blocks: Iterable[range]) -> PartResult[_Rows]:
    thrown = []

    def table_of(block: range) -> pa.Table:
        made = _rows(campaign, block)
        thrown.append(made.thrown)
        return made.rows

    part = write_part(map(table_of, blocks), folder)
    return PartResult(_Rows(part, sum(thrown)))
