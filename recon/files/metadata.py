"""What muonpool stores in its files beside the rows: one JSON object under the key ``muonpool``."""

import json
from collections.abc import Mapping
from typing import Any

from recon.base.errors import InputError, refuse_newer_format
from recon.base.outputs import PathLike
from recon.base.version import __version__
from recon.hall import Hall
from recon.hall.daya_bay import is_daya_bay
from recon.hall.loading import stored_form
from recon.offsets import Offsets, stored_offsets

KEY = "muonpool"
# Version 2 adds the description of a detector. A file of one of Daya Bay's halls needs none, and keeps version 1.
# Version 3 is only for a file whose PMT table or offsets have periods.
FORMAT_VERSION = 3
Metadata = dict[str, Any]


def _lowest_version(hall: Hall, offsets: Offsets) -> int:
    if hall.pmts.history or offsets.history:
        return FORMAT_VERSION
    return 1 if is_daya_bay(hall) else 2


def file_metadata(kind: str, hall: Hall, offsets: Offsets, **more: Any) -> Metadata:
    """Return the metadata for a file of this kind, "events" or "tracks", with ``more`` as extra keys."""
    return {
        "format_version": _lowest_version(hall, offsets),
        "program_version": __version__,
        "kind": kind,
        "hall": stored_form(hall),
        "pmts": hall.pmts.to_frame().to_dict("list"),
        "offsets": stored_offsets(offsets),
        **more,
    }


def decode(text: str | bytes | None, path: PathLike) -> Metadata:
    """Parse a file's metadata. The result is empty for a file that another program wrote."""
    if text is None:
        return {}
    try:
        metadata: Metadata = json.loads(text)
        version = int(metadata["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: its muonpool metadata is damaged; copy or make the file again") from None
    refuse_newer_format(path, version, FORMAT_VERSION)
    return metadata


def common_value(key: str, by_path: Mapping[Any, Metadata]) -> Any:
    """Return the value that all the files store under ``key``, or None if one has none. Refuse values that differ."""
    values = {path: metadata.get(key) for path, metadata in by_path.items()}
    if not values or None in values.values():
        return None
    first, *others = values
    for path in others:
        if values[path] != values[first]:
            raise InputError(f"{path}: its {key} and that of {first} differ; read them separately, or give --{key}")
    return values[first]
