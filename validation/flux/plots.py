"""Plot a measured sky: its maps, and its projections beside the expectation."""

import numpy as np

from recon.base.arrays import Array
from validation.flux.bins import Bins
from validation.flux.expectation import Agreement, Expectation
from validation.flux.measurement import Measurement
from validation.flux.unfolding import Unfolded
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.panel import Panel, Style
from validation.plots.sky_maps import SkyMap, SkyMaps
from validation.plots.style import COLOURS, REFERENCE_COLOUR, with_errors

HOW_TO_READ = (
    "North is up, as on a map, and a bin lies where its muons come from. The zenith is at the centre, the dotted "
    "circles are 30 and 60 degrees from it, and the rim is the horizon."
)
_FLUX_UNIT = "Hz / (m\N{SUPERSCRIPT TWO} sr)"
_PULL_RANGE = 4


def _intensity_map(title: str, bins: Bins, flux: Array, scale: Axis) -> SkyMap:
    return SkyMap(title, bins.edges, flux / bins.solid_angles_sr, scale)


def flux_and_rock(measured: Measurement) -> SkyMaps:
    bins, depths = measured.sky.bins, measured.depths or measured.scaled_depths
    least_mwe = min(depths.mwe[np.isfinite(depths.mwe)], default=None)
    unit = _FLUX_UNIT if measured.live_time_s else "share / sr"
    rock = "Rock overhead" if measured.depths else f"Rock overhead, scaled to {measured.hall.overburden_mwe:g} m.w.e."
    return SkyMaps(
        [
            _intensity_map("Muon flux", bins, measured.flux.values, Axis(unit, 0)),
            SkyMap(rock, bins.edges, depths.mwe, Axis("slant depth (m.w.e.)", least_mwe, log=True), "copper_r"),
        ]
    )


def beside_expectation(found: Unfolded, expected: Expectation, titles: tuple[str, str]) -> SkyMaps:
    """Map the expected shares, the measured ones, and their pulls. ``titles`` are for the first two."""
    ours, theirs, scale = found.shares, expected.in_bins(found.bins), Axis("share / sr", 0)
    errors = np.hypot(ours.errors, theirs.errors)
    pulls = (ours.values - theirs.values) / np.where(errors > 0, errors, np.nan)
    return SkyMaps(
        [
            _intensity_map(titles[0], found.bins, theirs.values, scale),
            _intensity_map(titles[1], found.bins, ours.values, scale),
            SkyMap("Pull", found.bins.edges, pulls, Axis("difference / error", -_PULL_RANGE, _PULL_RANGE), "RdBu_r"),
        ]
    )


def projections(measured: Measurement, expected: Expectation) -> Chart:
    zenith = Panel(Axis("cos zenith"), Axis("Share of the muons", 0))
    bearing = Panel(Axis("bearing that they come from (deg); 0 is North", step=90), Axis(low=0))
    for panel, found, column in ((zenith, measured.in_zenith, 0), (bearing, measured.in_bearing, 2)):
        edges = np.unique(found.bins.edges[:, column : column + 2])
        panel.title = str(Agreement.between(found, expected))
        panel.steps(edges, expected.in_bins(found.bins).values, Style(REFERENCE_COLOUR, "expected"))
        panel.steps(edges, found.tracks / found.tracks.sum(), Style(COLOURS[1], "raw tracks", dashed=True))
        with_errors(panel, edges, found.shares.values, found.shares.errors, Style(COLOURS[0], "corrected"))
    return Chart([[zenith, bearing]], 260)
