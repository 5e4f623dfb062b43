"""What the trackers, the toy and the calibration must reach on input that muonpool did not make.

Constants were fitted to EH1's first 1,500 events.
"""

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from recon.files.track_files import TrackFiles
from tests.helpers import geant4, needs_shared, shares_of_tolerance
from tests.seeds import assert_between, seeded
from validation.frozen import FROZEN_EVENTS
from validation.measure.event_summary import summarise_events
from validation.measure.metrics import measure
from validation.measure.offsets import offset_metrics
from validation.measure.outcomes import load_outcomes

pytestmark = needs_shared


@pytest.fixture
def scored(tmp_path):
    def score(sample, tracker, rpc):
        events = geant4(sample)
        recon.reconstruct_files(events, tmp_path / "tracks.parquet", tracker=tracker, rpc=rpc)
        table = load_outcomes(summarise_events(events), TrackFiles(tmp_path / "tracks.parquet")).table
        return {name: metric.value for name, metric in measure(table[1500:] if sample == "eh1" else table).items()}

    return score


def test_lms_reaches_the_papers_results(scored):
    with_rpc = scored("eh1", "lms", "require")
    assert with_rpc["efficiency_one_rpc"] >= 0.76
    assert with_rpc["direction_mean_deg"] <= 4.0
    assert max(with_rpc["x0_rms_m"], with_rpc["y0_rms_m"]) <= 0.45
    assert scored("eh1", "lms", "off")["efficiency"] >= 0.60


@pytest.mark.parametrize(
    ("rpc", "efficiency", "least", "median", "mean", "bias"),
    [("require", "efficiency_one_rpc", 0.85, 1.7, 2.4, 0.3), ("off", "efficiency", 0.80, 4.0, 6.5, 1.0)],
)
def test_likelihood_in_eh1(scored, rpc, efficiency, least, median, mean, bias):
    metrics = scored("eh1", "likelihood", rpc)
    assert metrics[efficiency] >= least
    assert metrics["direction_median_deg"] <= median
    assert metrics["direction_mean_deg"] <= mean
    assert abs(metrics["theta_bias_deg"]) <= bias
    assert 0.62 <= metrics["error_coverage"] <= 0.74


@pytest.mark.parametrize(("rpc", "factor"), [("require", 0.8), ("off", 0.5)])
def test_likelihood_beats_lms_in_eh3(scored, rpc, factor):
    ours, papers = (scored("eh3", tracker, rpc) for tracker in ("likelihood", "lms"))
    assert ours["efficiency"] >= papers["efficiency"]
    assert ours["direction_median_deg"] <= factor * papers["direction_median_deg"]


@pytest.mark.statistical
@pytest.mark.parametrize("sample", ["eh1", "eh3"])
def test_the_toy_predicts_geant4(tmp_path, sample):
    report = validation.crosscheck_sample(geant4(sample), tmp_path, seed=seeded(1))
    assert_between(shares_of_tolerance(report.metrics), -1, 1)
    assert report.passed, report.notes


def test_the_frozen_events_are_the_samples_second_half_on_the_design_layout():
    sample, frozen = geant4("eh1"), recon.EventFiles(FROZEN_EVENTS)
    theirs = pd.read_parquet(sample.paths[0])[1500:].reset_index(drop=True)
    ours = pd.read_parquet(FROZEN_EVENTS)
    pd.testing.assert_frame_equal(ours.drop(columns="hit_pmt"), theirs.drop(columns="hit_pmt"))
    their_rows = sample.hall.pmts.rows(np.concatenate(theirs["hit_pmt"]))
    our_rows = frozen.hall.pmts.rows(np.concatenate(ours["hit_pmt"]))
    moved_m = frozen.hall.pmts.position_m[our_rows] - sample.hall.pmts.position_m[their_rows]
    assert np.linalg.norm(moved_m, axis=1).max() < 0.08
    np.testing.assert_array_equal(frozen.offsets.offset_ns[our_rows], sample.offsets.offset_ns[their_rows])


def test_offsets_from_zero():
    events = geant4("eh1")
    result = recon.calibrate(events)
    metrics = offset_metrics(result.offsets, events.offsets, events.hall)
    assert (result.converged, metrics["unmeasured_pmts"].value) == (True, 0)
    assert metrics["offset_rms_ns"].value <= 0.5
