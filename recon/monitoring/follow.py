"""Follow a campaign pass by pass, until its tracks were made with nearly the constants that they show.

A steady campaign takes one pass. A change biases the tracks, and through them the other channels, so a second pass
tracks the events from the first change on with the corrected constants, and finds all the changes anew. Only drastic
ones need more.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import InputError
from recon.base.tallies import added_up, hand_in
from recon.changes.bins import Bins
from recon.changes.counts import Binning, Campaign, first_bins
from recon.changes.large import Given
from recon.changes.records import ERRATIC, OFFSET, Change
from recon.consistency.repeats import RepeatedEvents
from recon.constants import SteadyPart, constants_at, known_statuses, periods_of
from recon.hall.pmts import SOUND
from recon.hints import NO_FIT
from recon.likelihood.hypotheses.setups import Setups
from recon.likelihood.light_model.model_file import ModelFile
from recon.likelihood.suitability import Suitability
from recon.monitoring.findings import Findings, Levels, findings_of
from recon.monitoring.sums import Sums, sums_of
from recon.monitoring.tables import Constants, by_period, period_firsts
from recon.offsets import never_measured
from recon.settings import MonitorSettings, ReconSettings

_MOST_PASSES = 6
# A pass is repeated if a channel is still off by this much in its offset, by this share in its response, or in its
# status; or all the offsets by this much in RMS. That must be so in more than this share of the events, and this many.
_MOST_OFFSET_STEP_NS, _MOST_RESPONSE_STEP, _MOST_RMS_STEP_NS = 2.5, 0.25, 0.25
_MOST_OFF_SHARE, _MOST_OFF_EVENTS = 0.01, 200
# A pass that skips more than this share of the tracks does not judge the light model.
_MOST_SKIPPED_SHARE = 0.75
# The tracks follow the channels that shift, and hide about this share of what a pass had not corrected.
_ABSORBED_SHARE = 0.25
# A channel that had no offset gets one if its error is under this.
_MOST_NEW_ERROR_NS = 1.5


class Followed(NamedTuple):
    """What the last pass found and summed, and the constants of each period that follow from it."""

    bins: Bins
    sums: Sums
    findings: Findings
    constants: Constants
    passes: int


def given_of(constants: Constants, bins: Bins) -> Given:
    """Return the given statuses, and the offsets' errors, which are infinite for a channel that never has an offset."""
    _, first = constants_at(bins.keys[0], *constants.with_all_offsets())
    error_ns = np.where(never_measured(constants.offsets), np.inf, np.asarray(first.error_ns))
    return Given(known_statuses(bins.periods, constants.hall), error_ns)


def _counted_sums(name: str, first: Setups, part: SteadyPart, binning: Binning) -> Sums:
    hand_in(RepeatedEvents.of(name, part.events))
    return sums_of(first, part, binning)


def one_pass(
    campaign: Campaign,
    bins: Bins,
    given: Constants,
    used: Constants,
    settings: ReconSettings,
    number: int,
    earlier: Sums | None = None,
) -> Sums:
    """Track the campaign with the constants ``used``, and return its sums. Those of the ``earlier`` bins are kept."""
    first_hall, _ = constants_at(bins.keys[0], *given)
    model_file = ModelFile.of(settings.likelihood)
    model_file.require_for(first_hall)
    setups = Setups(first_hall, model_file, settings.changed(switches={"use_ads": False}))
    job = partial(_counted_sums, str(campaign.events), setups)
    return campaign.summed(job, bins.periods, *used, f"pass {number}", earlier)


