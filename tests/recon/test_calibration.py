import numpy as np
import pandas as pd
import pytest

import recon
import validation
from recon.calibration.calibrate import measured_offsets
from recon.calibration.direct_hits import HitModel, Selection
from recon.calibration.event_fit import accumulate
from recon.calibration.iterative import event_list, iterate, linear_sums
from recon.calibration.normal_equations import empty_sums
from recon.calibration.time_model import TERM_COUNT, TERM_NAMES, Illumination, SecondOrderBias, fill_term_derivatives
from recon.geometry.light_path import cherenkov_cone
from recon.geometry.solids import solids_of
from recon.hits import pmt_records, prepare_hits
from recon.lms.state import TRACK
from tests.helpers import DIRECT, EH1, NOISELESS, generator, track_table, true_offsets
from tests.seeds import assert_between, seeded
from validation.measure.offsets import offset_errors_ns, offset_metrics

SEED = 3


def simulated(path, count, offsets=None, **settings):
    simulation = DIRECT.simulation.changed(**settings)
    validation.simulate_file(path, "EH1", count, seeded(SEED), offsets=offsets, settings=simulation)
    return recon.EventFiles(path)


def metrics(offsets, events):
    return {name: metric.value for name, metric in offset_metrics(offsets, events.offsets, events.hall).items()}


@pytest.fixture(scope="module")
def hidden(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("offsets") / "events.parquet", 8000)


@pytest.mark.statistical
def test_the_global_fit_recovers_offsets_from_zero_and_stays_there(hidden):
    result = recon.calibrate(hidden, settings=DIRECT.changed(global_fit={"extra_passes": 8}))
    first = metrics(measured_offsets(result.passes[-9], EH1), hidden)
    last = metrics(result.offsets, hidden)
    assert result.converged
    assert last["unmeasured_pmts"] == 0
    assert_between(last["offset_rms_ns"], high=0.18)
    assert_between(last["offset_rms_ns"] / first["offset_rms_ns"], high=1.1)
    assert_between(last["offset_pull_width"], 0.8, 1.35)
    np.testing.assert_allclose(result.offsets.to_frame().groupby(EH1.pmts.detector)["offset_ns"].mean(), 0, atol=1e-9)


@pytest.mark.statistical
def test_dead_pmts_and_one_that_is_100_ns_off(tmp_path):
    electronics = {"dead_share": 0.1}
    late = np.flatnonzero(generator(seed=SEED, electronics=electronics).hall.pmts.live)[40]
    offsets = true_offsets(generator())
    offsets.offset_ns[late] += 100
    offsets.write(tmp_path / "true.csv")
    events = simulated(tmp_path / "events.parquet", 8000, tmp_path / "true.csv", electronics=electronics)
    result = recon.calibrate(events, tmp_path / "found.csv")
    errors_ns = offset_errors_ns(
        recon.load_offsets(tmp_path / "found.csv", events.hall).offset_ns, events.offsets, events.hall
    )
    assert result.converged
    assert np.array_equal(np.isnan(errors_ns), ~events.hall.pmts.live)
    assert_between(errors_ns[late], -0.8, 0.8)
    assert_between(np.nanstd(errors_ns), high=0.22)


@pytest.mark.statistical
@pytest.mark.parametrize("method", ["global", "iterative"])
def test_calibrate_leaves_out_and_names_the_channels_that_fit_no_track(tmp_path, method):
    events = simulated(tmp_path / "events.parquet", 6000, channels={"swapped": [[20, 90], [140, 230]]})
    result = recon.calibrate(events, method=method, settings=DIRECT)
    assert result.converged
    assert np.isnan(result.offsets.offset_ns[EH1.pmts.rows(np.array([20, 90, 140, 230]))]).all()
    assert any("fit no track" in note and note.endswith("PMT 20, 90, 140, 230") for note in result.notes)


@pytest.mark.statistical
def test_realistic_light_gives_the_group_index(tmp_path):
    events = simulated(tmp_path / "events.parquet", 6000, light="realistic")
    result = recon.calibrate(events)
    assert_between(metrics(result.offsets, events)["offset_rms_ns"], high=0.35)
    assert_between(1.332986 + result.passes[-1].time_model["index change"], 1.355, 1.445)


