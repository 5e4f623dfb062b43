"""Turn a description into a Hall, and a Hall back into a description, as values or as a TOML file."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from recon.base.errors import InputError
from recon.base.outputs import PathLike, write_texts
from recon.base.settings import toml_text
from recon.hall.construction import tank_of
from recon.hall.description import Description, key_name
from recon.hall.halls import Hall
from recon.hall.octagons import as_pool
from recon.hall.placement import placed
from recon.hall.pmt_files import read_pmts
from recon.hall.pmts import PmtTable
from recon.hall.tank import Tank, Zone
from recon.hall.terrain import Hill, Terrain
from recon.settings import DetectorSettings

# A PMT table: its CSV file, or its columns as an event file stores them.
PmtSource = PathLike | Mapping[str, Any]


def read_hall(path: PathLike, pmts: PathLike | None = None) -> Hall:
    """Read a description, with this PMT table in place of the one that it names."""
    description = Description.from_toml(path)
    table = description.pmts if pmts is None else pmts
    if table is None:
        raise InputError(f'{path}: pmts is missing; name the PMT table, as in pmts = "pmts.csv"')
    if pmts is None and not Path(table).is_file():
        raise InputError(f"{path}: pmts names {table}, which is no file; give its path from the description's folder")
    hall = hall_of(description, table, path)
    for index, least in enumerate(hall.trigger_multiplicity):
        if 0 < (count := np.sum(hall.pmts.detector == index)) < least:
            key = key_name("zone", index, "trigger_multiplicity")
            raise InputError(f"{path}: {key} = {least} is more than the zone's {count} PMTs; lower it")
    return hall


def files_of(path: PathLike) -> list[PathLike | None]:
    """List a description's file and its PMT table."""
    return [path, Description.from_toml(path).pmts]


def table_of(pmts: PmtSource, tank: Tank, hall_name: str, origin: PathLike) -> PmtTable:
    """Read a PMT table, and check it against the tank. ``origin`` is the file that stores its columns, if one does."""
    if isinstance(pmts, Mapping):
        return placed(PmtTable.from_frame(pmts, [zone.name for zone in tank.zones]), tank, hall_name, origin)
    return placed(read_pmts(pmts, tank), tank, hall_name, pmts)


def hall_of(description: Description, pmts: PmtSource, origin: PathLike) -> Hall:
    tank = tank_of(description, origin)
    site, rpc, telescopes = description.site, description.rpc, description.telescopes
    settings = description.model_dump(include=set(DetectorSettings.model_fields), exclude_unset=True)
    return Hall(
        name=description.name,
        pool=as_pool(tank),
        pmts=table_of(pmts, tank, description.name, origin),
        bearing_of_x_deg=site.bearing_of_x_deg,
        site_m=site.position_m,
        overburden_mwe=site.overburden_mwe,
        muon_flux_hz_m2=site.muon_flux_hz_m2,
        trigger_multiplicity=tuple(zone.trigger_multiplicity for zone in description.zone),
        rpc_half_size_m=rpc.half_size_m if rpc else None,
        rpc_z_m=rpc.z_m if rpc else None,
        telescope_y_m=telescopes.y_m if telescopes else (),
        telescope_z_m=telescopes.z_m if telescopes else None,
        rpc_centre_m=rpc.centre_m if rpc else Hall.rpc_centre_m,
        rpc_resolution_m=rpc.resolution_m if rpc else Hall.rpc_resolution_m,
        pmt_radius_m=description.pmt_radius_m,
        terrain=Terrain(site.terrain.plain, tuple(Hill(**dict(hill)) for hill in site.terrain.hills)),
        settings=DetectorSettings.from_values(settings),
    )


def values_of(hall: Hall) -> dict[str, Any]:
    """Return the hall's description as JSON values, without its PMT table."""
    rpc = {
        "z_m": hall.rpc_z_m,
        "half_size_m": hall.rpc_half_size_m,
        "centre_m": hall.rpc_centre_m,
        "resolution_m": hall.rpc_resolution_m,
    }
    site: dict[str, Any] = {
        "overburden_mwe": hall.overburden_mwe,
        "bearing_of_x_deg": hall.bearing_of_x_deg,
        "muon_flux_hz_m2": hall.muon_flux_hz_m2,
        "position_m": hall.site_m,
    }
    if hall.terrain and hall.terrain.hills:
        site["terrain"] = {"plain": hall.terrain.plain, "hills": [hill._asdict() for hill in hall.terrain.hills]}
    values = {
        "name": hall.name,
        "top_m": hall.tank.outer.top_m,
        "lid": hall.tank.lid,
        "pmt_radius_m": hall.pmt_radius_m,
        "zone": list(map(_zone_values, hall.tank.zones, hall.trigger_multiplicity)),
        "vessel": [asdict(vessel) for vessel in hall.tank.vessels],
        "rpc": rpc if hall.has_rpc else None,
        "telescopes": {"y_m": hall.telescope_y_m, "z_m": hall.telescope_z_m} if hall.telescope_y_m else None,
        "site": site,
        **hall.settings.model_dump(exclude_unset=True),
    }
    return Description.from_values(values).model_dump(mode="json", exclude_unset=True, exclude_none=True)


def _zone_values(zone: Zone, trigger_multiplicity: int) -> dict[str, Any]:
    outline = {"radius_m": zone.radius_m} if zone.radius_m else {"corners_m": zone.corners_m}
    return {"name": zone.name, "floor_m": zone.floor_m, "trigger_multiplicity": trigger_multiplicity, **outline}


def description_text(hall: Hall, pmts_file: str) -> str:
    """Return the hall's description as TOML, for a folder that holds its PMT table under this name."""
    return toml_text({"name": hall.name, "pmts": pmts_file} | values_of(hall))


def write_hall(hall: Hall, folder: Path) -> Path:
    """Write the hall's description and its PMT table into a folder, and return the description's path."""
    description, pmts = "hall.toml", "pmts.csv"
    write_texts(folder, {description: description_text(hall, pmts), pmts: hall.pmts.to_frame().to_csv(index=False)})
    return folder / description
