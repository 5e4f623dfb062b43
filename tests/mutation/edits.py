"""Small faults that ``regress`` or ``validate`` must catch, and harmless rewrites that must pass."""

from typing import NamedTuple


class Edit(NamedTuple):
    """``old`` occurs once in ``file``."""

    what: str
    file: str
    old: str
    new: str

    def apply(self, checkout):
        source = (checkout / self.file).read_text()
        assert source.count(self.old) == 1, self
        (checkout / self.file).write_text(source.replace(self.old, self.new))


REVERSED_LIKELIHOOD = Edit(
    "The direction is reversed",
    "recon/likelihood/table.py",
    'angles_deg(-fits["travel"])',
    'angles_deg(fits["travel"])',
)
FLIPPED_GLOBAL_STEP = Edit(
    "The step's sign is flipped",
    "recon/calibration/global_fit.py",
    "last.offset_ns + step_ns",
    "last.offset_ns - step_ns",
)
FLIPPED_TIME_WALK = Edit("The time walk is flipped", "recon/hits.py", "return walk.at_2", "return -walk.at_2")
SWAPPED_X_AND_Y = Edit(
    "x and y are swapped", "recon/lms/state.py", "return hits.x[i], hits.y[i]", "return hits.y[i], hits.x[i]"
)
TURNED_ROUND = Edit(
    "likelihood: phi is turned round in one event of 100",
    "recon/likelihood/table.py",
    '    ok = status == "ok"',
    '    turned_deg = numbers["phi_deg"] - np.copysign(180, numbers["phi_deg"])\n'
    '    numbers["phi_deg"] = np.where(event_id % 100 == 0, turned_deg, numbers["phi_deg"])\n'
    '    ok = status == "ok"',
)
FLIPPED_EMI_DELAY = Edit("EMI PMTs are taken for early", "recon/offsets.py", "_DELAY_NS = 28.0", "_DELAY_NS = -28.0")

