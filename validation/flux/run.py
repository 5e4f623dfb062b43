"""Track the events and their twin, unfold the sky, and write its tables and its report."""

import math
from dataclasses import replace
from pathlib import Path

from recon.algorithms import declared_tracker
from recon.base.blas import one_blas_thread
from recon.base.contexts import set_to
from recon.base.errors import InputError, warn
from recon.base.outputs import PathLike, check_outputs
from recon.base.tallies import one_run
from recon.base.user_modules import TRACKER_PACKAGE
from recon.base.workers import Workers
from recon.consistency.samples import check_files
from recon.declarations import LIGHTS
from recon.files.event_files import EventFiles, stored_live_time
from recon.hall import Hall
from recon.hints import warn_of_few_tracks
from recon.reconstruction import rpc_mode_in
from recon.trackers import is_built_in, listed_name, load_tracker, package_of
from validation.flux.binning import Unfolder
from validation.flux.counts import FEWEST_TRACKS, NO_TRACK, Counts, Tracking, count_events, has_enough_tracks
from validation.flux.expectation import Expectation
from validation.flux.matching import Match
from validation.flux.measurement import Measurement
from validation.flux.page import write_flux
from validation.flux.response import Response, response_of, twin_settings
from validation.flux.smooth_sky import COARSE_BINS
from validation.flux.table import COVARIANCE, FLUX
from validation.reporting.result import Report, check_report_folder
from validation.samples.plans import has_model
from validation.settings import Config, config_in

# If less than this share of the events gets through a step, more events are not the cure.
_RARE_SHARE = 0.1
# Under rock, the fullest of the coarse bins has about 3% of the tracks.
_MOST_IN_COARSE_BIN = 0.25
# A twin four times as large as the data adds about 12% to the statistical errors.
_TWIN_FACTOR = 4
_FEWEST_TWIN_EVENTS, _MOST_TWIN_EVENTS = 40_000, 400_000


@one_blas_thread()
def measure_flux(
    events: EventFiles,
    output: PathLike,
    *,
    tracker: str | None = None,
    rpc: str = "auto",
    live_time_s: float | None = None,
    directions: PathLike | None = None,
    config: Config | None = None,
    workers: Workers | None = None,
) -> Report:
    """Measure the muon flux from each direction, and the slant depth of the rock, by unfolding the events' tracks.

    Args:
        events: The event files, with their hall and offsets. They must hold every muon that triggered. Their truth is
            never read.
        output: The folder for flux.csv, covariance.csv, index.html and metrics.json.
        tracker: A name that ``load_tracker`` knows. By default "likelihood", or "lms" for direct light and in a hall
            without a light model.
        rpc: "auto", "require" or "off", as for ``reconstruct``.
        live_time_s: The live time of all the events, in seconds; by default that which toy files store. Without one,
            each bin gets its share of the flux.
        directions: The sky to compare with, as a CSV list of muons or a flux.csv; by default that of the hall's
            terrain. The measurement does not depend on it.
        config: The settings of the tracker and of the twin; as a rule those of a tuned folder. Unless they set the
            kind of light, it is that of a toy file, and otherwise realistic.
        workers: Where the chunks run; by default on all cores.

    Returns:
        The report, whose ``metrics["bins"]`` are the rows of flux.csv, and ``metrics["flux_hz_m2"]`` the total. It
        fails if the twin does not match the data. A sky that differs from the expected one is no failure.

    Raises:
        InputError: The events or their twin give too few tracks, the live time is not positive, an option is unknown,
            a file cannot be read, or the folder is not writable or holds an input.
    """
    folder, hall, workers = Path(output), events.hall, workers or Workers()
    config = _with_light(config or Config(), events)
    inputs = [*events.inputs, directions, config.likelihood.model_file]
    check_report_folder(folder, inputs)
    check_outputs([folder / FLUX, folder / COVARIANCE], inputs)
    if len(events) < FEWEST_TRACKS:
        raise InputError(f"{events}: {len(events)} events are too few for a flux; give a few hundred or more")
    live_time_s = _live_time_s(events, live_time_s)
    expected = Expectation.in_hall(hall) if directions is None else Expectation.from_file(directions, hall)

    light = config.simulation.light
    name = listed_name(tracker) if tracker else _best_tracker(hall, config)
    tracking = Tracking(hall, events.offsets, load_tracker(name, config), rpc_mode_in(hall, rpc), config.flux.lit_hits)
    read = events.without_rpc() if tracking.rpc == "off" else events
    problems = check_files(read, tracking.offsets, config, len(events))
    with set_to(TRACKER_PACKAGE, None if is_built_in(tracking.tracker) else package_of(tracking.tracker)):
        with one_run():
            counts = count_events(read, tracking, workers)
        warn_of_few_tracks(counts.statuses, declared_tracker(name), light)
        _require_tracks(events, counts, tracking.lit_hits)
        problems += _beam_problems(events, counts)
        # Events without any RPC hit were tracked without the RPC, whatever was asked.
        tracking = tracking if counts.with_rpc_hit else replace(tracking, rpc="off")
        response = _twin_response(counts, tracking, config, workers)

    unfolder = Unfolder.of(counts.by_outcome, response)
    sky = unfolder.sky(config.flux.bins)
    match = Match.of(counts, response, sky.cells_per_m2, config.flux.tolerance)
    sky = sky.with_mismatch_of_total(match.lit_variance)
    measured = Measurement(hall, counts, match, live_time_s, sky, unfolder.in_zenith(), unfolder.in_bearing())
    method = (
        f"Of {len(events):,} events in {hall.name}, {counts.lit:,} are lit ({tracking.lit_hits} hits in a zone), and "
        f"{counts.tracks:,} of those have a track from {name} with --rpc {tracking.rpc}",
        f"The twin has {response.events.sum():,.0f} lit events of {light} light (simulation.light)",
    )
    return write_flux(folder, str(events), measured, expected, [*problems, *method])


