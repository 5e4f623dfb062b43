"""Every tunable of reconstruction and calibration. The paper's values are the defaults."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, TypeAdapter, field_validator

from recon.algorithms import BUILT_IN, declared_tracker, load_code, tracker_names
from recon.base.errors import InputError, warn
from recon.base.settings import RelativePath, Settings, merged

# The paper's n_W (section 3). It sets the Cherenkov angle.
PHASE_INDEX = 1.332986
# The published resolution of Daya Bay's RPC in x and in y, which is the paper's sigma_RPC.
RPC_RESOLUTION_M = 0.10


class TimeWalkSettings(Settings):
    at_2_pe_ns: float = 6.8
    """Time walk of a 2 pe hit; it is subtracted from the time."""
    decay_pe: PositiveFloat = 7.414
    """Charge over which the time walk falls by a factor e."""
    tail_at_2_pe_ns: float = 0.0
    """A further walk of a 2 pe hit, which falls only as the root of the charge (not in the paper)."""


class SwitchSettings(Settings):
    use_ads: bool = False
    """Track with the ADs' PMTs too (section 8)."""
    ad_refractive_index: float = Field(default=1.5, gt=1)
    """The refractive index of the ADs' scintillator."""
    upward: bool = False
    """Search for upward muons too."""
    max_tracks: int = Field(default=1, ge=1, le=10)
    """Above 1, search for further tracks: `lms` among the hits that no track has used, and `likelihood` for two
    parallel muons."""


class _LmsSection(Settings):
    refractive_index: float = Field(default=PHASE_INDEX, gt=1)
    """n_W, for both the Cherenkov angle and the speed of light in water."""
    zones: Literal["either", "both", "inner", "outer", "iws", "ows"] = "either"
    """Hits of either zone, of both (the Use Set must hold each), or of only the "inner" or the "outer" one. "iws" and
    "ows" are Daya Bay's names for those."""
    min_use_hits: int = Field(default=8, ge=5)
    """N_useMin; one more without an RPC hit."""
    max_initial_hits: PositiveInt = 40
    """N_hitMax: hits that join the largest one in the initial Use Set."""
    min_hit_charge_pe: NonNegativeFloat = 2.0
    """Only hits above this charge join a Use Set."""
    min_total_charge_pe: NonNegativeFloat = 300.0
    """Q_sumMin, over all pool hits of the event. 60 suits direct light alone."""
    charge_weight_power: NonNegativeFloat = 2.0
    """A hit's weight in Eqs. 2.3 and 3.9 is its charge to this power."""
    rpc_weight: PositiveFloat = 1.0
    """Weight of the RPC hit, in units of the sum of the PMT weights."""
    initial_residual_tolerance_m: PositiveFloat = 10.0
    """First d_tol (not given in the paper)."""
    final_residual_tolerance_m: PositiveFloat = 1.0
    """Last d_tol."""
    initial_obstacle_tolerance_m: NonNegativeFloat = 4.0
    """First s_tol (not given in the paper)."""
    final_obstacle_tolerance_m: NonNegativeFloat = 0.0
    """Last s_tol."""
    initial_facing_tolerance: float = Field(default=0.866, ge=-1, le=1)
    """First r_tol: the cosine between the light's direction and the PMT's; -1 is head-on."""
    final_facing_tolerance: float = Field(default=0.0, ge=-1, le=1)
    """Last r_tol."""
    max_excluded_hits: PositiveInt = 6
    """Most hits that each of the three shrinking tolerances excludes in one iteration."""
    few_hits: NonNegativeInt = 10
    """With fewer hits than this in the Use Set, an iteration excludes only one."""
    converged_shift_m: PositiveFloat = 1e-4
    """A fully refined track moves its surface crossing by less than this."""
    max_chi2_rises: PositiveInt = 3
    """Refinement ends when chi2 has risen this many times in a row."""
    max_stalled_chi2: PositiveFloat = 5.0
    """A track that ends on rising chi2 is accepted below this chi2 per degree of freedom."""
    max_iterations: PositiveInt = 2000
    """A track is accepted as it is after this many iterations."""
    time_resolution_ns: PositiveFloat = 1.88
    """sigma_t of Eq. 3.12."""
    rpc_resolution_m: PositiveFloat = RPC_RESOLUTION_M
    """sigma_RPC of Eq. 3.12."""
    charge_only_resolution_m: PositiveFloat = 2.3
    """sigma_r, which replaces sigma_t in the charge-only method."""
    check_speed: bool = True
    """Reject a downward track whose beta is not positive."""
    weighted_speed: bool = False
    """Weight the sums for beta by d_qe0^2 / (d_qe0^2 + d_qe^2)."""
    speed_weight_distance_m: PositiveFloat = 0.2
    """d_qe0."""
    ad_charge_scale: PositiveFloat = 0.02
    """AD charges are multiplied by this in the weights: scintillation is far brighter (not in the paper)."""
    upward_min_use_hits: int = Field(default=14, ge=5)
    """N_useMin for upward muons."""
    upward_min_expected_share: float = Field(default=0.5, ge=0, le=1)
    """In each detector used, the Use Set of an upward muon holds this share of the PMTs that should see it."""