FAULTS = {
    "lms": [
        SWAPPED_X_AND_Y,
        Edit("The RPC's weight is not scaled", "recon/lms/estimates.py", "rpc_weight * sums.w", "rpc_weight"),
        Edit("beta is inverted", "recon/lms/estimates.py", "spread_d / spread_t", "spread_t / spread_d"),
        Edit(
            "chi2 is not divided by its freedom", "recon/lms/estimates.py", "return chi2 / freedom if", "return chi2 if"
        ),
        Edit("An upward track needs a positive beta", "recon/lms/refine.py", "not beta * sense > 0", "not beta > 0"),
    ],
    "charge": [
        Edit(
            "chi2 takes d_qp for d_cp",
            "recon/lms/estimates.py",
            "else search.hits.d_cp[i]",
            "else search.hits.d_qp[i]",
        ),
    ],
    "likelihood": [
        REVERSED_LIKELIHOOD,
        Edit(
            "T0 moves the wrong way to z = 0",
            "recon/likelihood/table.py",
            "origin_ns + to_surface_m",
            "origin_ns - to_surface_m",
        ),
        Edit("The stated error is halved", "recon/likelihood/tracker.py", "error_deg *= np", "error_deg *= 0.5 * np"),
        Edit(
            "The RPC's resolution is ten times wider",
            "recon/likelihood/hypotheses/setups.py",
            "rpc_resolution_m=settings",
            "rpc_resolution_m=10 * settings",
        ),
    ],
    "hits": [
        FLIPPED_TIME_WALK,
        Edit("Offsets count 10% too little", "recon/hits.py", "+ _offsets_ns(", "+ 0.9 * _offsets_ns("),
        Edit("The walk is referred to 4 pe", "recon/hits.py", "_WALK_REFERENCE_PE = 2.0", "_WALK_REFERENCE_PE = 4.0"),
    ],
    "geometry": [
        Edit("The cone's cot is a tan", "recon/geometry/light_path.py", "1 / math.tan(alpha)", "math.tan(alpha)"),
        Edit(
            "d_0c loses its sign",
            "recon/geometry/light_path.py",
            "return -z_c * (1 /",
            "return abs(z_c) * (1 /",
        ),
        Edit("PMTs face the other way", "recon/geometry/light_path.py", "return along / max", "return -along / max"),
    ],
    "global": [
        FLIPPED_GLOBAL_STEP,
        Edit(
            "The stated errors are variances",
            "recon/calibration/global_fit.py",
            "np.asarray(np.sqrt(np.maximum(",
            "np.asarray(np.abs(np.maximum(",
        ),
        Edit(
            "The time model is never updated",
            "recon/calibration/global_fit.py",
            "_coefficients_after(last) + solution.coefficient_step",
            "_coefficients_after(last)",
        ),
    ],
    "iterative": [
        Edit(
            "The event list keeps the old offsets",
            "recon/calibration/iterative.py",
            "hits.time_ns[used] + offset_ns[row]",
            "hits.time_ns[used]",
        ),
        Edit(
            "The Select Set takes the far hits",
            "recon/calibration/iterative.py",
            'paths["d_cp_m"] < max',
            'paths["d_cp_m"] > max',
        ),
    ],
    "rare": [
        TURNED_ROUND,
        Edit(
            "likelihood: phi from 177 degrees on is wrapped to the wrong side",
            "recon/likelihood/table.py",
            "    for zone, name in",
            '    columns["phi_deg"] -= 180 * (columns["phi_deg"] > 177)\n    for zone, name in',
        ),
        Edit(
            "likelihood: x0 is clipped at 40 m",
            "recon/likelihood/table.py",
            "[x0_m, y0_m, *angles",
            "[x0_m.clip(-40, 40), y0_m, *angles",
        ),
        Edit(
            "likelihood: one track in 100 is lost",
            "recon/likelihood/tracker.py",
            "        event, track_index = np.nonzero(",
            '        status = np.where(events.event_id % 100 == 7, "degenerate_fit", status)\n'
            "        event, track_index = np.nonzero(",
        ),
        Edit(
            "lms: y0 changes its sign beyond 30 m",
            "recon/lms/tracker.py",
            'tracks["x0"], tracks["y0"], *angles',
            'tracks["x0"], np.where(tracks["y0"] > 30, -1, 1) * tracks["y0"], *angles',
        ),
        Edit(
            "hits: one event in 200 keeps its offsets",
            "recon/hits.py",
            "return offsets.offset_ns[rows]",
            "return offsets.offset_ns[rows] * (events.event_id[owners_of(events.hit_start)] % 200 != 3)",
        ),
        Edit(
            "global: the last PMT's offset has the wrong sign",
            "recon/calibration/calibrate.py",
            "    return Offsets(hall.pmts.pmt, offset_ns, done",
            "    offset_ns[-1] *= -1\n    return Offsets(hall.pmts.pmt, offset_ns, done",
        ),
    ],
    "start": [FLIPPED_EMI_DELAY],
    "tune": [
        Edit(
            "Swapped cables are not looked for",
            "validation/tuning/steps.py",
            "with_swaps(with_track_cut(found, tracked.fits), tracked)",
            "with_track_cut(found, tracked.fits)",
        ),
        Edit(
            "The stored responses are inverted",
            "validation/tuning/findings.py",
            'response=channels["response"].where',
            'response=1 / channels["response"].where',
        ),
        Edit(
            "The offsets' errors are variances",
            "recon/calibration/time_likelihood.py",
            "np.hypot(statistical_ns, model_ns)",
            "statistical_ns**2 + model_ns**2",
        ),
        Edit(
            "The light model is trained on the shipped optics",
            "validation/tuning/steps.py",
            "[even], found.config.simulation, events",
            "[even], type(found.config.simulation)(light='realistic'), events",
        ),
    ],
    "generator": [
        Edit(
            "The jitter is doubled",
            "toymc/electronics.py",
            "+ electronics.jitter_ns *",
            "+ 2 * electronics.jitter_ns *",
        ),
        Edit(
            "Charges are 10% high",
            "toymc/electronics.py",
            "np.rint(100 * (photoelectrons",
            "np.rint(110 * (photoelectrons",
        ),
        Edit(
            "The mountain is mirrored",
            "toymc/muons.py",
            "= hall.azimuth_deg(bearing_deg[:count])",
            "= -hall.azimuth_deg(bearing_deg[:count])",
        ),
        Edit(
            "Muons crowd the pool's centre",
            "toymc/muons.py",
            "radius * np.sqrt(rng.random(count))",
            "radius * rng.random(count)",
        ),
        Edit("The RPC's error is doubled", "toymc/rpc.py", "error_m = settings", "error_m = 2 * settings"),
    ],
}

REWRITES = [
    Edit("A comment is reworded", "recon/hits.py", "How late a small pulse", "How much later a small pulse"),
    Edit(
        "A product becomes a power",
        "recon/lms/estimates.py",
        "squares += miss * miss",
        "squares += miss**2",
    ),
    Edit(
        "A division becomes a product, and rounds otherwise",
        "recon/hits.py",
        "np.maximum(charge_pe, 0)) / walk.decay_pe)",
        "np.maximum(charge_pe, 0)) * (1 / walk.decay_pe))",
    ),
    Edit(
        "A sum is reordered",
        "recon/likelihood/table.py",
        "+ (origin_ns + to_surface_m / LIGHT_M_PER_NS)",
        "+ origin_ns + to_surface_m / LIGHT_M_PER_NS",
    ),
    Edit(
        "A square root becomes a power",
        "recon/calibration/iterative.py",
        "np.sqrt(np.maximum(variance, 0) / count)",
        "(np.maximum(variance, 0) / count) ** 0.5",
    ),
    Edit(
        "x0 grows by two parts in ten million", "recon/likelihood/table.py", "[x0_m, y0_m,", "[x0_m * (1 + 2e-7), y0_m,"
    ),
    Edit("The time walk grows by 0.01%", "recon/hits.py", "return walk.at_2", "return 1.0001 * walk.at_2"),
]
# The frozen events cannot settle what another seed leaves open, so this need not pass with --strict.
RESEEDED_TUNE = Edit("tune's twin has another seed", "validation/tuning/twin.py", "_SEED = 800_000", "_SEED = 800_001")
