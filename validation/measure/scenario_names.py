"""The names of scenarios, and the patterns by which limits choose among them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from recon.algorithms import METHODS, TRACKERS, tracker_names
from recon.declarations import LIGHTS
from recon.hall import HALL_NAMES, Hall, load_hall
from recon.hall.daya_bay import DEFAULT_HALL, is_daya_bay
from recon.reconstruction import RPC_MODES
from validation.frozen import FROZEN_LIGHT
from validation.samples.plans import TRACKERS_WITH_SWITCHES, SamplePlan, Tracking, extension_plans

# A report puts this word in a scenario's name for each part that the files do not give.
UNKNOWN_WORD = "unknown"
_SLIP_LIKENESS = 0.87


def scenario_name(hall: str, light: str, tracker: str, rpc: str) -> str:
    return f"{hall} {light} {tracker} rpc-{rpc}"


def planned_name(plan: SamplePlan, tracking: Tracking) -> str:
    return _name_in(plan.hall.name, plan, tracking)


def _name_in(hall: str, plan: SamplePlan, tracking: Tracking) -> str:
    return scenario_name(hall, plan.light + plan.tag, tracking.tracker + tracking.tag, tracking.rpc)


def offsets_scenario_name(hall: str, light: str, method: str) -> str:
    return f"{hall} {light} offsets {method}"


def flux_scenario_name(hall: str, light: str) -> str:
    return f"{hall} {light} flux"


def matches(name: str, pattern: str) -> bool:
    """Tell whether a scenario's name matches a pattern, in any letter case and with any spaces between the words."""
    name, pattern = (" ".join(text.lower().split()) for text in (name, pattern))
    # Brackets may also be part of a hall's name.
    return fnmatchcase(name, pattern) or fnmatchcase(name, pattern.replace("[", "[[]"))


def can_match(pattern: str, others: Iterable[str], halls: Sequence[Hall] = ()) -> bool:
    """Tell whether any run could have such a scenario. ``others`` and ``halls`` are those of this run."""
    names = [hall.name for hall in halls if not is_daya_bay(hall)]
    # A user with one tank may have another, of any name.
    names += pattern.replace("?", "x").split()[:1] if names else []
    possible = _possible_names(pattern, [*HALL_NAMES, *names])
    return any(matches(name, pattern) for name in itertools.chain(others, possible))


def _is_like_our_own(word: str) -> bool:
    """Tell whether a word is a misspelling of one of ours, such as *realstic*, and so not a user's tracker."""
    ours = [*TRACKERS, *LIGHTS, FROZEN_LIGHT, *METHODS, "offsets", "flux", *(f"rpc-{mode}" for mode in RPC_MODES)]
    letters = word.lower().strip("*")
    return bool(get_close_matches(letters, ours, cutoff=_SLIP_LIKENESS)) or sorted(letters) in map(sorted, ours)


def _possible_names(pattern: str, halls: Iterable[str]) -> Iterator[str]:
    """Yield all names that a scenario can have. Those of a user's MODULE:NAME are made up from the pattern's words."""
    words = [word for word in pattern.split() if ":" in word or not _is_like_our_own(word)]
    filled = [word.replace("?", "x").replace("*", fill) for word in words for fill in (":", "")]
    trackers = [*tracker_names(), UNKNOWN_WORD, *(word for word in filled if ":" in word)]
    lights = [*LIGHTS, FROZEN_LIGHT, UNKNOWN_WORD]
    for hall in halls:
        for light, tracker, rpc in itertools.product(lights, trackers, [*RPC_MODES, UNKNOWN_WORD]):
            yield scenario_name(hall, light, tracker, rpc)
        for light, method in itertools.product(LIGHTS, METHODS):
            yield offsets_scenario_name(hall, light, method)
        yield from (flux_scenario_name(hall, light) for light in LIGHTS)
        for declared in TRACKERS_WITH_SWITCHES:
            for plan in extension_plans(load_hall(DEFAULT_HALL), 0, 0, declared):
                yield from (_name_in(hall, plan, tracking) for tracking in plan.trackings)
