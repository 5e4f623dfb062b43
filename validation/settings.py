"""The whole settings file: recon's sections, the generator's, and those of the studies."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from recon.base.errors import chosen
from recon.base.settings import Settings, merged
from recon.declarations import LIGHTS
from recon.hall import Hall
from recon.settings import MonitorSettings, ReconSettings
from toymc.settings import SimulationSettings, in_hall

# The paper's charge thresholds were set on data, where only a fifth of the light is direct.
DIRECT_LIGHT_THRESHOLDS = {"lms": {"min_total_charge_pe": 60.0}, "iterative": {"select_min_charge_pe": 10.0}}


class CompareSettings(Settings):
    """How a comparison is judged. A change fails only if it is significant, for the worse, and beyond its tolerance.

    Attributes:
        false_alarm_rate: The chance of any false verdict in a whole comparison.
        efficiency_tolerance: As a share of the base's efficiency.
        resolution_tolerance: As a share of the base's direction or position error, or its pooled offset error.
        tail_tolerance: As a share of the tracks.
        angle_bias_tolerance_deg: In degrees.
        position_bias_tolerance_m: In metres.
        coverage_tolerance: As a share of the tracks.
        fit_quality_tolerance: As a share of the base's chi2, pull width, or spread of beta or T0.
        beta_tolerance: In units of c.
        t0_tolerance_ns: In ns.
        offset_tolerance: As a share of the base's RMS error of the offsets.
        generator_tolerance: As a share of the reference's value.
        constant_tolerance: In stated errors of a constant that ``tune`` fits.
        follow_up_budget: In multiples of the events that a tracker or a calibration first ran on.

    Raises:
        InputError: A name is unknown, or a value is out of range.
    """

    false_alarm_rate: float = Field(default=0.002, gt=0, lt=1)
    """The chance that any metric of any scenario is called changed when none is (Holm)."""
    efficiency_tolerance: NonNegativeFloat = 0.005
    """A significant loss of good tracks fails beyond this share of the base's."""
    resolution_tolerance: NonNegativeFloat = 0.03
    """A significantly wider direction or position error fails beyond this share of the base's. So does the error of
    the offsets, over all their scenarios together."""
    tail_tolerance: NonNegativeFloat = 0.005
    """A significantly larger tail, or gain of junk, fails beyond this share of the tracks."""
    angle_bias_tolerance_deg: NonNegativeFloat = 0.15
    """A significantly larger theta or phi bias fails beyond this."""
    position_bias_tolerance_m: NonNegativeFloat = 0.02
    """A significantly larger x0 or y0 bias fails beyond this."""
    coverage_tolerance: NonNegativeFloat = 0.03
    """The share of tracks within their own error fails if it moves this far, other than towards 68%."""
    fit_quality_tolerance: NonNegativeFloat = 0.25
    """chi2 and the offsets' pull width fail if they move by this share, other than towards 1; the spreads of beta and
    T0 if they grow by it."""
    beta_tolerance: NonNegativeFloat = 0.05
    """The median beta fails if it moves this far, other than towards 1."""
    t0_tolerance_ns: NonNegativeFloat = 1.0
    """The median T0 fails if it moves this far, other than towards the true one."""
    offset_tolerance: NonNegativeFloat = 0.10
    """A significantly larger error of the recovered offsets fails beyond this share of the base's."""
    generator_tolerance: NonNegativeFloat = 0.01
    """A significant change in the generator's output fails beyond this share; for a cosine or a share, this much."""
    constant_tolerance: NonNegativeFloat = 2.0
    """A significant move of a constant that `tune` fits fails beyond this many of its stated errors."""
    follow_up_budget: NonNegativeFloat = 3.0
    """To settle what may be worse, `regress` runs a tracker or a calibration on up to this many times its events."""


class TuneSettings(Settings):
    most_events: int = Field(default=10_000, ge=1000)
    """`muonpool tune` takes this many events from the start of its files, and no more."""
    twin_events: int = Field(default=4000, ge=500)
    """Toy events for each comparison with the data."""
    training_events: int = Field(default=16_000, ge=1000)
    """Toy events that the light model is fitted to."""
    tolerance: PositiveFloat = 0.2
    """The toy does not match if a feature of the light differs by this share, beyond its statistical error."""


class FluxSettings(Settings):
    bins: int | None = Field(default=None, ge=1, le=1000)
    """`muonpool flux` makes about this many bins. By default their number suits the events and the tracker."""
    twin_events: int | None = Field(default=None, ge=1000)
    """Toy events that the response is taken from. By default four times the data's, from 40,000 to 400,000."""
    lit_hits: int = Field(default=13, ge=1)
    """An event counts if some zone has this many hits. Set it above the trigger's threshold, any cut, and the noise."""
    tolerance: PositiveFloat = 0.2
    """The twin does not match if its share of events with a track, or with an RPC hit, differs from the data's by this
    much of itself, beyond its statistical error."""


class Config(ReconSettings):
    """The whole file that ``--config`` names. It serves wherever ``ReconSettings`` do, and has all their sections.

    Attributes:
        simulation: The toy Monte Carlo.
        compare: The judging of comparisons.
        tune: How much work ``tune`` does, and what it calls a match.
        monitor: The smallest changes that ``monitor`` reports.
        flux: The bins and the twin of ``measure_flux``.

    Raises:
        InputError: A name is unknown, or a value is out of range.
    """

    simulation: SimulationSettings = SimulationSettings()
    compare: CompareSettings = CompareSettings()
    tune: TuneSettings = TuneSettings()
    monitor: MonitorSettings = MonitorSettings()
    flux: FluxSettings = FluxSettings()

    def for_light(self, light: str) -> "Config":
        """Adapt the settings to a built-in scenario.

        Args:
            light: "direct" or "realistic".

        Returns:
            A copy that simulates that light. Direct light also lowers the charge thresholds, unless they were set.

        Raises:
            InputError: The kind of light is unknown.
        """
        light = chosen("light", light, LIGHTS)
        values = merged(DIRECT_LIGHT_THRESHOLDS if light == "direct" else {}, self.model_dump(exclude_unset=True))
        return Config.from_values(merged(values, {"simulation": {"light": light}}))

    def thresholds_note(self) -> str:
        """Explain the charge thresholds in a report.

        Returns:
            A sentence with their values in pe, beside the paper's.
        """
        return (
            f"Q_sumMin is {self.lms.min_total_charge_pe:g} pe and Q_hitMin {self.iterative.select_min_charge_pe:g} pe; "
            "the paper's 300 and 50 pe count reflected light too."
        )


def config_in(hall: Hall, config: Config | None) -> Config:
    """Return the settings with the defaults of the hall's description, for reconstruction and for the toy."""
    config = hall.completed(config or Config())
    simulation = in_hall(config.simulation, hall)
    return config.changed(simulation=simulation.model_dump(exclude_unset=True))