class LmsSettings(_LmsSection, SwitchSettings):
    """The section [lms], together with the switches.

    Programs, stored files and older revisions all look for the switches here, so this is where they are held.
    """


class LikelihoodSettings(Settings):
    min_hits: int = Field(default=12, ge=6)
    """Fewest pool hits for a fit."""
    model_file: RelativePath = None
    """A light model from ``muonpool tune`` or ``fit likelihood``. A path counts from the settings file."""
    light_scale: PositiveFloat = 1.0
    """Expected light yield, relative to that of the fitted model. Each event fits its own scale around it."""
    rpc_resolution_m: PositiveFloat = RPC_RESOLUTION_M
    """Spatial resolution of the RPC."""
    starts: int = Field(default=3, ge=1, le=16)
    """How many distinct candidates of the coarse search are refined."""
    error_scale_with_rpc: PositiveFloat = 1.0
    """Multiplies the stated errors, for light that is not quite the toy's. From ``muonpool fit errors``."""
    error_scale_without_rpc: PositiveFloat = 1.13
    """The same without an RPC hit, where the track rests on the light alone."""
    max_direction_error_deg: PositiveFloat = 8.0
    """Quality cut on the track's own 68% direction error."""
    max_direction_error_with_rpc_deg: PositiveFloat = 5.0
    """The same in an event with an RPC hit."""
    min_pair_gain: PositiveFloat = 15.0
    """With switches.max_tracks = 2: two parallel muons must lower the cost by this much against one."""
    min_upward_gain: PositiveFloat = 15.0
    """With switches.upward: an upward muon must lower the cost by this much against a downward one."""


class PassSettings(Settings):
    max_passes: PositiveInt = 25
    """The run has not converged if it needs more passes over the events than this."""
    extra_passes: NonNegativeInt = 0
    """Passes to run after convergence, to show whether it is stable."""


class GlobalSettings(PassSettings):
    min_entries: PositiveInt = 3
    """A PMT with fewer hits in time with direct light is unmeasured."""
    converged_change: PositiveFloat = 0.3
    """Converged when a pass moves the offsets by less than this share of their errors, in RMS; or by less than
    twice that, once the changes have stopped shrinking."""
    poor_error_ns: PositiveFloat = 0.5
    """A PMT, or a pattern of offsets, with a larger error is named as poorly constrained."""


class LikelihoodFitSettings(PassSettings):
    converged_change: PositiveFloat = 0.5
    """Converged when a pass moves the offsets by less than this share of their statistical errors, in RMS; or by less
    than twice that, once the changes have stopped shrinking."""


