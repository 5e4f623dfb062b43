"""Read the truth columns of event files."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.errors import InputError
from recon.events import EventBatch
from recon.files.event_columns import flat_values
from recon.files.event_files import EventFiles
from recon.tracks import PARAMETERS

TRUE_TRACK = [f"true_{name}" for name in PARAMETERS]
TRUE_EXTRA = [f"true_extra_{name}" for name in PARAMETERS]


def has_truth(events: EventFiles) -> bool:
    present = [events.has_column(name) for name in TRUE_TRACK]
    if any(present) and not all(present):
        raise InputError(f"{events}: has truth, but no column {TRUE_TRACK[present.index(False)]}; add it")
    return all(present)


def has_extra_muons(events: EventFiles) -> bool:
    return all(map(events.has_column, TRUE_EXTRA))


def require_truth(events: EventFiles, purpose: str) -> None:
    if not has_truth(events):
        raise InputError(f"{events}: has no truth, which {purpose} needs; give events with {', '.join(TRUE_TRACK)}")


def numbers(table: pa.Table, names: Sequence[str], events: EventFiles) -> pd.DataFrame:
    """Columns of one number an event, in our units and without the prefix ``true_``; NaN where there is none."""
    frame = pd.DataFrame(index=range(len(table) if names else 0))
    for name in names:
        counts, values = flat_values(table, name, pa.float64(), str(events))
        if (counts > 1).any():
            raise InputError(f"{events}: column {name} must hold one number an event; further muons go in true_extra_*")
        column = np.full(len(table), np.nan)
        column[counts == 1] = values * events.settings.scales.get(name, 1.0)
        frame[name.removeprefix("true_")] = column
    return frame


def with_true_tracks(events: EventFiles) -> Iterator[tuple[EventBatch, pd.DataFrame]]:
    """Each batch with its true tracks, as ``Generator.along`` takes them: with any energies and further muons."""
    names = TRUE_TRACK + [name for name in ["true_energy_gev"] if events.has_column(name)]
    lists = ["true_extra_x0_m", "true_extra_y0_m"] if has_extra_muons(events) else []
    for batch, table in events.batches_with(names + lists):
        yield batch, numbers(table, names, events).assign(**_lists(table, lists, events))


def _lists(table: pa.Table, names: Sequence[str], events: EventFiles) -> dict[str, pd.Series]:
    """As ``numbers``, for columns that hold equally many numbers in each event."""
    columns = {}
    lengths = set()
    for name in names:
        counts, values = flat_values(table, name, pa.float64(), str(events))
        lengths.add(counts.tobytes())
        pieces = np.split(values * events.settings.scales.get(name, 1.0), counts.cumsum())[:-1]
        columns[name.removeprefix("true_")] = pd.Series(pieces, dtype=object)
    if len(lengths) > 1:
        raise InputError(f"{events}: {' and '.join(names)} differ in length in an event; give each muon both")
    return columns


def first_with_truth(events: EventFiles, count: int) -> tuple[EventBatch, pd.DataFrame]:
    """The part of a sample that a fit may use, with its true tracks."""
    require_truth(events, "the fit")
    kept = []
    frames = []
    for batch, truth in with_true_tracks(events):
        kept += list(batch)
        frames.append(truth)
        if len(kept) >= count:
            break
    if not kept:
        raise InputError(f"{events}: holds no events; give a sample to fit to")
    return EventBatch.from_events(kept[:count]), pd.concat(frames, ignore_index=True)[:count]
