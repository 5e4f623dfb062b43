"""Track a chunk of a campaign, and sum by bin how each channel's times and charges depart from the light model.

The tracks are made without the RPC, so that a fault of the RPC moves no channel, and can be seen as their distance.
They take the short schedule of the fit, since the channels' expectations refine them by a further iteration.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon.base.arrays import Array, owners_of, reduce_lists
from recon.base.tallies import hand_in
from recon.calibration.charge_terms import ChargeTerms, charge_terms
from recon.calibration.time_likelihood import own_time_terms
from recon.changes.counts import Binning, Counts, Moments
from recon.constants import SteadyPart
from recon.events import Points
from recon.hall import Hall
from recon.hits import prepare_hits
from recon.likelihood.cost.reading import RpcHits, slot_rows
from recon.likelihood.expectations import expectations_of
from recon.likelihood.hypotheses.setups import Kind, Setups, fitter_of
from recon.likelihood.minimiser import schedules
from recon.likelihood.minimiser.fit import refine
from recon.likelihood.search.single import single_starts
from recon.likelihood.suitability import Suitability
from recon.likelihood.uncertainty import direction_errors_deg

# The histograms of residuals have the hits that are this likely to be prompt.
_LEAST_PROMPT_SHARE = 0.5
# A bank of starting tracks takes a second to build, and still serves if this share of the channels has come or gone.
_MOST_OTHER_CHANNELS = 0.1
# Showers and stopping muons give far-off light scales, whose logarithm counts up to this.
_MOST_LOG_SCALE = 0.7
# An RPC hit agrees with a track within this many of the RPC's resolutions plus this many of the track's errors.
_RPC_RESOLUTIONS, _TRACK_ERRORS = 3.0, 2.0
# The columns of Sums.rpc: whether an event's RPC hits agree with its track, and whether it has any.
AGREES, HAS_HIT = range(2)


class Sums(NamedTuple):
    """The sums of a pass. The first axis of each array runs over bins, and a second over the rows of the PMT table.

    Attributes:
        counts: What needs no track.
        tracks: The number of tracks that were used.
        histograms: The prompt hits' time residuals.
        time_score: The likelihood's score for each offset.
        time_information: Its information, less what the tracks take.
        charges: The terms of each channel's response.
        light: The logarithm of each zone's fitted light scale.
        rpc: How the RPC does, in the columns AGREES and HAS_HIT.
    """

    counts: Counts
    tracks: Array
    histograms: Array
    time_score: Array
    time_information: Array
    charges: ChargeTerms
    light: Moments
    rpc: Moments


def sums_of(first: Setups, part: SteadyPart, binning: Binning) -> Sums:
    """Do a pass's work on the events of one period. ``first`` has the hall as it is given for the campaign's start."""
    _, events, hall, offsets = part
    settings, table, rows = first.settings, hall.pmts, slot_rows(hall)
    hits = prepare_hits(events, hall, offsets, settings.time_walk)
    hits.rpc_m[:] = np.nan
    searching = first._replace(hall=_hall_of_bank(first.hall, hall))
    fitter = fitter_of(hall, searching.model, settings.likelihood)
    starts = single_starts(hits, searching.of(Kind()).searcher)
    fits = refine(hits, RpcHits.single(hits), starts, fitter, schedules.PRELIMINARY)[:, 0]
    expected = expectations_of(hits, fitter, fits)
    error_deg = direction_errors_deg(fits, searching.error_weights) * settings.likelihood.error_scale_without_rpc
    hand_in(Suitability.of(fits, settings.likelihood))
    is_good = error_deg < settings.likelihood.max_direction_error_deg
    good, expected = np.flatnonzero(is_good), expected.of_events(is_good)

    def by_row(values: Array) -> Array:
        sums = np.zeros((len(binning.bins), len(table)))
        sums[:, rows] = binning.sum_of_events(values, good)
        return sums

    event, slot = np.nonzero(expected.channels["prompt_share"] > _LEAST_PROMPT_SHARE)
    residual_ns, share = (expected.channels[name][event, slot] for name in ("residual_ns", "prompt_share"))
    log_scale = fits["log_scale"][:, : len(hall.zone_names)] - np.log(settings.likelihood.light_scale)
    log_scale = log_scale.clip(-_MOST_LOG_SCALE, _MOST_LOG_SCALE)
    rpc = events.rpc.finite()
    agrees = np.where(is_good & (rpc.counts > 0), _rpc_agrees(rpc, fits, error_deg, hall), np.nan)
    score, information = own_time_terms(expected)
    return Sums(
        counts=Counts.of(part, binning, settings.time_walk),
        tracks=binning.sum_of_events(is_good),
        histograms=binning.residual_histograms(good[event], rows[slot], len(table), residual_ns, share),
        time_score=by_row(score),
        time_information=by_row(information),
        charges=ChargeTerms(*map(by_row, charge_terms(expected))),
        light=binning.moments(np.where(is_good[:, None], log_scale, np.nan)),
        rpc=binning.moments(np.column_stack([agrees, np.where(is_good, rpc.counts > 0, np.nan)])),
    )


def _hall_of_bank(first: Hall, hall: Hall) -> Hall:
    if (first.pmts.live != hall.pmts.live).mean() <= _MOST_OTHER_CHANNELS:
        return first
    return replace(first, pmts=replace(first.pmts, live=hall.pmts.live))


def _rpc_agrees(rpc: Points, fits: Array, error_deg: Array, hall: Hall) -> Array:
    """Tell for each event whether one of its RPC hits lies on its track."""
    event = owners_of(rpc.start)
    apart_m = rpc.xyz_m - fits["point"][event]
    miss_m = np.linalg.norm(np.cross(apart_m, fits["travel"][event]), axis=1)
    of_track_m = np.radians(error_deg[event]) * np.linalg.norm(apart_m, axis=1)
    is_near = miss_m < _RPC_RESOLUTIONS * hall.rpc_resolution_m + _TRACK_ERRORS * of_track_m
    return reduce_lists(np.logical_or, is_near, rpc.start, False)
