"""Find the starting tracks (seeds) of the global fit, by iterated weighted least squares with outlier rejection.

This is the tracker ``lms``, which fits a line to the hits that look like direct Cherenkov light. Here it has looser
cuts and fewer iterations, and seeks one downward muon with the pool's PMTs alone.
"""

from recon.calibration.conditions import conditions_after
from recon.calibration.passes import Pass
from recon.events import EventBatch
from recon.hall import Hall
from recon.hits import Hits, prepare_hits
from recon.lms.tracker import LmsResult, run_lms
from recon.offsets import Offsets
from recon.settings import ReconSettings

# These tracks are only seeds, so no charge cut applies and they need not converge.
_FOR_SEEDS = {"min_total_charge_pe": 0, "max_iterations": 40, "upward": False, "max_tracks": 1, "use_ads": False}
# Without reflections even a small hit is direct, and five of them are enough to fix a track.
_FOR_CLEAN_LIGHT = {"min_use_hits": 5, "min_hit_charge_pe": 0.5}


def seed_tracks(
    events: EventBatch, hall: Hall, last: Pass, settings: ReconSettings, *, use_times: bool
) -> tuple[Hits, LmsResult]:
    """Return the hits, corrected with the offsets of the ``last`` pass, and one seed track for each event."""
    lms = settings.lms.changed(**_FOR_SEEDS)
    if conditions_after(last).is_clean:
        lms = lms.changed(**_FOR_CLEAN_LIGHT)
    hits = prepare_hits(events, hall, Offsets(hall.pmts.pmt, last.offset_ns), settings.time_walk)
    return hits, run_lms(hits, hall, lms, use_times)