def follow(campaign: Campaign, given: Constants, settings: ReconSettings, rules: MonitorSettings) -> Followed:
    """Find a campaign's changes with respect to the given constants."""
    known = periods_of(*given)
    bins = Bins.of(campaign.events, campaign.event_count, known)
    used = given.with_all_offsets()
    applied = Levels.as_given(known_statuses(bins.periods, given.hall), given.hall)
    earlier: Sums | None = None
    for number in range(1, _MOST_PASSES + 1):
        with added_up() as tallies:
            sums = one_pass(campaign, bins, given, used, settings, number, earlier)
        if number == 1:
            of_all_events = [tally for tally in tallies if not isinstance(tally, Suitability)]
        # The changes themselves may keep the events from fitting the light model, so a later pass is the better judge.
        if earlier is None or earlier.tracks.sum() < _MOST_SKIPPED_SHARE * sums.tracks.sum():
            of_light_model = [tally for tally in tallies if isinstance(tally, Suitability)]
        if not sums.tracks.any():
            raise InputError(f"{campaign.events}: no event has a track, so nothing can be followed: {NO_FIT}")
        start = given_of(given, bins)
        findings = findings_of(sums, applied, given.hall, start, bins.begins_run, rules)
        firsts = period_firsts(findings.changes, findings.levels, bins, known)
        levels = by_period(findings.levels, firsts, sums.counts.events)
        # An erratic channel is still timed, or the next pass could not tell whether it has stayed so.
        is_newly_erratic = (levels.status == ERRATIC) & (applied.status == SOUND)
        wanted = levels._replace(status=np.where(is_newly_erratic, SOUND, levels.status))
        if number == _MOST_PASSES or _is_settled(levels, applied, sums.counts.events, is_first=number == 1):
            break
        used = given.changed(wanted, np.zeros(wanted.offset_ns.shape), bins, firsts)
        coarse = bins
        is_same = np.all([(new == old).all(axis=1) for new, old in zip(wanted, applied, strict=True)], axis=0)
        if number == 1:
            bins = coarse.refined(change.first for change in findings.changes)
        earlier = first_bins(sums, _unchanged_bins(coarse, bins, is_same))
        applied = Levels(*(values[np.searchsorted(coarse.firsts, bins.firsts, "right") - 1] for values in wanted))
    for tally in [*of_all_events, *of_light_model]:
        tally.conclude()
    findings = findings._replace(changes=[_with_step_error(each, levels, applied) for each in findings.changes])
    error_ns = _errors_ns(findings, start, bins.count)
    return Followed(bins, sums, findings, given.changed(levels, error_ns, bins, firsts), number)


def _unchanged_bins(before: Bins, after: Bins, has_same_levels: Array) -> int:
    """Count the first bins that keep their ends and their levels, and so need no further pass."""
    has_same_end = np.r_[before.firsts[1:] == after.firsts[1 : before.count], False]
    return int(np.argmin(has_same_levels & has_same_end))


def _is_settled(wanted: Levels, applied: Levels, events: Array, *, is_first: bool) -> bool:
    """Tell whether a pass was made with nearly these levels. The first is only if nothing has changed at all."""
    if is_first:
        return all(np.array_equal(new, old) for new, old in zip(wanted, applied, strict=True))
    step_ns = (wanted.offset_ns - applied.offset_ns) * (wanted.status == SOUND)
    is_off = (abs(step_ns) > _MOST_OFFSET_STEP_NS) | ((step_ns**2).mean(axis=1, keepdims=True) > _MOST_RMS_STEP_NS**2)
    is_off |= abs(np.log1p(wanted.response) - np.log1p(applied.response)) > _MOST_RESPONSE_STEP
    is_off = (is_off & (wanted.status == SOUND)) | ((wanted.status != applied.status) & (wanted.status != ERRATIC))
    return bool((events @ is_off).max() <= max(_MOST_OFF_SHARE * events.sum(), _MOST_OFF_EVENTS))


def _with_step_error(change: Change, levels: Levels, applied: Levels) -> Change:
    """Widen the errors of a change of offsets by what the tracks may have taken up of the last pass's step."""
    if change.kind != OFFSET:
        return change
    step_ns = np.median((levels.offset_ns - applied.offset_ns)[change.first :, change.columns].mean(axis=1))
    return change._replace(errors=np.hypot(change.errors, _ABSORBED_SHARE * step_ns))


def _errors_ns(findings: Findings, given: Given, bin_count: int) -> Array:
    """Return the error that the changes add to each bin's offsets; NaN for a channel that still has no offset."""
    information = findings.measured[OFFSET].information.sum(axis=0)
    of_new = np.where(information > _MOST_NEW_ERROR_NS**-2, 1 / np.maximum(information, 1e-9), np.nan)
    variance = np.tile(np.where(np.isinf(given.error_ns), of_new, 0.0), (bin_count, 1))
    for change in findings.changes:
        if change.kind == OFFSET:
            variance[change.first :, change.columns] += change.errors**2
    return np.sqrt(variance)
