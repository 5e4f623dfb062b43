"""Calibrate the likelihood tracker's stated errors on a sample with truth, such as one from Geant4.

The errors get one scale factor with the RPC, and one without. Each is the 68% quantile of the ratio of a track's
true direction error to its stated one.
"""

import numpy as np

from recon.base.arrays import Array
from recon.files.event_files import EventFiles
from recon.likelihood.uncertainty import COVERAGE
from recon.reconstruction import tracks_of
from validation.measure.lines import separation_deg
from validation.measure.truth import first_with_truth
from validation.samples.plans import telling_rpc_modes
from validation.settings import Config


def fit_error_scales(events: EventFiles, first_events: int, config: Config | None = None) -> dict[str, float]:
    """Fit the factors with which 68% of a sample's likelihood tracks lie within their stated error.

    Args:
        events: Event files with truth, a hall and offsets.
        first_events: Fit to this many, and leave the rest for checking.
        config: Settings for the tracker; its own two factors are ignored.

    Returns:
        The settings error_scale_with_rpc and error_scale_without_rpc of [likelihood], which have no unit. A
        hall without an RPC has only the second.

    Raises:
        InputError: The files cannot be read, are empty, or lack truth or offsets.
    """
    names = {"require": "error_scale_with_rpc", "off": "error_scale_without_rpc"}
    config = (config or Config()).changed(likelihood=dict.fromkeys(names.values(), 1.0))
    sample, truth = first_with_truth(events, first_events)

    def ratios(rpc: str) -> Array:
        tracks = tracks_of(sample, events.hall, events.offsets, tracker="likelihood", rpc=rpc, settings=config)
        miss_deg = separation_deg(tracks, truth)
        return np.asarray(miss_deg / tracks["direction_error_deg"].to_numpy())

    return {
        names[rpc]: round(float(np.nanquantile(ratios(rpc), COVERAGE)), 2) for rpc in telling_rpc_modes(events.hall)
    }
