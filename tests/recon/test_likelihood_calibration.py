"""The method likelihood recovers offsets from zero, and every calibration notices a detector that is not steady."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from recon.calibration import likelihood_fit
from recon.likelihood.light_model.model_file import MODEL_FILE, Delays, ModelFile
from tests import tanks
from tests.helpers import DIRECT, EH1, geant4, needs_shared, with_warnings
from tests.seeds import assert_between, seeded
from validation.measure.offsets import offset_errors_ns

REALISTIC = validation.Config().for_light("realistic")


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    path = tmp_path_factory.mktemp("realistic") / "events.parquet"
    validation.simulate_file(path, "EH1", 3000, seeded(4), settings=REALISTIC.simulation)
    return recon.EventFiles(path)


@pytest.fixture(scope="module")
def calibrated(toy):
    output = toy.paths[0].with_name("offsets.csv")
    result, texts = with_warnings(recon.calibrate, toy, output, method="likelihood")
    assert texts == set()
    return result, pd.read_csv(output)


@pytest.mark.statistical
def test_it_recovers_the_toys_offsets_within_their_statistical_errors(toy, calibrated):
    result, table = calibrated
    assert result.converged
    error_ns = offset_errors_ns(table["offset_ns"].to_numpy(), toy.offsets, EH1)
    assert_between(rms(error_ns), 0.055, 0.125)
    assert_between(rms(error_ns / table["statistical_error_ns"]), 0.7, 1.35)
    assert (table["error_ns"] > 1.2 * table["statistical_error_ns"]).all()


@pytest.mark.statistical
def test_a_large_sample_converges_on_all_its_events_and_resumes(toy, calibrated, tmp_path, monkeypatch):
    monkeypatch.setattr(likelihood_fit, "_EARLY_PASS_EVENTS", 1000)
    output, options = tmp_path / "offsets.csv", {"method": "likelihood", "checks": False}
    rough_passes = sum(done.stage != "likelihood" for done in calibrated[0].passes[1:])
    short = recon.ReconSettings().changed(likelihood_fit={"max_passes": rough_passes + 2})
    assert not recon.calibrate(toy, output, settings=short, **options).converged
    result = recon.calibrate(toy, output, **options)
    assert (result.converged, result.resumed_after) == (True, rough_passes + 2)
    assert_between(rms(result.offsets.offset_ns - calibrated[0].offsets.offset_ns), high=0.04)


@pytest.mark.statistical
def test_a_light_models_delays_are_taken_out_of_the_offsets(toy, calibrated, tmp_path):
    shipped = ModelFile.read(MODEL_FILE)
    planted_ns = np.where(EH1.pmts.pmt % 2, 0.5, -0.5)
    delays = Delays(shipped.delays(EH1).delay_ns + planted_ns, shipped.delays(EH1).error_ns)
    (tmp_path / "model.npz").write_bytes(shipped.with_delays({EH1: delays}))
    settings = recon.ReconSettings().changed(likelihood={"model_file": str(tmp_path / "model.npz")})
    found = recon.calibrate(toy, method="likelihood", settings=settings, checks=False).offsets
    assert_between(rms(found.offset_ns - calibrated[0].offsets.offset_ns + planted_ns), high=0.04)


@pytest.mark.statistical
def test_an_unsuitable_light_model_is_named_also_after_resuming(tmp_path):
    slow = REALISTIC.simulation.changed(electronics={"time_resolution_scale": 4.0})
    validation.simulate_file(tmp_path / "e.parquet", "EH1", 500, seeded(4), settings=slow)
    endless = recon.ReconSettings().changed(likelihood_fit={"max_passes": 14, "converged_change": 1e-9})
    arguments = recon.EventFiles(tmp_path / "e.parquet"), tmp_path / "offsets.csv"
    for resumed_after in (0, 14):
        result, texts = with_warnings(recon.calibrate, *arguments, method="likelihood", settings=endless, checks=False)
        assert result.resumed_after == resumed_after
        assert ["do not fit the shipped light model" in text for text in texts] == [True]


def test_direct_light_is_sent_to_the_method_global(events_file):
    options = {"method": "likelihood", "settings": DIRECT, "first_events": 1000}
    _, texts = with_warnings(recon.calibrate, recon.EventFiles(events_file), **options)
    assert any("give --method global" in text for text in texts)


def test_delays_hold_only_for_the_layout_that_they_were_measured_in():
    shipped = ModelFile.read(MODEL_FILE)
    assert all(0.04 < rms(shipped.delays(recon.load_hall(name)).delay_ns) < 0.1 for name in ("EH1", "EH2", "EH3"))
    moved = replace(EH1, pmts=replace(EH1.pmts, position_m=EH1.pmts.position_m + 0.01))
    assert not shipped.delays(moved).delay_ns.any()


@needs_shared
def test_it_recovers_the_geant4_offsets():
    events = geant4("eh1")
    found = recon.calibrate(events, method="likelihood").offsets
    error_ns = offset_errors_ns(found.offset_ns, events.offsets, events.hall)
    assert rms(error_ns) < 0.16
    assert 0.8 < rms(error_ns / found.error_ns) < 1.3


def test_a_tank_without_a_light_model_is_refused_before_any_pass(tmp_path):
    validation.simulate_file(tmp_path / "e.parquet", tanks.write_tank(tmp_path, tanks.SILO), 10, 1)
    with pytest.raises(recon.InputError, match="no light model"):
        recon.calibrate(recon.EventFiles(tmp_path / "e.parquet"), method="likelihood", on_pass=pytest.fail)


@pytest.mark.statistical
@pytest.mark.parametrize("light", ["direct", "realistic"])
def test_calibrate_names_the_channels_and_the_place_of_a_change(tmp_path, light):
    changes = [
        {"event_id": 1500, "pmts": list(range(19, 35)), "offset_ns": 12.5},
        {"event_id": 2200, "pmts": [60, 61, 62], "dead": True},
    ]
    config = DIRECT if light == "direct" else REALISTIC
    path = tmp_path / "events.parquet"
    validation.simulate_file(path, "EH1", 3000, seeded(1), settings=config.simulation.changed(changes=changes))
    result, (text,) = with_warnings(recon.calibrate, recon.EventFiles(path), settings=config)
    assert result.warnings == [text]
    assert "PMT 19 to 34: the offset changes by +1" in text
    assert "PMT 60 to 62: dead" in text
    assert "`muonpool monitor`" in text
    places = {what: int(text.split(f" on, PMT {what}")[0].split()[-1]) for what in ("19 to 34", "60 to 62")}
    assert_between(list(places.values()), [1450, 2100], [1550, 2300])


@pytest.mark.parametrize(
    ("hall", "light", "count", "seed"),
    [("EH1", "direct", 300, 11), ("EH3", "realistic", 2000, 53), ("EH3", "realistic", 2000, 58)],
    ids=["a channel with one hit", "a wrong track with many hits", "three such tracks"],
)
def test_a_few_odd_events_are_no_change(tmp_path, hall, light, count, seed):
    config = validation.Config().for_light(light)
    validation.simulate_file(tmp_path / "events.parquet", hall, count, seed, settings=config.simulation)
    events = recon.EventFiles(tmp_path / "events.parquet")
    events.offsets.write(tmp_path / "start.csv")
    result, _ = with_warnings(recon.calibrate, events, start=tmp_path / "start.csv", settings=config)
    assert result.warnings == []
