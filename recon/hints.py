"""Say why a run found next to nothing, and what to do about it."""

from collections.abc import Mapping

from recon.base.errors import warn
from recon.declarations import TrackerDeclaration

_FEWEST_EVENTS = 20
# A status is explained if it takes this share of the events, or if it leads and tracks are rarer than this.
_LOST_SHARE = {"low_charge": 0.35, "invalid_hit": 0.1, "invalid_rpc_hit": 0.1, "no_hits": 0.5}
_LEAST_FOUND_SHARE = 0.2
_DROPPED_BY_CHOICE = ("no_rpc_hit", "several_rpc_hits")
_MOST_DROPPED_SHARE = 0.9

_LIGHT_IN_WORDS = {"direct": "direct light alone", "realistic": "reflected light too"}
_DIRECT_CURE = "put min_total_charge_pe = 60 under [lms] in a --config file, or simulate with --light realistic"
_CAUSES = {
    "low_charge": "they have less than lms.min_total_charge_pe. Check that charges are in photoelectrons; for direct "
    f"light alone, {_DIRECT_CURE}",
    "invalid_hit": "a live PMT has a time or a charge that is not a number. Mark such PMTs as not live in --pmts",
    "invalid_rpc_hit": "the RPC hit has a coordinate that is not a number. Correct it, or give --rpc off",
    "no_hits": "they have no hit with a charge. Check hit_charge_pe, and any count of hits",
    "too_few_hits": "too few live PMTs are hit. Check that each event holds all of a muon's hits, that charges are "
    "in photoelectrons, and `live` in the PMT table",
    "no_rpc_hit": "--rpc require needs one RPC hit. Give --rpc auto, or name the RPC's columns under [input.columns]",
    "several_rpc_hits": "--rpc require needs exactly one RPC hit. Give --rpc auto",
}
NO_FIT = (
    "their times and charges fit no track. Check --offsets and --pmts, and that hit_tdc holds counts, which fall with "
    "time, and hit_time_ns times, which rise"
)


def warn_of_few_tracks(statuses: Mapping[str, int], tracker: TrackerDeclaration | None, light: str | None) -> None:
    """Warn of each status that takes unusually many events. ``light`` is the kind that a simulated file says it has."""
    total = sum(statuses.values())
    tried = {status: count for status, count in statuses.items() if status not in _DROPPED_BY_CHOICE}
    if sum(tried.values()) < (1 - _MOST_DROPPED_SHARE) * total:
        tried = dict(statuses)
    lost = {status: count for status, count in tried.items() if status != "ok"}
    if sum(tried.values()) < _FEWEST_EVENTS or not lost:
        return
    shares = {status: count / sum(tried.values()) for status, count in tried.items()}
    explained = [status for status in lost if shares[status] > _LOST_SHARE.get(status, 1)]
    if not explained and shares.get("ok", 0) < _LEAST_FOUND_SHARE:
        explained = [max(lost, key=lambda status: lost[status])]
    for status in explained:
        warn(f"{lost[status]:,} of {total:,} events have no track ({status}): {_cause(status, tracker, light)}")


def _cause(status: str, tracker: TrackerDeclaration | None, light: str | None) -> str:
    if tracker and light in _LIGHT_IN_WORDS and light not in tracker.lights and status not in _DROPPED_BY_CHOICE:
        return (
            f"they have {_LIGHT_IN_WORDS[light]}, which the tracker {tracker.name} does not suit. Simulate with "
            f"--light {' or '.join(tracker.lights)}, or give --tracker lms"
        )
    hints = tracker.hints if tracker else {}
    if light == "direct" and status == "low_charge" and status not in hints:
        return f"they have direct light alone, and the paper's threshold counts reflections too. So {_DIRECT_CURE}"
    return {**_CAUSES, **hints}.get(status) or hints.get("*", "see what that status means to the tracker")
