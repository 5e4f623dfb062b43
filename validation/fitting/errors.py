"""Fit the factors that make the likelihood tracker's stated errors hold on a foreign sample."""

import numpy as np

from muonpool_base.arrays import Array
from recon.directions import angle_between_deg, unit_vectors
from recon.files.event_files import EventFiles
from recon.reconstruction import reconstruct
from validation.config import Config
from validation.truth import first_with_truth


def fit_error_scales(events: EventFiles, first_events: int, config: Config | None = None) -> dict[str, float]:
    """The two [likelihood] settings with which 68% of the sample's first tracks lie within their error."""
    names = {"require": "error_scale_with_rpc", "off": "error_scale_without_rpc"}
    config = (config or Config()).changed(likelihood=dict.fromkeys(names.values(), 1.0))
    sample, truth = first_with_truth(events, first_events)

    def ratios(rpc: str) -> Array:
        tracks = reconstruct(sample, events.hall, events.offsets, tracker="likelihood", rpc=rpc, settings=config)
        miss_deg = angle_between_deg(*(unit_vectors(t["theta_deg"], t["phi_deg"]) for t in (tracks, truth)))
        return np.asarray(miss_deg / tracks["direction_error_deg"].to_numpy())

    return {name: round(float(np.nanquantile(ratios(rpc), 0.68)), 2) for rpc, name in names.items()}