class IterativeSettings(PassSettings):
    select_min_charge_pe: NonNegativeFloat = 50.0
    """Q_hitMin of the Select Set. 10 suits direct light alone."""
    select_max_distance_iws_m: PositiveFloat = 5.0
    """d_cpMax in the inner or only zone."""
    select_max_distance_ows_m: PositiveFloat = 1.0
    """d_cpMax in the outer zone."""
    min_select_hits: PositiveInt = 3
    """Select Set hits that a track needs, at least one in each zone used."""
    min_select_hits_eh3: PositiveInt = 2
    """The same in Daya Bay's far pool."""
    require_rpc: bool = True
    """In a hall with an RPC, use only events with exactly one RPC hit."""
    min_entries: PositiveInt = 10
    """A PMT with fewer Select Set hits is unmeasured."""
    inner_change_ns: PositiveFloat = 0.001
    """Iteration over the event lists ends when the offsets' mean absolute change is below this."""
    max_inner_iterations: PositiveInt = 1000
    """Most iterations over the event lists in one pass."""
    converged_change_ns: PositiveFloat = 0.10
    """Converged when a pass with times moves no offset by more than this."""
    noise_floor_errors: NonNegativeFloat = 1.5
    """Also converged when the RMS change is under this many standard errors of the PMTs' mean residuals, or under 2.5
    times that once the changes have stopped shrinking. 0 leaves only the paper's condition."""


class MonitorSettings(Settings):
    min_offset_ns: PositiveFloat = 0.5
    """`muonpool monitor` reports no smaller change of an offset, however many events show it."""
    min_response: PositiveFloat = 0.1
    """The same for a channel's response, as a share of it."""
    min_light: PositiveFloat = 0.05
    """The same for the pool's light."""


class InputSettings(Settings):
    columns: dict[str, str] = Field(default_factory=dict)
    """The file's name for each of our columns, as in { hit_pmt = "pmtId" }. hit_count names the number of entries
    that count in arrays of a fixed size."""
    scales: dict[str, float] = Field(default_factory=dict)
    """The factor that turns the file's unit into ours, as in { rpc_x_m = 0.001 } for millimetres."""
    tree: str | None = None
    """The TTree or RNTuple to read from a ROOT file that holds several."""
    run_per_file: bool = False
    """Event ids restart in each file, so take its place among the files, from 0, as the run."""
    allow_missing_shards: bool = False
    """Read several shards of a production although others are absent."""


class DetectorSettings(Settings):
    """The sections whose defaults a detector's description can replace."""

    time_walk: TimeWalkSettings = TimeWalkSettings()
    lms: _LmsSection = _LmsSection()
    likelihood: LikelihoodSettings = LikelihoodSettings()
    global_fit: GlobalSettings = GlobalSettings()
    iterative: IterativeSettings = IterativeSettings()

    @field_validator("likelihood")
    @classmethod
    def _names_no_file(cls, likelihood: LikelihoodSettings) -> LikelihoodSettings:
        if likelihood.model_file:
            raise ValueError("event files carry the description, which so can name no model_file; move it to --config")
        return likelihood


class _DeclaredValues(Settings, extra="allow"):
    """The values that were set in the sections that further trackers declare, as a dictionary for each section."""


