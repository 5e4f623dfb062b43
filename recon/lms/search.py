"""Search each event for tracks by restarting the iterated least-squares fit (section 4 of the paper).

The fit starts from the largest hit of each wall in turn, until one attempt succeeds. If none does, an upward muon may
be sought in the same way. Further tracks are found greedily, among the hits that no earlier track uses.
"""

import numpy as np

from recon.base.arrays import Array, Record
from recon.base.jit import entry_kernel, kernel, lean_kernel
from recon.geometry.light_path import DOWNWARD, UPWARD, Line, emission_point, facing_cosine, light_path
from recon.geometry.obstacles import obstruction
from recon.hall import FIRST_AD, IWS, OWS
from recon.hits import Hits
from recon.lms import state
from recon.lms.refine import attempt_track
from recon.lms.state import DETECTOR_COUNT, DETECTOR_STATE, Attempt, Rules, Search, cone_of
from recon.lms.use_set import are_collinear


@entry_kernel
def find_tracks(
    hits: Hits, pmts: Array, live: Array, rules: Rules, scratch: Array, tracks: Array, owner: Array
) -> None:
    """Find each event's tracks, and fill the TRACK records ``tracks`` (events, max_tracks).

    ``owner`` comes as -1 for each hit, and gets the index of the track that uses it. ``scratch`` is one CANDIDATES
    record.
    """
    candidates = scratch[0]
    detectors = np.zeros(DETECTOR_COUNT, DETECTOR_STATE)
    members = np.zeros(len(pmts) + 1, np.uint32)
    order = np.zeros(len(pmts) + 1, np.int64)
    largest = np.zeros(rules.max_excluded_hits + 1)
    for event in range(len(tracks)):
        rpc = hits.rpc_m[event, 0], hits.rpc_m[event, 1], hits.rpc_m[event, 2]
        for index in range(rules.max_tracks):
            track = tracks[event, index]
            count, pool_charge = _collect(hits, event, owner, pmts, rules, candidates, detectors)
            by_charge = _by_charge(candidates, detectors[OWS].end, order)
            min_hits = rules.min_use_hits + (not state.has_rpc(rpc))
            search = Search(candidates, by_charge, rpc, min_hits, members, detectors, largest)
            if count < min_hits:
                track.reason = state.TOO_FEW_HITS
            elif pool_charge < rules.min_total_charge_pe:
                track.reason = state.LOW_CHARGE
            elif are_collinear(candidates, count):
                track.reason = state.COLLINEAR
            else:
                attempt = _search_walls(search, rules, DOWNWARD, pmts, live)
                if attempt.reason != state.OK and rules.upward and index == 0:
                    strict = Search(candidates, by_charge, rpc, rules.upward_min_use_hits, members, detectors, largest)
                    upward = _search_walls(strict, rules, UPWARD, pmts, live)
                    # An event with neither kind of track keeps the downward search's reason.
                    if upward.reason == state.OK:
                        attempt = upward
                _record(track, attempt, search, owner, index)
            if track.reason != state.OK:
                break
            rpc = np.nan, np.nan, np.nan


@lean_kernel
def _is_tracked(rules: Rules, detector: int) -> bool:
    if detector >= FIRST_AD:
        return rules.use_ads
    return rules.use_iws if detector == IWS else rules.use_ows


@lean_kernel
def _power(value: float, exponent: float) -> float:
    """Return value^exponent. The paper's exponent of 2 is computed as a product, which is far quicker."""
    return value * value if exponent == 2 else value**exponent


