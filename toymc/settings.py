"""Every tunable of the generator."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from recon.base.settings import Settings, with_defaults
from recon.hall import Hall

Share = Annotated[float, Field(ge=0, le=1)]
Light = Literal["direct", "realistic"]
MOST_DARK_KHZ = 10_000
MOST_HOT_KHZ = 100_000


class MuonSettings(Settings):
    direction_deg: tuple[Annotated[float, Field(ge=0, le=180)], float] | None = None
    """One fixed direction [theta, phi] in place of the mountain's flux."""
    directions_file: str | None = None
    """A CSV list of directions in place of the mountain's flux: theta_deg and phi_deg, or cos_zenith and
    bearing_from_deg; optionally weight. The list stands for the flux through a sphere. A flux.csv serves too."""
    upward_share: Share = 0.0
    """This share of the muons is replaced by upward ones, isotropic over the lower half of the sky."""
    bundle_size: int = Field(default=1, ge=1, le=10)
    """Parallel, simultaneous muons in each event."""
    bundle_share: Share = 1.0
    """Only this share of the muons comes in such a bundle, and the others come alone."""
    bundle_separation_m: tuple[NonNegativeFloat, NonNegativeFloat] = (0.0, 10.0)
    """Each further muon's distance from the first is uniform in this range."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.direction_deg and self.directions_file:
            raise ValueError("give direction_deg or directions_file, not both")
        if self.direction_deg and self.direction_deg[0] == 90:
            raise ValueError("a horizontal muon has no x0 and y0; use 89.9 degrees")
        return self


class OpticsSettings(Settings):
    light_yield_scale: float = Field(default=1.0, gt=0, le=10)
    """Multiplies all light."""
    reflectivity_scale: Share = 1.0
    """Multiplies the reflectivity of the Tyvek and the vessels."""
    absorption_length_scale: PositiveFloat = 1.0
    """Multiplies the water's absorption length."""
    specular_share: Share = 0.85
    """Of the reflected light, this share goes into a lobe about the mirror direction, and the rest is diffuse."""
    ad_reflectivity: Share = 0.5
    """Of the outsides of the ADs or other vessels, before reflectivity_scale."""
    traced_photons: int = Field(default=2_400_000, ge=20_000, le=20_000_000)
    """Photons that are traced to tabulate the reflections. Fewer are quicker, and make the light grainier."""
    phase_index: float = Field(default=1.332986, gt=1)
    """Gives the Cherenkov angle, and the speed of direct light."""
    group_index: float = Field(default=1.385, gt=1)
    """Gives the speed of realistic light."""
    scintillator_index: float = Field(default=1.5, gt=1)
    """Gives the speed of light in the ADs."""


class FittedLightSettings(Settings):
    """The constants of realistic light that ``muonpool fit light`` fits to Geant4."""

    soft_knock_on_share: float = Field(default=0.188, ge=0, le=2)
    """Light of knock-on electrons under 30 MeV, relative to the muon's own."""
    hard_knock_on_scale: float = Field(default=0.816, ge=0, le=5)
    """Rate of knock-on electrons over 30 MeV, relative to that from ionisation alone."""
    facet_spread_rad: float = Field(default=0.138, ge=0, le=1)
    """Tilt of the facets that give Tyvek its specular lobe."""
    reflected_absorption_scale: PositiveFloat = 1.068
    """Multiplies the absorption lengths for light that has been reflected."""


class ElectronicsSettings(Settings):
    time_resolution_scale: NonNegativeFloat = 1.0
    """Multiplies the transit spread and the jitter."""
    transit_spread_ns: NonNegativeFloat = 1.3
    """Of each photoelectron."""
    jitter_ns: NonNegativeFloat = 1.0
    """Of each hit."""
    charge_smearing: NonNegativeFloat = 0.35
    """Relative spread of one photoelectron's charge."""
    threshold_pe: NonNegativeFloat = 0.25
    """Smaller charges give no hit."""
    charge_window_ns: PositiveFloat = 100.0
    """Charge is summed for this long from a PMT's first photoelectron."""
    dark_rate_khz: float = Field(default=10.0, ge=0, le=MOST_DARK_KHZ)
    """Of each PMT, with realistic light."""
    walk_at_2_pe_ns: float = 6.8
    """Delay of a 2 pe hit."""
    walk_halving_pe: PositiveFloat = 5.1389932
    """Charge over which that delay halves."""
    walk_tail_at_2_pe_ns: float = 0.0
    """A further delay of a 2 pe hit, which falls only as the root of the charge."""
    first_light_ns: float = 160.0
    """When a detector's light starts on its own clock."""
    first_light_spread_ns: NonNegativeFloat = 12.0
    """Its spread from event to event and between detectors."""
    round_to_tdc: bool = True
    """Store TDC counts; if false, the exact times."""
    emi_delay_ns: float = 28.0
    """Offset of EMI PMTs against Hamamatsu ones."""
    offset_scatter_ns: NonNegativeFloat = 2.5
    """Spread of the individual offsets."""
    dead_share: float = Field(default=0.0, ge=0, le=0.9)
    """This share of the PMTs is dead, chosen by the seed."""