class ReconSettings(Settings):
    """The settings of reconstruction and calibration. They are frozen; ``changed`` gives a checked copy.

    Each attribute is a section of the settings file. ``to_toml`` lists every setting with its meaning, and a
    setting's unit is in its name.

    Attributes:
        time_walk: The correction for small pulses being late.
        lms: The trackers ``lms`` and ``charge``.
        likelihood: The tracker ``likelihood``.
        global_fit: The calibration method ``global``.
        iterative: The calibration method ``iterative``.
        likelihood_fit: The calibration method ``likelihood``.
        input: The names and units in another program's event files.
        declared: The values that were set in the sections that further trackers declare. Set them by the section's
            own name, and read them with ``section``.

    Raises:
        InputError: A name is unknown, or a value is out of range.
    """

    time_walk: TimeWalkSettings = TimeWalkSettings()
    lms: LmsSettings = LmsSettings()
    likelihood: LikelihoodSettings = LikelihoodSettings()
    global_fit: GlobalSettings = GlobalSettings()
    iterative: IterativeSettings = IterativeSettings()
    likelihood_fit: LikelihoodFitSettings = LikelihoodFitSettings()
    input: InputSettings = InputSettings()
    declared: _DeclaredValues = _DeclaredValues()

    @property
    def switches(self) -> SwitchSettings:
        """The section [switches], which several trackers follow: the ADs, upward muons and further tracks."""
        return _part_of(self.lms, SwitchSettings)

    def section(self, name: str) -> Any:
        """Look up a section of the settings file.

        Args:
            name: That of an attribute, or of a tracker that declares settings.

        Returns:
            The section's settings.

        Raises:
            InputError: There is no such section.
        """
        if isinstance(section := getattr(self, name, None), Settings):
            return section
        if kind := _declared_section(name):
            return kind.from_values(dict(self.declared).get(name, {}), name)
        raise InputError(f"the settings have no section [{name}]; choose from {', '.join(self._sections())}")

    def _section(self, name: str) -> Any:
        return _part_of(self.lms, _LmsSection) if name == "lms" else self.section(name)

    @classmethod
    def _as_stored(cls, values: Mapping[str, Any]) -> Mapping[str, Any]:
        stored = dict(values)
        for name in values.keys() - cls.model_fields.keys():
            if name == "switches":
                stored["lms"] = _with_switches(stored.get("lms", {}), _checked(name, SwitchSettings, stored.pop(name)))
            elif kind := _declared_section(name):
                given = _checked(name, kind, stored.pop(name))
                stored = merged(stored, {"declared": {name: given}})
        return stored

    @classmethod
    def _sections(cls) -> dict[str, type[Settings]]:
        sections: dict[str, type[Settings]] = {"switches": SwitchSettings, **super()._sections(), "lms": _LmsSection}
        del sections["declared"]
        for name in [*(declared.name for declared in BUILT_IN), *tracker_names()]:
            try:
                if name not in sections and (kind := _declared_section(name)):
                    sections[name] = kind
            except InputError as error:
                warn(str(error))
        return sections

    @classmethod
    def _section_class(cls, name: str) -> type[Settings] | None:
        """Look up one section's class, and import no package but the one that declares it."""
        return super()._sections().get(name) or _declared_section(name)

    @classmethod
    def _explanation(cls, problem: Mapping[str, Any]) -> str:
        if problem["loc"] in (("name",), ("pmts",), ("zone",)):
            return f"unknown setting {problem['loc'][0]}; if this file describes a detector, give it as --hall"
        is_section = len(problem["loc"]) == 1 and isinstance(problem["input"], Mapping)
        hint = " If it is a tracker's section, install that tracker."
        return super()._explanation(problem) + (hint if is_section and problem["type"] == "extra_forbidden" else "")


def _declared_section(name: str) -> type[Settings] | None:
    declared = next((each for each in BUILT_IN if each.name == name), None) or declared_tracker(name)
    if declared is None or not declared.settings:
        return None
    kind: type[Settings] = load_code(declared.settings)
    if Settings not in getattr(kind, "__mro__", ()) or any(field.is_required() for field in kind.model_fields.values()):
        raise InputError(f"{declared.settings} must derive from Settings, and give each field a default; correct it")
    return kind


def _checked(name: str, kind: Any, values: Any) -> dict[str, Any]:
    """Check the values of a section that is no field. They are checked within a dictionary, so that errors name it."""
    section = TypeAdapter(dict[str, kind]).validate_python({name: values})[name]
    return section.model_dump(mode="json", exclude_unset=True)


def _part_of(settings: Settings, kind: type[Settings]) -> Any:
    """Return the settings that a base class has, of which those count as set that were set."""
    return kind.model_construct(**settings.model_dump(include=set(kind.model_fields), exclude_unset=True))


def _with_switches(lms: Any, switches: Mapping[str, Any]) -> Any:
    """Add the switches to the values of [lms]. Where both name one, a default yields, as in a printed file."""
    if isinstance(lms, Settings):
        return {**lms.model_dump(exclude_unset=True), **switches}
    if not isinstance(lms, Mapping):
        return lms
    values = {**switches, **lms}
    for name, value in switches.items():
        if value != (default := SwitchSettings.model_fields[name].default):
            if values[name] not in (default, value):
                raise InputError(f"switches.{name} is {value}, but lms.{name} is {values[name]}; remove the latter")
            values[name] = value
    return values


def recon_values(settings: ReconSettings, *, only_set: bool = False) -> dict[str, Any]:
    """Return recon's own sections as dictionaries. ``settings`` may be a subclass that has more, as ``Config`` does."""
    return settings.model_dump(include=set(ReconSettings.model_fields), exclude_unset=only_set)