@lean_kernel
def _collect(
    hits: Hits, event: int, owner: Array, pmts: Array, rules: Rules, candidates: Record, detectors: Array
) -> tuple[int, float]:
    """Put the hits above threshold that no track uses in ``candidates``, and return their number and Q_sum."""
    i = 0
    pool_charge = 0.0
    for detector in range(DETECTOR_COUNT):
        detectors[detector].begin = i
        detectors[detector].provisional_t0 = np.nan
        for hit in range(hits.start[event], hits.start[event + 1] if detector < FIRST_AD or rules.use_ads else 0):
            pmt = pmts[hits.row[hit]]
            charge = hits.charge_pe[hit]
            if pmt.detector != detector or owner[hit] >= 0:
                continue
            pool_charge += charge if detector < FIRST_AD else 0.0
            if charge > rules.min_hit_charge_pe and _is_tracked(rules, detector):
                candidates.index[i] = hit
                candidates.detector[i] = detector
                candidates.wall[i] = pmt.wall
                candidates.x[i], candidates.y[i], candidates.z[i] = pmt.x, pmt.y, pmt.z
                candidates.nx[i], candidates.ny[i], candidates.nz[i] = pmt.nx, pmt.ny, pmt.nz
                candidates.time[i] = hits.time_ns[hit]
                candidates.charge[i] = charge
                scale = rules.ad_charge_scale if detector >= FIRST_AD else 1.0
                candidates.weight[i] = _power(scale * charge, rules.charge_weight_power)
                i += 1
        detectors[detector].end = i
    return i, pool_charge


@kernel
def _by_charge(candidates: Record, count: int, order: Array) -> Array:
    """Return the indices of the first ``count`` candidates, by falling charge.

    For so few, counting the larger charges in a SIMD loop is quicker than a comparison sort.
    """
    for rank in range(count):
        order[rank] = -1
    for i in range(count):
        rank = 0
        for other in range(count):
            rank += candidates.charge[other] > candidates.charge[i]
        # Equal charges keep their order.
        while order[rank] >= 0:
            rank += 1
        order[rank] = i
    return order[:count]


@kernel
def _search_walls(search: Search, rules: Rules, sense: float, pmts: Array, live: Array) -> Attempt:
    """Start from the largest hit of each wall in turn. If all starts fail, the first one's reason is given."""
    reason = state.TOO_FEW_HITS
    tried_walls = 0
    for first in search.by_charge:
        if tried_walls >> search.hits.wall[first] & 1:
            continue
        tried_walls |= 1 << search.hits.wall[first]
        attempt = attempt_track(search, rules, first, sense)
        if attempt.reason == state.OK:
            if sense == DOWNWARD or _has_expected_hits(search, rules, attempt.line, pmts, live):
                return attempt
        elif reason == state.TOO_FEW_HITS or reason == state.DEGENERATE:
            reason = attempt.reason
    return state.rejected(reason)


@kernel
def _has_expected_hits(search: Search, rules: Rules, line: Line, pmts: Array, live: Array) -> bool:
    """Return whether, in each detector used, the Use Set holds enough of the PMTs that should see direct light."""
    expected = np.zeros(DETECTOR_COUNT)
    for row, pmt in enumerate(pmts):
        if live[row] and _is_tracked(rules, pmt.detector):
            p = pmt.x, pmt.y, pmt.z
            path = light_path(line, p, cone_of(rules, pmt.detector))
            q = emission_point(line, path.d_0q)
            faces = facing_cosine(p, q, path.d_qp, (pmt.nx, pmt.ny, pmt.nz)) <= rules.final.facing
            if faces and obstruction(rules.solids, pmt.detector, q, p, search.hits) <= rules.final.obstacle_m:
                expected[pmt.detector] += 1
    lacking = 0
    for detector in range(DETECTOR_COUNT):
        lacking += search.detectors[detector].hits_used < rules.upward_min_expected_share * expected[detector]
    return lacking == 0


@lean_kernel
def _record(track: Record, attempt: Attempt, search: Search, owner: Array, index: int) -> None:
    track.reason = attempt.reason
    if attempt.reason != state.OK:
        return
    track.x0, track.y0, track.x_slope, track.y_slope, _, track.sense = attempt.line
    track.ending = attempt.ending
    track.iterations = attempt.iterations
    track.chi2 = attempt.chi2
    track.beta = attempt.beta
    for detector in range(DETECTOR_COUNT):
        if search.detectors[detector].hits_used > 0:
            track.t0[detector] = search.detectors[detector].t0
    track.hits_used = attempt.hits_used
    for i in search.members[: attempt.hits_used]:
        owner[search.hits.index[i]] = index
