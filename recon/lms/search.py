"""Section 4: the search through an event: restarts on other walls, upward muons and further tracks."""

import numpy as np

from muonpool_base.arrays import Array, Record
from muonpool_base.jit import entry_kernel, kernel, lean_kernel
from recon.hall import FIRST_AD, IWS, OWS
from recon.hits import Hits
from recon.light_path import DOWNWARD, UPWARD, Line, emission_point, facing_cosine, light_path
from recon.lms import state
from recon.lms.refine import attempt
from recon.lms.state import DETECTOR_COUNT, DETECTOR_STATE, Outcome, Rules, Scene, cone_of
from recon.lms.use_set import are_collinear
from recon.obstacles import obstruction


@entry_kernel
def find_tracks(
    hits: Hits, pmts: Array, live: Array, rules: Rules, scratch: Array, tracks: Array, owner: Array
) -> None:
    """Fill ``tracks`` (events, max_tracks). ``owner`` comes as -1 and gets the index of the track that uses a hit.

    ``scratch`` is one record of CANDIDATES.
    """
    candidates, detectors = scratch[0], np.zeros(DETECTOR_COUNT, DETECTOR_STATE)
    members, largest = np.zeros(len(pmts) + 1, np.uint32), np.zeros(rules.max_excluded_hits + 1)
    for event in range(len(tracks)):
        rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
        for index in range(rules.max_tracks):
            track = tracks[event, index]
            count, pool_charge = _collect(hits, event, owner, pmts, rules, candidates, detectors)
            by_charge = np.argsort(-hits.charge_pe[candidates.index[: detectors[OWS].end]], kind="mergesort")
            min_hits = rules.min_use_hits + (not state.has_rpc(rpc))
            scene = Scene(candidates, by_charge, rpc, min_hits, members, detectors, largest)
            if count < min_hits:
                track.reason = state.TOO_FEW_HITS
            elif pool_charge < rules.min_total_charge_pe:
                track.reason = state.LOW_CHARGE
            elif are_collinear(candidates, count):
                track.reason = state.COLLINEAR
            else:
                outcome = _search_walls(scene, rules, DOWNWARD, pmts, live)
                if outcome.reason != state.OK and rules.upward and index == 0:
                    strict = Scene(candidates, by_charge, rpc, rules.upward_min_use_hits, members, detectors, largest)
                    upward = _search_walls(strict, rules, UPWARD, pmts, live)
                    outcome = upward if upward.reason == state.OK else outcome
                _record(track, outcome, scene, owner, index)
            if track.reason != state.OK:
                break
            rpc = np.nan, np.nan, np.nan


@lean_kernel
def _is_tracked(rules: Rules, detector: int) -> bool:
    return rules.use_ads if detector >= FIRST_AD else rules.use_iws if detector == IWS else rules.use_ows


@lean_kernel
def _collect(
    hits: Hits, event: int, owner: Array, pmts: Array, rules: Rules, candidates: Record, detectors: Array
) -> tuple[int, float]:
    """Put the hits above threshold that no track uses in ``candidates``. Returns their number and Q_sum."""
    i, pool_charge = 0, 0.0
    for detector in range(DETECTOR_COUNT):
        detectors[detector].begin = i
        for hit in range(hits.start[event], hits.start[event + 1] if detector < FIRST_AD or rules.use_ads else 0):
            pmt, charge = pmts[hits.row[hit]], hits.charge_pe[hit]
            if pmt.detector != detector or owner[hit] >= 0:
                continue
            pool_charge += charge if detector < FIRST_AD else 0.0
            if charge > rules.min_hit_charge_pe and _is_tracked(rules, detector):
                candidates.index[i], candidates.detector[i], candidates.wall[i] = hit, detector, pmt.wall
                candidates.x[i], candidates.y[i], candidates.z[i] = pmt.x, pmt.y, pmt.z
                candidates.nx[i], candidates.ny[i], candidates.nz[i] = pmt.nx, pmt.ny, pmt.nz
                candidates.time[i] = hits.time_ns[hit]
                scale = rules.ad_charge_scale if detector >= FIRST_AD else 1.0
                candidates.weight[i] = (scale * charge) ** rules.charge_weight_power
                i += 1
        detectors[detector].end = i
    return i, pool_charge


@kernel
def _search_walls(scene: Scene, rules: Rules, sense: float, pmts: Array, live: Array) -> Outcome:
    """Start from the largest hit of each wall in turn. If all starts fail, the first one's reason is given."""
    reason, tried_walls = state.TOO_FEW_HITS, 0
    for first in scene.by_charge:
        if tried_walls >> scene.hits.wall[first] & 1:
            continue
        tried_walls |= 1 << scene.hits.wall[first]
        outcome = attempt(scene, rules, first, sense)
        failure = outcome.reason
        if failure == state.OK:
            if sense == DOWNWARD or _has_expected_hits(scene, rules, outcome.line, pmts, live):
                return outcome
            failure = state.UNEXPECTED
        if reason == state.TOO_FEW_HITS or reason == state.DEGENERATE:
            reason = failure
    return state.rejected(reason)


@kernel
def _has_expected_hits(scene: Scene, rules: Rules, line: Line, pmts: Array, live: Array) -> bool:
    """Whether, in each detector being used, the Use Set holds enough of the PMTs that should see direct light."""
    expected = np.zeros(DETECTOR_COUNT)
    for row, pmt in enumerate(pmts):
        if live[row] and _is_tracked(rules, pmt.detector):
            p = pmt.x, pmt.y, pmt.z
            path = light_path(line, p, cone_of(rules, pmt.detector))
            q = emission_point(line, path.d_0q)
            faces = facing_cosine(p, q, path.d_qp, (pmt.nx, pmt.ny, pmt.nz)) <= rules.final.facing
            if faces and obstruction(rules.pool, pmt.detector, q, p) <= rules.final.obstacle_m:
                expected[pmt.detector] += 1
    lacking = 0
    for detector in range(DETECTOR_COUNT):
        lacking += scene.detectors[detector].hits_used < rules.upward_min_expected_share * expected[detector]
    return lacking == 0


@lean_kernel
def _record(track: Record, outcome: Outcome, scene: Scene, owner: Array, index: int) -> None:
    track.reason = outcome.reason
    if outcome.reason != state.OK:
        return
    track.x0, track.y0, track.x_slope, track.y_slope, _, track.sense = outcome.line
    track.ending, track.iterations = outcome.ending, outcome.iterations
    track.chi2, track.beta = outcome.chi2, outcome.beta
    for detector in range(DETECTOR_COUNT):
        if scene.detectors[detector].hits_used > 0:
            track.t0[detector] = scene.detectors[detector].t0
    track.hits_used = outcome.hits_used
    for i in scene.members[: outcome.hits_used]:
        owner[scene.hits.index[i]] = index