class ChannelSettings(Settings):
    """Faults that an event file's PMT table does not announce. Channels are given by their ids."""

    response_spread: float = Field(default=0.0, ge=0, le=0.5)
    """Each PMT's response, from the PMT table, is multiplied by a log-normal factor this wide, drawn from the seed."""
    dead: tuple[int, ...] = ()
    """These PMTs give no hit."""
    hot: tuple[tuple[int, Annotated[float, Field(ge=0, le=MOST_HOT_KHZ)]], ...] = ()
    """Pairs of a PMT and its further noise rate in kHz, as in [[17, 900.0]]."""
    swapped: tuple[tuple[int, int], ...] = ()
    """Pairs of PMTs whose cables are swapped, as in [[4, 61]]: each one's hits are recorded under the other's id."""

    @model_validator(mode="after")
    def _swapped_once(self) -> Self:
        ids = [pmt for pair in self.swapped for pmt in pair]
        if len(set(ids)) < len(ids):
            raise ValueError("a PMT can be swapped only once")
        return self


class ChangeSettings(Settings):
    """One change during a campaign, which the event file does not announce."""

    event_id: NonNegativeInt
    """The first event that has it."""
    until_event_id: int | None = None
    """Makes it a drift: offset_ns, response and light grow evenly, and are reached at this event."""
    pmts: tuple[int, ...] = ()
    """The PMTs that offset_ns, response, dead and hot_khz apply to."""
    offset_ns: float = Field(default=0.0, ge=-2000, le=2000)
    """Is added to their offsets."""
    response: float = Field(default=1.0, gt=0, le=10)
    """Multiplies their responses."""
    dead: bool | None = None
    """With true they die, and with false they return."""
    hot_khz: float | None = Field(default=None, ge=0, le=MOST_HOT_KHZ)
    """Their further noise rate from then on; 0 ends it."""
    light: float = Field(default=1.0, gt=0, le=10)
    """Multiplies all light."""
    rpc_slips: bool | None = None
    """With true each event gets the RPC hits of the one before it, and with false its own again."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.until_event_id is not None and self.until_event_id <= self.event_id:
            raise ValueError("until_event_id must be greater than event_id")
        of_channels = self.model_dump(include={"offset_ns", "response", "dead", "hot_khz"}, exclude_defaults=True)
        if of_channels and not self.pmts:
            raise ValueError("name the channels that change in pmts")
        return self


class RpcSettings(Settings):
    efficiency: Share = 0.95
    """Of the array and of the telescopes."""
    resolution_m: NonNegativeFloat = 0.10
    """In x and in y."""
    stray_share: Share = 0.01
    """Share of events with a stray hit in the array, with realistic light."""


class SimulationSettings(Settings):
    """The settings of the toy Monte Carlo. They are frozen; ``changed`` gives a checked copy.

    ``to_toml`` lists every setting with its meaning, and a setting's unit is in its name.

    Attributes:
        light: "direct" or "realistic".
        ad_light: Whether the ADs are simulated too.
        muons: Their directions, and bundles.
        optics: Light yield, reflectivity, absorption and indices of refraction.
        fitted: The constants of realistic light that were fitted to Geant4.
        electronics: Resolutions, thresholds, clocks, offsets and dead PMTs.
        channels: Uneven responses, and dead, hot and swapped channels.
        rpc: Its efficiency, resolution and stray hits.
        changes: What changes in the course of the events.

    Raises:
        InputError: A name is unknown, or a value is out of range.
    """

    light: Light = "direct"
    """Either "direct" Cherenkov light alone, or "realistic" light."""
    ad_light: bool = False
    """Put PMTs in the ADs and simulate their scintillation."""
    changes: tuple[ChangeSettings, ...] = ()
    """Changes during a campaign, as in [{ event_id = 2000, pmts = [19, 20], offset_ns = 12.5 }]. Each may also have
    until_event_id, response, dead, hot_khz, light and rpc_slips; see docs/monitoring.md."""
    muons: MuonSettings = MuonSettings()
    optics: OpticsSettings = OpticsSettings()
    fitted: FittedLightSettings = FittedLightSettings()
    electronics: ElectronicsSettings = ElectronicsSettings()
    channels: ChannelSettings = ChannelSettings()
    rpc: RpcSettings = RpcSettings()


def in_hall(settings: SimulationSettings, hall: Hall) -> SimulationSettings:
    """Give the toy the time walk and the RPC resolution of the hall's description, unless they were set."""
    walk = hall.settings.time_walk
    defaults: dict[str, Any] = {}
    if walk.model_fields_set:
        defaults["electronics"] = walk_settings(walk.at_2_pe_ns, walk.decay_pe, walk.tail_at_2_pe_ns)
    if hall.rpc_resolution_m != RpcSettings().resolution_m:
        defaults["rpc"] = {"resolution_m": hall.rpc_resolution_m}
    return with_defaults(settings, defaults)


def walk_settings(at_2_pe_ns: float, decay_pe: float, tail_at_2_pe_ns: float) -> dict[str, float]:
    """Return the electronics' settings that make the time walk which these settings of [time_walk] undo."""
    halving_pe = decay_pe * math.log(2)
    return {"walk_at_2_pe_ns": at_2_pe_ns, "walk_halving_pe": halving_pe, "walk_tail_at_2_pe_ns": tail_at_2_pe_ns}
