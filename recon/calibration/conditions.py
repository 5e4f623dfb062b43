"""Estimate the time resolution and the share of direct light robustly, and so set the global fit's next cuts.

The scale of the time resolution is estimated from the median absolute pull, where a pull is a hit's residual over its
assumed resolution:

    new scale = old scale x median |pull| / 0.6745 / 0.87

The first number is the median absolute deviation of a unit Gaussian, and the second corrects for the degrees of freedom
of each event's own fit. The share of prompt hits tells whether the pool reflects light, and so chooses between two sets
of cuts.
"""

from typing import NamedTuple

from recon.calibration.direct_hits import Selection
from recon.calibration.medians import GAUSSIAN_MAD
from recon.calibration.passes import Pass

# Above this share of hits in time with direct light, the events are taken to have no reflections.
_CLEAN_PROMPT_SHARE = 0.5
# The conditions are stable once a pass changes the scale of the resolution by less than this share.
_STABLE_WIDTH_CHANGE = 0.05
# An event's own fit absorbs part of each residual, so that their spread is this share of the resolution.
_RESIDUAL_SHRINKAGE = 0.87
# These lower bounds serve a sample without noise, or without hits.
_MIN_WIDTH_SCALE = 0.2
_MIN_CHARGE_RATIO = 1e-3

# Both selections were tuned on toy events. Without reflections even a hit that seems to be in a shadow is direct.
_CLEAN = Selection(
    clearance_ramp_m=(-1.0, -0.5), early_cutoff=6.0, late_cutoff=6.0, max_tilt_error_rad=0.13, min_radial_m=0.4
)
_AMONG_REFLECTIONS = Selection(
    clearance_ramp_m=(0.0, 0.2),
    early_cutoff=7.0,
    late_cutoff=3.0,
    max_tilt_error_rad=0.25,
    min_radial_m=0.2,
    good_tilt_error_rad=0.11,
    # This is relative to the sample's median ratio, so that the light yield need not be known.
    good_charge_ratio=0.55,
    good_direct_pe=3.0,
)
# Among reflections, marginal hits bias the offsets. They have full weight up to this many events, where the statistical
# error is larger than that bias. Beyond it their weight falls as 1 / events.
_SMALL_SAMPLE = 2000


class Conditions(NamedTuple):
    """What a pass measured of the light. The defaults serve the first pass, when nothing is known."""

    width_scale: float = 2.0
    """The factor on the time model's resolutions. It includes the errors that the offsets still have."""
    prompt_share: float = 0.0
    """The share of hits that are in time with direct light."""
    charge_ratio: float = _MIN_CHARGE_RATIO
    """The median, over direct hits, of the measured charge over the expected direct charge."""
    width_change: float = 1.0
    """The share by which the last pass changed ``width_scale``."""

    @property
    def is_clean(self) -> bool:
        """Whether the events have direct light alone, with no reflections."""
        return self.prompt_share > _CLEAN_PROMPT_SHARE

    @property
    def is_stable(self) -> bool:
        return self.width_change < _STABLE_WIDTH_CHANGE


def conditions_after(done: Pass) -> Conditions:
    """Return the conditions that a finished pass stored, or the defaults if it stored none."""
    return Conditions(**{name: done.time_model[name] for name in Conditions._fields if name in done.time_model})


def measured_conditions(old: Conditions, median_pull: float, prompt_share: float, charge_ratio: float) -> Conditions:
    """Return the conditions from the statistics of a pass that was made under the ``old`` ones."""
    width_scale = max(old.width_scale * median_pull / GAUSSIAN_MAD / _RESIDUAL_SHRINKAGE, _MIN_WIDTH_SCALE)
    return Conditions(
        width_scale=width_scale,
        prompt_share=prompt_share,
        charge_ratio=max(charge_ratio, _MIN_CHARGE_RATIO),
        width_change=abs(width_scale / old.width_scale - 1),
    )


def selection_for(conditions: Conditions, event_count: int) -> Selection:
    """Return the cuts and weights that suit this light and this number of events."""
    if conditions.is_clean:
        return _CLEAN
    return _AMONG_REFLECTIONS._replace(
        good_charge_ratio=_AMONG_REFLECTIONS.good_charge_ratio * conditions.charge_ratio,
        marginal_weight=min(1.0, _SMALL_SAMPLE / max(event_count, 1)),
    )
