"""Build the Monte Carlo truth of the toy's events: the ``true_*`` columns of an event file."""

import numpy as np
import pyarrow as pa

from recon.base.arrays import arrow_lists, starts_of
from recon.events import EventBatch
from recon.hall import Hall
from recon.hall.pmts import column_word
from toymc.muons import Muons
from toymc.rays import VACUUM_NS_PER_M
from toymc.response import Readout


def truth_table(hall: Hall, events: EventBatch, muons: Muons, readout: Readout) -> pa.Table:
    """Return the truth, with a row for each event. The T0 of a zone that did not trigger is null."""
    crossing_m = muons.crossings_m(0.0)
    x, y, z = -muons.travel.T
    phi_deg = np.degrees(np.arctan2(y + 0.0, x))
    angles = {
        "theta_deg": np.degrees(np.arctan2(np.hypot(x, y), z)),
        "phi_deg": np.where(phi_deg == -180, 180.0, phi_deg),
    }
    to_surface_ns = -muons.point_m[:, 0, 2] / muons.travel[:, 2] * VACUUM_NS_PER_M
    numbers = {
        "x0_m": crossing_m[:, 0, 0],
        "y0_m": crossing_m[:, 0, 1],
        **angles,
        "energy_gev": muons.energy_gev[:, 0],
    }
    for zone, name in enumerate(hall.zone_names):
        numbers[f"t0_{column_word(name)}_ns"] = readout.clock_ns[:, zone] + to_surface_ns
    columns = {f"true_{name}": pa.array(values, from_pandas=True) for name, values in numbers.items()}
    columns["true_hit_direct"] = arrow_lists(events.hit_start, readout.hits["direct"])
    if crossing_m.shape[1] > 1:
        present = muons.present[:, 1:]
        counts = present.sum(axis=1)
        extra = {"x0_m": crossing_m[:, 1:, 0][present], "y0_m": crossing_m[:, 1:, 1][present]}
        extra |= {name: np.repeat(values, counts) for name, values in angles.items()}
        columns |= {f"true_extra_{name}": arrow_lists(starts_of(counts), values) for name, values in extra.items()}
    return pa.table(columns)
