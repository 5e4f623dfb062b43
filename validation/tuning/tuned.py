"""Open a tuned folder: its files' names, its format version, and ``load_tuned``. ``write_tuned`` writes one.

Every command with ``--tuned`` imports this module, so it imports nothing of the tuning itself.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from recon.base.errors import InputError, refuse_newer_format, warn
from recon.base.outputs import PathLike, refuse_url
from recon.base.settings import overlaid, read_toml
from recon.base.text import open_text
from recon.files.event_files import EventFiles
from recon.hall import load_hall
from recon.hall.daya_bay import pool_shape
from recon.hall.description_files import values_of
from recon.hall.loading import difference, hall_files, shipped_name, stored_hall
from validation.settings import Config

# metrics.json describes the folder under this key. The version is that of this description and of the folder's layout.
TUNED_KEY = "tuned"
# Version 2 adds the file HALL. A folder of one of Daya Bay's halls needs none, and keeps version 1.
FORMAT_VERSION = 2
HALL = "hall.toml"
MANIFEST, PMTS, OFFSETS, SETTINGS, MODEL = "metrics.json", "pmts.csv", "offsets.csv", "settings.toml", "light_model.npz"
CHECKPOINT = "tune.checkpoint.json"
_MAX_MANIFEST_BYTES = 20_000_000


@dataclass(frozen=True)
class Tuned:
    """A pool as ``tune`` found it. The attributes go to the arguments of the same names in other functions.

    Attributes:
        folder: The tuned folder.
        hall: "EH1", "EH2" or "EH3", or the path of the folder's own description.
        six_ads: Whether the events were of the early period, when EH2 lacked AD2 and EH3 lacked AD4.
        pmts: The PMT table's file, with each channel's response and status.
        offsets: The time offsets' file.
        config: The settings of reconstruction, and of the simulation of a twin.
    """

    folder: Path
    hall: str
    six_ads: bool
    pmts: Path
    offsets: Path
    config: Config

    @property
    def inputs(self) -> list[Path]:
        """The folder's files, which no other command may write."""
        return [self.folder / name for name in (MANIFEST, HALL, PMTS, OFFSETS, SETTINGS, MODEL, "index.html")]

    def only_hall(self, asked_for: Iterable[PathLike]) -> str:
        """Check that no other hall is asked for.

        Args:
            asked_for: Names of halls, in any letter case, or the TOML files of descriptions.

        Returns:
            The folder's hall.

        Raises:
            InputError: One of them is not the folder's hall.
        """
        for name in asked_for:
            own = load_hall(self.hall)
            names_no_table = None in hall_files(name)
            if values_of(load_hall(name, self.pmts if names_no_table else None)) != values_of(own):
                place = own.name if shipped_name(self.hall) else f"{own.name} as {self.hall} describes it"
                raise InputError(f"{self.folder}: was tuned in {place}, not in {name}; leave --hall out")
        return self.hall


def require_tuned_for(events: EventFiles, tuned: Tuned) -> None:
    """Refuse events that store a hall of another name or shape than the one that was tuned, and warn of moved PMTs."""
    if not events.metadata:
        return
    stored, own = stored_hall(events.metadata["hall"], events.metadata["pmts"], str(events)), load_hall(tuned.hall)
    if stored.name != own.name:
        raise InputError(f"{events}: is of {stored.name}, but {tuned.folder} was tuned in {own.name}; tune that hall")
    if pool_shape(stored) != pool_shape(own):
        raise InputError(f"{events}: its {own.name} has other shapes than that of {tuned.folder}; tune that one")
    if other := difference(stored, events.hall, with_pmts=True):
        warn(f"{events}: stores {other} than the table that is used; was {tuned.folder} tuned for this layout?")


def load_tuned(folder: PathLike, config: PathLike | None = None) -> Tuned:
    """Open a folder that ``tune`` wrote.

    Args:
        folder: The folder. It may have been moved or copied.
        config: A settings file, whose values go on top of the folder's.

    Returns:
        The pool. If the toy did not match it, there is a warning.

    Raises:
        InputError: The folder is missing, incomplete, damaged, or of a newer format.
    """
    refuse_url(folder)
    folder = Path(folder)
    hall, six_ads, matched = _read_manifest(folder)
    for name in (PMTS, OFFSETS, SETTINGS, MODEL, *([] if shipped_name(hall) else [HALL])):
        if not (folder / name).is_file():
            raise InputError(f"{folder}: has no {name}; copy the whole folder, or run `muonpool tune` again")
    if not matched:
        warn(f"{folder}: the tuned toy did not match the data, so results may be wrong; its index.html says why")
    settings = Config.from_toml(folder / SETTINGS)
    if config is not None:
        settings = overlaid(settings, read_toml(config, Config), config)
    return Tuned(folder, hall, six_ads, folder / PMTS, folder / OFFSETS, settings)


def is_tuned_folder(folder: Path) -> bool:
    """Tell whether ``tune`` wrote this folder, even if it is unfinished, damaged or of a newer format."""
    return (folder / CHECKPOINT).is_file() or all((folder / name).is_file() for name in (MANIFEST, SETTINGS, MODEL))


def _read_manifest(folder: Path) -> tuple[str, bool, bool]:
    """Return the folder's hall, whether that had six ADs, and whether the tuning passed."""
    manifest = folder / MANIFEST
    if not manifest.is_file():
        if (folder / CHECKPOINT).is_file():
            raise InputError(f"{folder}: its tuning is unfinished; repeat the `muonpool tune` command to resume it")
        raise InputError(f"{folder}: has no {MANIFEST}, so it is not a tuned folder; give one from `muonpool tune`")
    with open_text(manifest, _MAX_MANIFEST_BYTES) as file:
        text = file.read()
    try:
        stored = json.loads(text)
        if TUNED_KEY not in stored:
            raise InputError(f"{manifest}: is the report of another command; give a folder that `muonpool tune` wrote")
        about = stored[TUNED_KEY]
        refuse_newer_format(folder, about["format_version"], FORMAT_VERSION)
        hall = load_hall(about["hall"]).name if about["format_version"] == 1 else str(folder / HALL)
        return hall, bool(about["six_ads"]), bool(stored["passed"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{manifest}: is damaged; copy the folder again, or run `muonpool tune` again") from None