@pytest.mark.statistical
def test_the_papers_method_stops_at_its_plateau_with_honest_errors(hidden):
    result = recon.calibrate(hidden, method="iterative", settings=DIRECT)
    assert [done.stage for done in result.passes[:3]] == ["start", "charge only", "times"]
    assert result.converged
    assert_between(len(result.passes), high=8)
    measured = metrics(result.offsets, hidden)
    assert_between(measured["offset_rms_ns"], high=1.5)
    assert_between(measured["offset_pull_width"], 0.8, 1.3)
    assert np.array_equal(np.isnan(result.offsets.offset_ns), result.offsets.entries < 10)


@pytest.mark.statistical
def test_the_papers_method_does_not_converge_on_a_handful_of_pmts(hidden):
    assert not recon.calibrate(hidden, method="iterative", settings=DIRECT, first_events=400).converged


@pytest.mark.statistical
def test_the_papers_method_goes_on_from_earlier_offsets(hidden, tmp_path):
    hidden.offsets.write(tmp_path / "true.csv")
    one_pass = DIRECT.changed(iterative={"max_passes": 1})
    from_true, from_default = (
        recon.calibrate(hidden, start=start, method="iterative", settings=one_pass, first_events=count)
        for start, count in ((tmp_path / "true.csv", 8000), ("default", 1000))
    )
    assert [result.passes[1].stage for result in (from_true, from_default)] == ["times", "charge only"]
    np.testing.assert_allclose(from_true.passes[0].offset_ns, hidden.offsets.offset_ns, atol=1e-3)
    assert_between(metrics(from_true.offsets, hidden)["offset_rms_ns"], high=1.0)


@pytest.mark.statistical
def test_the_linear_sums_are_the_papers_iteration_over_the_event_list(hidden):
    start_ns = np.zeros(288)
    listed, tracks = event_list(next(hidden.batches()), EH1, start_ns, DIRECT, use_times=False)
    entries = np.bincount(listed.row[listed.selected], minlength=288)
    expected = start_ns.copy()
    for _ in range(3):
        change = np.bincount(
            listed.row[listed.selected], listed.residuals_ns(expected)[listed.selected], 288
        ) / np.maximum(entries, 1)
        for mine in ((EH1.pmts.detector == zone) & (entries > 0) for zone in (0, 1)):
            expected[mine] += change[mine] - np.average(change[mine], weights=entries[mine])
    rules = DIRECT.iterative.changed(max_inner_iterations=3)
    assert_between(tracks, low=51)
    np.testing.assert_allclose(
        iterate(linear_sums(listed, tracks, start_ns), start_ns, EH1.pmts.detector, rules), expected, atol=1e-9
    )


def test_neither_truth_nor_stored_offsets_are_read(events_file, tmp_path):
    bare = pd.read_parquet(events_file).filter(regex="^(?!true_)")
    bare.to_parquet(tmp_path / "bare.parquet")
    settings = DIRECT.changed(global_fit={"max_passes": 4})
    with pytest.warns(recon.InputWarning, match="design layout"):
        without = recon.calibrate(recon.EventFiles(tmp_path / "bare.parquet", hall="EH1"), settings=settings)
    np.testing.assert_array_equal(
        without.offsets.offset_ns, recon.calibrate(recon.EventFiles(events_file), settings=settings).offsets.offset_ns
    )


@pytest.mark.statistical
def test_a_stopped_run_resumes_to_the_same_result(muonpool, events_file, tmp_path):
    stopped = muonpool("calibrate", events_file, "--start", "zero", "--max-passes", 3, "-o", "resumed.csv")
    assert (stopped.status, "NOT CONVERGED" in stopped.out) == (1, True)
    resumed = muonpool("calibrate", events_file, "--start", "zero", "-o", "resumed.csv")
    assert (resumed.status, resumed.out.startswith("pass 4")) == (0, True)
    muonpool("calibrate", events_file, "--start", "zero", "--workers", 1, "-o", "whole.csv")
    assert (tmp_path / "resumed.csv").read_text() == (tmp_path / "whole.csv").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["resumed.csv", "whole.csv"]
    assert muonpool("reconstruct", events_file, "--offsets", "whole.csv", "-o", "tracks.parquet").status == 0


