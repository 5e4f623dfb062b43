"""Read the truth columns of event files, in our units and without what cannot be true."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from recon.base.arrays import Array
from recon.base.errors import InputError, nearest
from recon.base.placeholders import is_code
from recon.events import EventBatch, joined
from recon.files.event_columns import flat_values
from recon.files.event_files import EventFiles, new_left_out
from recon.files.names import TRUTH_PREFIX, Naming
from recon.hall import Hall
from recon.hits import without_repeated_hits
from recon.screening import lines
from recon.screening.origin import Origin
from recon.settings import InputSettings
from recon.tracks import PARAMETERS
from validation.measure.zones import t0_keys

TRUE_TRACK = [f"true_{name}" for name in PARAMETERS]
TRUE_EXTRA = [f"true_extra_{name}" for name in PARAMETERS]
TRUE_ENERGY, TRUE_DIRECT = "true_energy_gev", "true_hit_direct"
_OF_ANY_HALL = [*TRUE_TRACK, *TRUE_EXTRA, TRUE_ENERGY, TRUE_DIRECT]
_TRUE_T0 = re.compile(r"true_t0_\w+_ns")
# The median energy of muons is below this at any depth, so a larger one is in MeV.
_MOST_MEDIAN_GEV = 2000
_FEWEST_TO_CHECK = 10


def true_t0_keys(hall: Hall) -> dict[str, str]:
    """Map each zone's column of the true T0 in an event file to its key."""
    return {TRUTH_PREFIX + column: TRUTH_PREFIX + key for column, key in t0_keys(hall.zone_names).items()}


def all_truth(hall: Hall) -> list[str]:
    return [*_OF_ANY_HALL, *true_t0_keys(hall)]


def require_known_truth(settings: InputSettings) -> None:
    """Refuse an unknown truth column in the settings [input]. ``recon`` cannot, as it does not know these names."""
    naming = Naming.of_events(settings)
    for section, keys in (("columns", naming.columns), ("scales", naming.scales)):
        for key in keys:
            if key.startswith(TRUTH_PREFIX) and key not in _OF_ANY_HALL and not _TRUE_T0.fullmatch(key):
                guess = nearest(key, [*_OF_ANY_HALL, "true_t0_ZONE_ns"])
                raise InputError(f"settings [input.{section}]: {key} is not a known column; is it {guess}?")


def has_truth(events: EventFiles) -> bool:
    """Return whether the files have true tracks. Refuse files that have only some of a track's columns."""
    require_known_truth(events.settings)
    present = [events.has_column(name) for name in TRUE_TRACK]
    if any(present) and not all(present):
        raise InputError(f"{events}: has truth, but no column {TRUE_TRACK[present.index(False)]}; add it")
    return all(present)


def has_extra_muons(events: EventFiles) -> bool:
    return all(map(events.has_column, TRUE_EXTRA))


def require_truth(events: EventFiles, purpose: str) -> None:
    if not has_truth(events):
        raise InputError(f"{events}: has no truth, which {purpose} needs; give events with {', '.join(TRUE_TRACK)}")


