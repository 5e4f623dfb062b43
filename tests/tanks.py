"""Detectors that are not Daya Bay's: two fixed ones, and random ones. Each is the values of its TOML file."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from recon.base.settings import toml_text
from recon.hall.construction import tank_of
from recon.hall.description import Description
from recon.hall.description_files import hall_of
from recon.hall.tank import edges_of, is_water_of

# A closed cylinder round one vessel, without an RPC.
SILO = {
    "name": "silo",
    "top_m": 0.0,
    "lid": "reflective",
    "zone": [{"name": "veto", "radius_m": 4.0, "floor_m": -8.0, "trigger_multiplicity": 6}],
    "vessel": [{"name": "cryostat", "centre_m": [0.0, 0.0], "radius_m": 1.0, "top_m": -3.0, "bottom_m": -5.0}],
    "site": {"overburden_mwe": 600, "bearing_of_x_deg": 90},
}
# Two open zones with no symmetry, whose origin is at the floor and off their middle.
QUARRY = {
    "name": "quarry",
    "top_m": 8.0,
    "lid": "open",
    "zone": [
        {
            "name": "core",
            "corners_m": [[1.5, 1.5], [10.0, 1.5], [11.0, 6.0], [6.0, 9.0], [1.5, 7.0]],
            "floor_m": 1.2,
            "trigger_multiplicity": 6,
        },
        {
            "name": "outer veto",
            "corners_m": [[0.0, 0.0], [14.0, 0.0], [14.0, 7.0], [6.0, 10.8], [0.0, 8.0]],
            "floor_m": 0.0,
            "trigger_multiplicity": 6,
        },
    ],
    "vessel": [
        {"centre_m": [4.0, 4.5], "radius_m": 1.3, "top_m": 6.0, "bottom_m": 2.5},
        {"centre_m": [8.0, 4.0], "radius_m": 0.8, "top_m": 8.0, "bottom_m": 4.0},
        {"centre_m": [12.3, 2.0], "radius_m": 0.6, "top_m": 5.0, "bottom_m": 0.0},
    ],
    "rpc": {"z_m": 9.0, "half_size_m": [8.0, 6.5], "centre_m": [7.0, 5.0], "resolution_m": 0.05},
    "site": {"overburden_mwe": 150, "bearing_of_x_deg": 200},
}

_FROM_SURFACE_M = 0.25
_COLUMNS = ["x_m", "y_m", "z_m", "nx", "ny", "nz"]


def pmts_in(values, spacing_m=1.9):
    """Return a PMT table for a description: a grid on each zone's walls and floor, and on a reflective lid."""
    tank = tank_of(Description.from_values(values), "the test's tank")
    frames = []
    for index, zone in enumerate(tank.zones):
        rows = np.array([*_on_walls(zone, spacing_m), *_on_floor_and_lid(zone, tank.lid, 1.3 * spacing_m)])
        position_m, facing = rows[:, :3], rows[:, 3:]
        steps_m = [*0.15 * np.eye(3), *-0.15 * np.eye(3), 0.5 * facing]
        has_room = np.all([is_water_of(index, position_m + step_m, tank) for step_m in steps_m], axis=0)
        frames.append(pd.DataFrame(rows[has_room].round(4), columns=_COLUMNS).assign(detector=zone.name))
    table = pd.concat(frames, ignore_index=True)
    return table.assign(pmt=table.index + 1)


def _on_walls(zone, spacing_m):
    edges = edges_of(zone.corners())
    ends_m = np.cumsum(np.linalg.norm(edges, axis=1))
    for ring, z_m in enumerate(_evenly(zone.floor_m, zone.top_m, spacing_m)):
        for along_m in (_evenly(0, ends_m[-1], spacing_m) + ring * spacing_m / 2) % ends_m[-1]:
            wall = np.searchsorted(ends_m, along_m)
            to_end = (ends_m[wall] - along_m) / np.linalg.norm(edges[wall])
            inward = -zone.wall_normals()[wall]
            yield *zone.corners()[wall] + (1 - to_end) * edges[wall] + _FROM_SURFACE_M * inward, z_m, *inward, 0


def _on_floor_and_lid(zone, lid, spacing_m):
    xs_m, ys_m = (_evenly(along.min(), along.max(), spacing_m) for along in zone.corners().T)
    for x_m in xs_m:
        for y_m in ys_m:
            yield x_m, y_m, zone.floor_m + _FROM_SURFACE_M, 0, 0, 1
            if lid == "reflective":
                yield x_m, y_m, zone.top_m - _FROM_SURFACE_M, 0, 0, -1


def _evenly(low, high, spacing):
    count = max(1, round((high - low) / spacing))
    return low + (np.arange(count) + 0.5) * (high - low) / count


