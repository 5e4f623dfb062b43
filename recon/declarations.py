"""What a tracker or a calibration method declares about itself.

The plans of ``validate`` and ``regress``, the settings file, the hints and ``--help`` follow from these declarations.
They name their code by text, so that reading them loads no scientific library.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from recon.base.errors import InputError

LIGHTS = ("direct", "realistic")
COSTS = ("low", "high")
SWITCHES = ("use_ads", "upward", "max_tracks")


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """What trackers and calibration methods both declare.

    Attributes:
        name: What users call it, in lower case.
        summary: A few words on what it is, for ``--help``.
        code: MODULE:NAME of what does the work.
        settings: MODULE:NAME of a subclass of ``Settings``, which becomes the section [name] of the settings file.
        reads: The other sections that it reads, apart from [time_walk] and [switches].
        lights: The kinds of light that it suits, of "direct" and "realistic".
        cost: "low" for under about 0.3 ms an event, and "high" for more. Costly work gets smaller samples.
        is_baseline: Whether it only serves for comparison, so that a few of the scenarios suffice for it.

    Raises:
        InputError: A kind of light, the cost or a switch is unknown.
    """

    name: str
    summary: str
    code: str
    settings: str = ""
    reads: Sequence[str] = ()
    lights: Sequence[str] = LIGHTS
    cost: str = "low"
    is_baseline: bool = False

    def __post_init__(self) -> None:
        self._require_among("lights", self.lights or [""], LIGHTS)
        self._require_among("cost", [self.cost], COSTS)

    def _require_among(self, what: str, values: Sequence[str], known: Sequence[str]) -> None:
        if not set(values) <= set(known):
            raise InputError(f"{self.name} declares {what} = {getattr(self, what)!r}; choose from {known}")

    @property
    def sections(self) -> list[str]:
        """The sections of the settings that it reads, beginning with its own."""
        return [*([self.name] if self.settings else []), *self.reads, "time_walk"]

    @property
    def needs_light_model(self) -> bool:
        """Whether it reads the section [likelihood], and so runs only in a hall that has a light model."""
        return "likelihood" in self.sections

    @property
    def modules(self) -> list[str]:
        """The modules that it names, beginning with that of its code."""
        return [reference.partition(":")[0] for reference in (self.code, self.settings) if reference]


@dataclass(frozen=True, kw_only=True)
class TrackerDeclaration(Declaration):
    """All that muonpool needs to know of a tracker. Its ``code`` takes ``ReconSettings``, and returns the tracker.

    Attributes:
        switches: The switches that it follows, of "use_ads", "upward" and "max_tracks".
        variants: Further settings that ``regress`` runs it with: by a tag for the scenario's name, new values by
            section, as in ``{"iws": {"lms": {"zones": "iws"}}}``.
        hints: By status, the likely cause and the cure if most events end so. The key "*" stands for any other status.
    """

    switches: Sequence[str] = ()
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    hints: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_among("switches", self.switches, SWITCHES)

    @property
    def sections(self) -> list[str]:
        """The sections of the settings that it reads, beginning with its own."""
        return [*super().sections, *(["switches"] if self.switches else [])]


@dataclass(frozen=True, kw_only=True)
class MethodDeclaration(Declaration):
    """All that muonpool needs to know of a calibration method.

    Its ``code`` takes the run and the last pass, and returns the next pass. The first of its ``sections`` is a
    subclass of ``PassSettings``, and limits the number of passes.

    Attributes:
        last_step: MODULE:NAME of a function like ``code``, whose result replaces the last pass.
        fewest_events: By kind of light, the smallest sample on which two revisions can be compared.
        run_scatter: How far rounding alone moves the RMS error of its offsets, as a share of that error.
    """

    fewest_events: Mapping[str, int]
    last_step: str = ""
    run_scatter: float = 0.0

    @property
    def modules(self) -> list[str]:
        return [*super().modules, *([self.last_step.partition(":")[0]] if self.last_step else [])]
