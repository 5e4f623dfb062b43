"""The input features of the light model: a multilayer perceptron that predicts a PMT's light from a muon's track.

This is feature engineering. Each input is a geometric quantity of one track and one PMT, which ``features`` computes by
ray tracing. alpha is the Cherenkov angle.

These terms are used here and in ``features``:

- A **segment** is a piece of the track within the PMT's zone. The inner zone has one, which runs on through any
  vessel. The outer zone has two if the muon crosses the inner one.
- A **glow** is the line integral along the track of an isotropic source, which is a proxy for scattered light.
- The **apex** is the point of the track whose Cherenkov cone passes through the PMT: the paper's point q.
- The **source** is where the PMT's earliest light is taken to come from: the apex, if a segment holds that, and
  otherwise a segment's nearer end.
- A PMT's **distance** from the track or from the source is softened, by adding 0.12 m in quadrature. A unit vector
  that is normalised by such a distance is therefore slightly shorter than 1, and likewise a cosine.
- **Folded** x and y are mirrored, for the PMT and the track alike, so that the PMT has x > 0 and y > 0. One
  network then serves all four quadrants. A model folds only an axis in which its tank has that symmetry.
- A **soft sign** of x is x / sqrt(x^2 + width^2), which runs smoothly from -1 to 1.

Roots and logarithms only even out an input's range. The names are stored in the model file, which is refused if they
differ from these. So give an input a new name when you change its meaning, and run ``muonpool fit likelihood``.
"""

from typing import NamedTuple

from recon.base.arrays import numbered


class Inputs(NamedTuple):
    """Each field is the row of one input, in an array of shape (inputs, PMTs)."""

    direct_light: int
    """sqrt(D / (D + 4 pe)), where D is the direct charge expected after shadows."""
    track_nearness: int
    """1 / sqrt(the PMT's distance from the track's line, in m)."""
    source_nearness: int
    """1 / sqrt(the PMT's distance from the source, in m)."""
    after_begin_sharp: int
    """The soft sign of how far the apex lies after the start of the source's segment: the edge of the direct light."""
    before_end_sharp: int
    """The soft sign of how far the apex lies before that segment's end."""
    after_begin_broad: int
    """``after_begin_sharp`` with a width of metres, for the light of knock-on electrons, which spills over the edge."""
    before_end_broad: int
    """``before_end_sharp`` with a width of metres."""
    in_shadow: int
    """The soft sign of ``shadow_depth_m``: towards 1 behind an obstacle, and negative in the clear."""
    near_glow: int
    """The fourth root of the glow from the part of the track right beside the PMT."""
    cone_glow: int
    """The fourth root of the glow from just before the apex, whose cone strikes the walls around the PMT."""
    far_glow: int
    """The fourth root of the glow with a long range, for light that has crossed the pool."""
    incidence: int
    """The cosine of the angle at which the cone's light meets the photocathode: 1 head-on, -1 from behind."""
    facing_track: int
    """The cosine between where the PMT looks and its shortest way to the track."""
    shadow_depth_m: int
    """How deep the light from the source runs through a vessel or, in the outer zone, through the inner one.

    It is negative for light that clears the obstacle, down to -0.3 m in the inner zone and -0.15 m in the outer.
    """
    source_distance_m: int
    """The distance from the source to the PMT."""
    pmt_x_m: int
    """The PMT's folded x."""
    pmt_y_m: int
    """The PMT's folded y."""
    facing_x: int
    """Folded x of the unit vector along which the PMT looks."""
    facing_y: int
    """Folded y of the unit vector along which the PMT looks."""
    pmt_z_m: int
    """The PMT's height."""
    facing_z: int
    """z of the vector along which it looks: 1 on the floor, 0 on a wall, and -1 on the lid."""
    to_source_x: int
    """Folded x of the unit vector from the PMT to the source: where the earliest light comes from."""
    to_source_y: int
    """Folded y of the unit vector from the PMT to the source."""
    to_source_z: int
    """z of the unit vector from the PMT to the source."""
    stretch_length: int
    """The fourth root of the length of the source's segment, in m."""
    emission_cosine: int
    """The cosine between the muon's motion and the light from the source: cos(alpha) if the source is the apex."""
    first_light_ns: int
    """When light can first reach the PMT, counted from the muon's entering the zone."""
    log_water_path: int
    """The logarithm of the muon's whole path through this zone's water, in m."""
    interruption_m: int
    """The muon's path outside this zone's water, between entry and exit: through vessels, or the inner zone."""
    travel_x: int
    """Folded x of the unit vector of the muon's motion."""
    travel_y: int
    """Folded y of the unit vector of the muon's motion."""
    travel_z: int
    """z of the unit vector of the muon's motion, which is negative for a downward muon."""
    entry_x_m: int
    """Folded x of the point where the muon first enters the zone."""
    entry_y_m: int
    """Folded y of the entry point."""
    entry_z_m: int
    """z of the entry point."""
    exit_x_m: int
    """Folded x of the point where the muon last leaves the zone."""
    exit_y_m: int
    """Folded y of the exit point."""
    exit_z_m: int
    """z of the exit point."""


INPUT = numbered(Inputs)
INPUT_COUNT = len(INPUT)
# These are the same for all tracks.
FIXED_INPUTS = (INPUT.pmt_x_m, INPUT.pmt_y_m, INPUT.facing_x, INPUT.facing_y, INPUT.pmt_z_m, INPUT.facing_z)
# From here on the inputs are the same for all PMTs, but for their folds: by the sign of the PMT's x or y, or by none.
FIRST_TRACK_INPUT = INPUT.log_water_path
BY_X, BY_Y, UNFOLDED = range(3)
FOLD_COUNT = 3
FOLDS = (UNFOLDED, UNFOLDED, *3 * (BY_X, BY_Y, UNFOLDED))