def hall_from(values, **layout):
    return hall_of(Description.from_values(values), pmts_in(values, **layout).assign(wall=1).to_dict("list"), "a test")


def write_tank(folder, values, pmts=None):
    """Write a description and its PMT table, by default that of ``pmts_in``, and return the description's path."""
    path = folder / f"{values['name']}.toml"
    table = path.with_name(f"{path.stem}_pmts.csv")
    (pmts_in(values) if pmts is None else pmts).to_csv(table, index=False)
    path.write_text(toml_text({"pmts": table.name} | values))
    return path


def moved(hall, shift_m):
    """Return a hall of polygons whose water, vessels and PMTs are all moved by this vector."""
    *level_m, up_m = shift_m
    zones = tuple(
        replace(z, corners_m=tuple(map(tuple, z.corners() + level_m)), floor_m=z.floor_m + up_m, top_m=z.top_m + up_m)
        for z in hall.tank.zones
    )
    vessels = tuple(
        replace(v, centre_m=tuple(np.add(v.centre_m, level_m)), top_m=v.top_m + up_m, bottom_m=v.bottom_m + up_m)
        for v in hall.tank.vessels
    )
    pmts = replace(hall.pmts, position_m=hall.pmts.position_m + shift_m)
    return replace(hall, pool=replace(hall.tank, zones=zones, vessels=vessels), pmts=pmts)


def drawn_tank(rng):
    """Draw a description: a cylinder or a polygon anywhere, one or two zones, any lid, up to four vessels."""
    radius_m, depth_m, top_m = rng.uniform(4, 7.5), rng.uniform(6, 12), rng.choice([0, rng.uniform(-10, 15)])
    is_cylinder = rng.random() < 0.3
    centre_m = np.zeros(2) if is_cylinder or rng.random() < 0.5 else rng.uniform(-10, 10, 2)
    corners_m = _drawn_outline(rng) * radius_m
    zones = []
    for name, scale in [("inner", 0.75), ("outer", 1.0)] if rng.random() < 0.4 else [("water", 1.0)]:
        outline = {"radius_m": scale * radius_m} if is_cylinder else {"corners_m": centre_m + scale * corners_m}
        floor_m = top_m - depth_m + (1.2 if scale < 1 else 0)
        zones.append({"name": name, "floor_m": floor_m, "trigger_multiplicity": 6, **outline})
    values = {
        "name": "drawn",
        "top_m": top_m,
        "lid": str(rng.choice(["open", "reflective"])),
        "zone": zones,
        "vessel": [],
        "site": {"overburden_mwe": rng.uniform(100, 1500), "bearing_of_x_deg": rng.uniform(0, 360)},
    }
    if rng.random() < 0.5:
        values["rpc"] = {"z_m": top_m + 1, "half_size_m": radius_m + 1, "centre_m": centre_m}
    values = _in_millimetres(values)
    inner = tank_of(Description.from_values(values), "a drawn tank").inner
    values["vessel"] = _in_millimetres(_drawn_vessels(rng, inner))
    return values


def _drawn_outline(rng):
    """Draw 3 to 8 corners on an ellipse within the unit circle, which makes them convex."""
    count = rng.integers(3, 9)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count) + rng.random()) / count
    corners = (np.cos(angles) + 1j * rng.uniform(0.7, 1) * np.sin(angles)) * np.exp(2j * np.pi * rng.random())
    return np.column_stack([corners.real, corners.imag])


def _drawn_vessels(rng, zone, clearance_m=0.7):
    vessels, wanted = [], rng.integers(5)
    walls = zone.planes()[:-2]
    for _ in range(20 * wanted):
        centre_m, radius_m = rng.uniform(zone.corners().min(axis=0), zone.corners().max(axis=0)), rng.uniform(0.4, 1.6)
        gaps_m = [math.dist(centre_m, other["centre_m"]) - other["radius_m"] for other in vessels]
        if len(vessels) < wanted and min(*walls[:, 3] - walls[:, :2] @ centre_m, *gaps_m) > radius_m + clearance_m:
            bottom_m, top_m = zone.floor_m + rng.uniform(0.8, 2), zone.top_m - rng.choice([0, rng.uniform(0.8, 2)])
            vessels.append({"centre_m": centre_m, "radius_m": radius_m, "top_m": top_m, "bottom_m": bottom_m})
    return vessels


def _in_millimetres(values):
    """Round all real numbers to three decimals, and make plain Python of them."""
    if isinstance(values, dict):
        return {key: _in_millimetres(value) for key, value in values.items()}
    if isinstance(values, list | np.ndarray):
        return [_in_millimetres(value) for value in values]
    return round(float(values), 3) if isinstance(values, float) else values