def _live_time_s(events: EventFiles, given_s: float | None) -> float | None:
    """Return the live time that is given, or else the stored one, or None."""
    stored_s, problem = stored_live_time(events)
    seconds = stored_s if given_s is None else given_s
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"the live time is {seconds:g} s; give --live-time-s a positive number of seconds")
    if problem:
        warn(f"{problem}{', so the flux is given as shares; give --live-time-s' if seconds is None else ''}")
    if stored_s and given_s and not math.isclose(stored_s, given_s, rel_tol=0.01):
        warn(f"{events}: stores a live time of {stored_s:.6g} s, but the {given_s:g} s that were given are used")
    return seconds


def _with_light(config: Config, events: EventFiles) -> Config:
    """Complete the settings with the hall's defaults, and with the events' kind of light unless that was set."""
    stored = events.metadata.get("settings", {}).get("simulation", {}).get("light")
    is_set = "light" in config.simulation.model_fields_set
    light = config.simulation.light if is_set else stored if stored in LIGHTS else "realistic"
    return config_in(events.hall, config).for_light(light)


def _best_tracker(hall: Hall, config: Config) -> str:
    return "likelihood" if config.simulation.light == "realistic" and has_model(hall, config) else "lms"


def _require_tracks(events: EventFiles, counts: Counts, lit_hits: int) -> None:
    if has_enough_tracks(counts.by_outcome):
        return
    cure = "give more events"
    if counts.lit < _RARE_SHARE * len(events):
        cure = "if the tank has few PMTs or little light, lower flux.lit_hits"
    elif counts.tracks < _RARE_SHARE * counts.lit:
        cure = "check the tracker and its constants; for toy events of direct light, set simulation.light to that"
    raise InputError(
        f"{events}: too few tracks for a flux: of {len(events):,} events, {counts.lit:,} have {lit_hits} hits in a "
        f"zone and {counts.tracks} of those a downward track, but {FEWEST_TRACKS} are needed; {cure}"
    )


def _beam_problems(events: EventFiles, counts: Counts) -> list[str]:
    """Warn if the tracks crowd into one direction, and return that warning."""
    crowded = (COARSE_BINS.summing @ counts.by_outcome[:NO_TRACK]).max() / counts.tracks
    if crowded <= _MOST_IN_COARSE_BIN:
        return []
    text = (
        f"{events}: {crowded:.0%} of the tracks point into one of {len(COARSE_BINS)} equal parts of the sky. The "
        "unfolding needs a sky that varies slowly, so trust neither the total nor the errors of such a beam"
    )
    warn(text)
    return [text]


def _twin_response(counts: Counts, tracking: Tracking, config: Config, workers: Workers) -> Response:
    by_default = min(max(_TWIN_FACTOR * counts.lit, _FEWEST_TWIN_EVENTS), _MOST_TWIN_EVENTS)
    event_count = config.flux.twin_events or by_default
    response = response_of(tracking, twin_settings(config), event_count, counts.by_period, workers)
    if not has_enough_tracks(response.events.sum(axis=1)):
        raise InputError(
            f"hardly any of the twin's {event_count:,} events has a track, so it is unlike the data; "
            "give the --tuned folder of these events, or check [simulation] in --config"
        )
    return response
