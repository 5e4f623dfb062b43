"""Read and write the reference's folder.

figures.json has the metrics, for people to read. pairing.json and records.npz serve the paired, event-by-event tests.
"""

import hashlib
import json
import lzma
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recon.base.errors import InputError, refuse_newer_format
from recon.base.outputs import atomic_path, check_outputs, write_texts
from validation.measure.estimates import Estimate
from validation.suite.entries import TRACKS, Entry
from validation.suite.first_format import read_first_pairing
from validation.suite.packing import Packed

_METRICS_FILE = "figures.json"
_PAIRING_FILE = "pairing.json"
_RECORDS_FILE = "records.npz"
_FILES = (_METRICS_FILE, _PAIRING_FILE, _RECORDS_FILE)
_FORMAT_VERSION = 2
_DAMAGE = (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, lzma.LZMAError)


class DamagedReference(InputError):
    """The error for a reference that cannot be read, but that ``--update-reference`` can write again."""


def holds_reference(folder: Path) -> bool:
    return any((folder / name).exists() for name in _FILES)


def scenarios_named_in(folder: Path) -> list[str]:
    """Find the scenarios' names in the text of a damaged reference, such as one with a merge conflict."""
    files = [folder / name for name in (_METRICS_FILE, _PAIRING_FILE) if (folder / name).is_file()]
    text = "".join(file.read_text(encoding="utf-8", errors="replace") for file in files)
    return list(dict.fromkeys(re.findall(r'"(EH\d [^"]+)": {', text)))


def check_writable(folder: Path) -> None:
    check_outputs([folder / name for name in _FILES])


def flat_settings(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield nested settings under dotted names, with their values as they would be read back from JSON."""
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from flat_settings(value, f"{prefix}{name}.")
        else:
            yield prefix + name, json.loads(json.dumps(value))


def read_reference(folder: Path) -> dict[str, Entry]:
    """Read the entries of a reference in either format, by scenario."""
    try:
        readable, pairing = (
            json.loads((folder / name).read_text(encoding="utf-8-sig")) for name in (_METRICS_FILE, _PAIRING_FILE)
        )
        refuse_newer_format(folder, max(readable["format_version"], pairing["format_version"]), _FORMAT_VERSION)
        records = _read_records(folder / _RECORDS_FILE) if pairing["format_version"] > 1 else {}
        return {
            name: _entry(metrics, pairing["scenarios"][name], readable, records.get(name, {}))
            for name, metrics in readable["value_and_error"].items()
        }
    except InputError:
        raise
    except _DAMAGE as error:
        raise DamagedReference(
            f"{folder}: the reference is damaged ({error!r}); restore it, or write it again with --update-reference"
        ) from None


def _entry(
    stored_metrics: Mapping[str, Any], stored: Mapping[str, Any], readable: Mapping[str, Any], packed: Packed
) -> Entry:
    metrics = {}
    for name, pair in stored_metrics.items():
        value, error = np.array(pair, float)
        metrics[name] = Estimate(value, error, 0)
    is_first_format = readable["format_version"] == 1
    generator = readable["generator"] if is_first_format else readable["generators"][stored["generator"]]
    if "blocks" in stored:
        return Entry(TRACKS, dict(generator), metrics, "", first_pairing=read_first_pairing(stored))
    if stored["record"] != _digest(packed):
        raise ValueError(f"{_RECORDS_FILE} does not belong to {_PAIRING_FILE}")
    return Entry(stored["kind"], dict(generator), metrics, stored["events"], dict(stored["columns"]), packed)


def write_reference(folder: Path, entries: Mapping[str, Entry]) -> None:
    """Write the reference's files, replacing none of them until all are written."""
    generators = {}
    values = {}
    scenarios = {}
    for name, entry in entries.items():
        generator = dict(flat_settings(entry.generator))
        key = hashlib.sha256(json.dumps(generator, sort_keys=True).encode()).hexdigest()[:8]
        generators[key] = generator
        values[name] = {metric: [_rounded(e.value), _rounded(e.error)] for metric, e in entry.metrics.items()}
        scenarios[name] = _pairing(entry) | {"generator": key}
    head = {"format_version": _FORMAT_VERSION}
    texts = {
        _METRICS_FILE: _one_a_line(head | {"generators": generators, "value_and_error": values}, 3),
        _PAIRING_FILE: _one_a_line(head | {"scenarios": scenarios}, 2),
    }
    with atomic_path(folder / _RECORDS_FILE) as records_file:
        _write_records(records_file, {name: entry.packed for name, entry in entries.items()})
        write_texts(folder, {name: text + "\n" for name, text in texts.items()})


def _pairing(entry: Entry) -> dict[str, Any]:
    if entry.first_pairing:
        return dict(entry.first_pairing.stored)
    return {"kind": entry.kind, "events": entry.events, "record": _digest(entry.packed), "columns": entry.digests}


def _write_records(file: Path, records: Mapping[str, Packed]) -> None:
    """Write all records as one compressed array, since much repeats between columns and between scenarios."""
    layout = {name: {column: array.shape for column, array in packed.items()} for name, packed in records.items()}
    pieces = [array.ravel() for packed in records.values() for array in packed.values()]
    arrays = {
        "layout": np.frombuffer(json.dumps(layout).encode(), np.uint8),
        "bytes": np.concatenate([np.empty(0, np.uint8), *pieces]),
    }
    with zipfile.ZipFile(file, "w", zipfile.ZIP_LZMA) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array)


def _read_records(path: Path) -> dict[str, Packed]:
    with np.load(path) as stored:
        layout = json.loads(stored["layout"].tobytes())
        sizes = [np.prod(shape) for shapes in layout.values() for shape in shapes.values()]
        pieces = iter(np.split(stored["bytes"], np.cumsum(sizes, dtype=np.int64)))
    return {
        name: {column: next(pieces).reshape(shape) for column, shape in shapes.items()}
        for name, shapes in layout.items()
    }


def _digest(packed: Packed) -> str:
    return hashlib.sha256(b"".join(name.encode() + array.tobytes() for name, array in packed.items())).hexdigest()[:16]


def _rounded(value: float) -> float | None:
    return float(f"{value:.5g}") if np.isfinite(value) else None


def _one_a_line(content: Mapping[str, Any], depth: int, indent: str = "") -> str:
    """Format JSON with line breaks only down to ``depth``, so that a diff shows one metric a line."""
    lines = []
    for key, value in content.items():
        spread = depth > 1 and isinstance(value, Mapping) and value
        text = _one_a_line(value, depth - 1, indent + " ") if spread else json.dumps(value)
        lines.append(f"{indent} {json.dumps(key)}: {text}")
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