@pytest.mark.parametrize("method", ["global", "iterative"])
def test_no_events_give_no_numbers(tmp_path, method):
    result = recon.calibrate(simulated(tmp_path / "none.parquet", 0), method=method)
    assert not result.converged
    assert np.isnan(result.offsets.offset_ns).all()


@pytest.mark.kernels
def test_each_term_of_the_time_model_stands_under_its_label():
    hit = Illumination(
        zone=1,
        charge_pe=2**2.25,
        direct_pe=3**1.5,
        radial_m=1.0,
        light_path_m=2 * 0.299792458,
        emission_m=-3 * 0.299792458,
        incidence=0.7,
        clearance_m=0.3,
        since_entry_m=3.0,
        until_exit_m=9.0,
        rise=-0.6,
        facing_track=0.8,
        bias=SecondOrderBias(sideways_ns=0.01, tilt_along_ns=0.02, tilt_across_ns=0.03),
    )
    derivatives = np.ones(TERM_COUNT)
    fill_term_derivatives(hit, derivatives)
    assert {
        name: derivative for name, derivative in zip(TERM_NAMES, derivatives, strict=True) if derivative
    } == pytest.approx(
        {
            "index change": 2,
            "incidence (ns)": 0.7,
            "sideways error": 0.01,
            "tilt error along": 0.02,
            "tilt error across": 0.03,
            "OWS: slowness along the track": -3,
            "OWS: shadow edge (ns)": 0.5,
            "OWS: near the entry (ns)": 2 / 5,
            "OWS: in sight of the entry (ns)": 1 / 4,
            "OWS: near the exit (ns)": 2 / 11,
            "OWS: in sight of the exit (ns)": 1 / 10,
            "OWS: rise of the light (ns)": -0.6,
            "OWS: steepness of the light (ns)": 0.36,
            "OWS: facing the track (ns)": 0.8,
            "OWS: rise times brightness (ns)": -0.6 * 1.5 * np.log(3),
            "OWS: slowness times brightness": -3 * 1.5 * np.log(3),
            "OWS: shift at 4 pe (ns)": 0.75,
            "OWS: shift at 8 pe (ns)": 0.25,
            "OWS: shift at 3 direct pe expected (ns)": 0.5,
            "OWS: shift at 9 direct pe expected (ns)": 0.5,
        }
    )


@pytest.mark.statistical
@pytest.mark.kernels
def test_one_event_measures_a_late_pmt_and_says_nothing_of_a_common_shift():
    made = generator(**NOISELESS)
    events, _ = made.along(track_table((1, 2.5, 20, 0)))
    late = events.hit_pmt[np.argsort(events.hit_charge_pe)[-5]] - 1
    offsets = recon.Offsets(EH1.pmts.pmt, made.offset_ns - 1.0 * (np.arange(288) == late))
    hits = prepare_hits(events, EH1, offsets, DIRECT.time_walk)
    selection = Selection((-1.0, -0.5), early_cutoff=6.0, late_cutoff=6.0, max_tilt_error_rad=0.2, min_radial_m=0.1)
    cone = cherenkov_cone(1.332986)
    model = HitModel(solids_of(EH1.tank), cone, pmt_records(EH1), np.zeros(TERM_COUNT), 1.0, 0.1, selection)
    seeds = np.zeros(1, TRACK)
    seeds[["x0", "y0", "x_slope", "y_slope"]] = (1.1, 2.4, 0.35, 0.02)
    sums = empty_sums(288, len(hits.row))
    accumulate(hits, seeds, model, sums)
    assert np.argmax(sums.score[:288]) == late
    assert_between(sums.score[late] / sums.hessian[late, late], 0.9, 1.1)
    assert_between(sums.hessian[:288, :288].sum(), -0.01, 0.01)
