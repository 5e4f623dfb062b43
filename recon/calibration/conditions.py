"""What a pass of the global fit learns of the light, and which hits and tracks the next one therefore counts."""

from typing import NamedTuple

from recon.calibration.direct_hits import Selection
from recon.calibration.passes import Pass

# Above this share of hits in time with direct light, the events are taken to have no reflections.
_CLEAN_PROMPT_SHARE = 0.5
# The offsets have settled once a pass changes the resolution's scale by less than this share.
_SETTLED_WIDTH_CHANGE = 0.05
# The median size of a unit Gaussian.
_MEDIAN_PULL = 0.6745
# An event's own fit absorbs part of each residual, so that their spread is this share of the resolution.
_FITTED_SHARE = 0.87
# Floors for a sample without noise, or without hits.
_LEAST_WIDTH_SCALE = 0.2
_LEAST_CHARGE_RATIO = 1e-3

# Both selections were tuned on toy events. With direct light alone every hit was lit, whatever the fitted track says.
_CLEAN = Selection(clearance_ramp_m=(-1.0, -0.5), early_reach=6.0, late_reach=6.0, most_tilt_rad=0.13, least_off_m=0.4)
_AMONG_REFLECTIONS = Selection(
    clearance_ramp_m=(0.0, 0.2),
    early_reach=7.0,
    late_reach=3.0,
    most_tilt_rad=0.25,
    least_off_m=0.2,
    sure_tilt_rad=0.11,
    # Of the sample's median ratio, so that the light yield need not be known.
    sure_charge_ratio=0.55,
    sure_direct_pe=3.0,
)
# Among reflections, doubtful hits bring a bias. They count fully in a sample of this size, where the statistical error
# is the larger, and less in proportion in a bigger one.
_SMALL_SAMPLE = 2000


class Conditions(NamedTuple):
    """The defaults are for the start, when nothing is known."""

    width_scale: float = 2.0
    """The factor on the time model's resolutions. It also holds the offsets' own errors."""
    prompt_share: float = 0.0
    """The share of hits that are in time with direct light."""
    charge_ratio: float = _LEAST_CHARGE_RATIO
    """The median, over direct hits, of the measured charge over the expected direct charge."""
    width_change: float = 1.0
    """The share by which the last pass changed ``width_scale``."""

    @property
    def is_clean(self) -> bool:
        return self.prompt_share > _CLEAN_PROMPT_SHARE

    @property
    def has_settled(self) -> bool:
        return self.width_change < _SETTLED_WIDTH_CHANGE


def conditions_after(done: Pass) -> Conditions:
    return Conditions(**{name: done.time_model[name] for name in Conditions._fields if name in done.time_model})


def measured_conditions(known: Conditions, median_pull: float, prompt_share: float, charge_ratio: float) -> Conditions:
    """``median_pull`` is the median size of the pulls in a pass that was made under ``known``."""
    width_scale = max(known.width_scale * median_pull / _MEDIAN_PULL / _FITTED_SHARE, _LEAST_WIDTH_SCALE)
    return Conditions(
        width_scale=width_scale,
        prompt_share=prompt_share,
        charge_ratio=max(charge_ratio, _LEAST_CHARGE_RATIO),
        width_change=abs(width_scale / known.width_scale - 1),
    )


def selection_for(known: Conditions, event_count: int) -> Selection:
    if known.is_clean:
        return _CLEAN
    return _AMONG_REFLECTIONS._replace(
        sure_charge_ratio=_AMONG_REFLECTIONS.sure_charge_ratio * known.charge_ratio,
        doubtful_weight=min(1.0, _SMALL_SAMPLE / max(event_count, 1)),
    )