class TruthReader:
    """A reader of the truth columns for one pass over some files, at whose end ``warn`` says what was left out."""

    def __init__(self, events: EventFiles) -> None:
        self._events = events
        scales = dict(Naming.of_events(events.settings).scales)
        # A simulation of given directions may have only angles that would pass for radians.
        muons = events.metadata.get("settings", {}).get("simulation", {}).get("muons", {})
        if muons.get("direction_deg") or muons.get("directions_file"):
            scales = dict.fromkeys([*TRUE_TRACK[2:], *TRUE_EXTRA[2:]], 1.0) | scales
        self._origin = Origin(str(events), is_file=True, scales=scales)
        self._left_out = new_left_out(events)
        self._tracks_read: Counter[str] = Counter()

    def warn(self) -> None:
        self._left_out.warn(self._events)

    def numbers(self, batch: EventBatch, table: pa.Table, names: Sequence[str]) -> pd.DataFrame:
        """Return the result of ``columns`` as a table, without the prefix ``true_`` in its names."""
        columns = self.columns(batch, table, names)
        return pd.DataFrame({name.removeprefix("true_"): values for name, values in columns.items()})

    def columns(self, batch: EventBatch, table: pa.Table, names: Sequence[str]) -> dict[str, Array]:
        """Return truth columns with one number for each event, in our units; NaN where it is missing or impossible."""
        stored = {name: self._one_per_event(table, name) for name in names}
        values = {name: column * self._origin.scale_of(name) for name, column in stored.items()}
        if TRUE_TRACK[0] in stored:
            tracks = np.column_stack([stored[name] for name in TRUE_TRACK])
            values |= zip(TRUE_TRACK, self._valid_tracks(tracks, TRUE_TRACK, batch.event_id).T, strict=True)
        for name in set(stored) - set(TRUE_TRACK):
            is_impossible = is_code(stored[name]) | ((values[name] <= 0) & (name == TRUE_ENERGY))
            self._left_out.add(f"placeholders in {name}", stored[name][is_impossible], batch.event_id[is_impossible])
            values[name][is_impossible] = np.nan
        for name in filter(_TRUE_T0.fullmatch, values) if batch.time_origin_ns is not None else ():
            values[name][batch.time_origin_ns != 0] = np.nan
        return values

    def extra_muons(self, batch: EventBatch, table: pa.Table) -> pd.DataFrame:
        """Return a table with the track of each further muon, and the ``row`` of its event in the batch."""
        name = str(self._events)
        counts, values = zip(*(flat_values(table, column, pa.float64(), name) for column in TRUE_EXTRA), strict=True)
        if any(not np.array_equal(other, counts[0]) for other in counts):
            raise InputError(f"{name}: the true_extra_* lists differ in length; make them match")
        row = np.repeat(np.arange(len(batch)), counts[0])
        tracks = self._valid_tracks(np.column_stack(values), TRUE_EXTRA, batch.event_id[row])
        is_valid = ~np.isnan(tracks[:, 0])
        return pd.DataFrame({**dict(zip(PARAMETERS, tracks[is_valid].T, strict=True)), "row": row[is_valid]})

    def require_gev(self, energy_gev: pd.Series) -> None:
        is_given = TRUE_ENERGY in self._origin.scales
        if not is_given and energy_gev.count() >= _FEWEST_TO_CHECK and energy_gev.median() > _MOST_MEDIAN_GEV:
            raise self._origin.wrong_unit([TRUE_ENERGY], "looks like MeV", 0.001, ", or 1 if it is GeV")

    def _one_per_event(self, table: pa.Table, name: str) -> Array:
        counts, values = flat_values(table, name, pa.float64(), str(self._events))
        if (counts > 1).any():
            raise InputError(
                f"{self._events}: column {name} must hold one number an event; further muons go in true_extra_*"
            )
        column = np.full(len(table), np.nan)
        column[counts == 1] = values
        return column

    def _valid_tracks(self, stored: Array, names: Sequence[str], event_id: Array) -> Array:
        """Scale the tracks, and set impossible ones to NaN. Only a further muon may pass the hall at any distance."""
        if len(stored) == 0:
            return stored
        tracks = stored * [self._origin.scale_of(name) for name in names]
        is_placeholder = lines.has_placeholder(stored) | (stored == 0).all(axis=1)
        is_given = np.isfinite(tracks).all(axis=1) & ~is_placeholder
        origin = self._origin.for_chunk(int(is_given.sum()), self._tracks_read[names[0]])
        self._tracks_read[names[0]] += int(is_given.sum())
        lines.require_degrees(tracks[is_given], names, origin)
        is_impossible = is_given & lines.is_out_of_range(tracks)
        if names == TRUE_TRACK:
            lines.require_metres(tracks[is_given], self._events.hall.tank, names, origin)
            is_impossible[is_given] |= lines.misses_the_hall(tracks[is_given], self._events.hall.tank)
        if origin.checks_whole_columns and is_impossible.sum() > max(_FEWEST_TO_CHECK, is_given.sum() / 3):
            example = f"{tracks[is_impossible][0].round(2).tolist()} in event {event_id[is_impossible][0]}"
            raise InputError(
                f"{self._events}: many of its true tracks are impossible, such as {example}; give {', '.join(names)} "
                "in the hall frame, with theta from 0 to 180 degrees, or see [input.scales]"
            )
        kind = "true tracks" if names == TRUE_TRACK else "further true tracks"
        self._left_out.add(f"{kind} that are placeholders", stored[is_placeholder], event_id[is_placeholder])
        self._left_out.add(f"{kind} that are out of range", stored[is_impossible], event_id[is_impossible])
        return np.where((is_given & ~is_impossible)[:, None], tracks, np.nan)


def with_true_tracks(events: EventFiles) -> Iterator[tuple[EventBatch, pd.DataFrame]]:
    """Yield each batch with its true tracks, energies and further muons, as ``Generator.along`` takes them."""
    names = TRUE_TRACK + [TRUE_ENERGY] * events.has_column(TRUE_ENERGY)
    extra_names = TRUE_EXTRA if has_extra_muons(events) else []
    reader = TruthReader(events)
    try:
        for batch, table in events.batches_with(names + extra_names):
            truth = reader.numbers(batch, table, names)
            if TRUE_ENERGY in names:
                reader.require_gev(truth["energy_gev"])
            if extra_names:
                extra = reader.extra_muons(batch, table)
                ends = np.searchsorted(extra["row"], np.arange(1, len(batch) + 1))
                for name in ("x0_m", "y0_m"):
                    truth[f"extra_{name}"] = pd.Series(np.split(extra[name].to_numpy(), ends)[:-1], dtype=object)
            yield batch, truth
    finally:
        reader.warn()


def first_with_truth(events: EventFiles, count: int) -> tuple[EventBatch, pd.DataFrame]:
    """Return those of the first ``count`` events that have a true track, and those tracks, for use in a fit."""
    require_truth(events, "the fit")
    kept = []
    frames = []
    for batch, truth in with_true_tracks(events):
        kept.append(without_repeated_hits(batch, events.hall))
        frames.append(truth)
        if sum(map(len, kept)) >= count:
            break
    if not kept:
        raise InputError(f"{events}: holds no events; give a sample to fit to")
    truth = pd.concat(frames, ignore_index=True)[:count]
    known = truth["theta_deg"].notna().to_numpy()
    return joined(kept).take(np.flatnonzero(known)), truth[known].reset_index(drop=True)
