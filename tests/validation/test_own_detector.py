"""The commands in detectors that are not Daya Bay's."""

import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from recon.base.source import PACKAGES
from tests.browser import layout_faults
from tests.helpers import QUICK, ROOT, commit_copy, found_share, miss_deg, true_offsets
from tests.mutation import edits
from tests.seeds import assert_between, seeded
from tests.tanks import QUARRY, SILO, hall_from, pmts_in, write_tank
from toymc import Generator
from validation.measure.offsets import offset_metrics
from validation.measure.scenario_names import matches
from validation.tuning.findings import Findings
from validation.tuning.health import with_hot

FIXTURES = ROOT / "tests/fixtures/own_detector"
SEED = "--seed", seeded(1)
# It is symmetric in y alone, so that its light model is folded in one axis.
LOPSIDED = SILO | {"vessel": [SILO["vessel"][0] | {"centre_m": [1.2, 0.0]}]}
FAULTS = {"dead": [12], "hot": [[30, 2000.0]], "swapped": [[5, 41]]}


@pytest.fixture
def quarry(tmp_path):
    return write_tank(tmp_path, QUARRY)


@pytest.fixture
def silo(tmp_path):
    return write_tank(tmp_path, SILO)


def words_of(report):
    """Return the text of a report's page, without its pictures."""
    return re.sub(r"data:image/[^\"')]*", "", Path(report, "index.html").read_text())


def names_daya_bays_parts(report):
    return re.findall(r"\b(?:IWS|OWS|EH\d|ADs?)\b", words_of(report))


@pytest.mark.parametrize("suffix", ["parquet", "root"])
def test_events_and_tracks_carry_the_description_and_use_its_names(succeeds, quarry, suffix):
    events, tracks = f"events.{suffix}", f"tracks.{suffix}"
    hall = recon.load_hall(quarry)
    succeeds("simulate", "--hall", quarry, "--events", 300, "--light", "realistic", "-o", events, *SEED)
    quarry.unlink()
    assert recon.EventFiles(events).hall == hall
    assert recon.EventFiles(events).has_column("true_t0_outer_veto_ns")
    succeeds("reconstruct", events, "-o", tracks)
    succeeds("report", events, tracks, "-o", "report")
    assert "outer veto T0 error" in words_of("report")
    assert names_daya_bays_parts("report") == []
    succeeds("display", events, "--tracks", tracks, "--first", 3, "-o", "events.pdf")


def test_bare_events_take_the_description_from_their_tracks(succeeds, refused, quarry):
    succeeds("simulate", "--hall", quarry, "--events", 200, "--offsets", "zero", "-o", "events.parquet", *SEED)
    pd.read_parquet("events.parquet").to_parquet("bare.parquet")
    assert "names no hall" in refused("reconstruct", "bare.parquet", "-o", "tracks.parquet")
    succeeds("reconstruct", "bare.parquet", "--hall", quarry, "--offsets", "zero", "-o", "tracks.parquet")
    quarry.unlink()
    succeeds("report", "bare.parquet", "tracks.parquet", "-o", "report")
    assert "quarry" in words_of("report")


def test_a_description_that_replaces_another_stored_geometry_is_pointed_out(muonpool, silo, tmp_path):
    pmts = pmts_in(SILO)
    pmts.assign(z_m=pmts["z_m"].mask(pmts["pmt"] == 3, -6.0)).to_csv("other.csv", index=False)
    muonpool("simulate", "--hall", silo, "--pmts", "other.csv", "--events", 20, "-o", "events.parquet")

    def warnings(*options):
        return muonpool("reconstruct", "events.parquet", "-o", "tracks.parquet", *options).err

    assert "stores silo with PMT 3 elsewhere" in warnings("--hall", silo)
    assert "stores silo" not in warnings("--hall", silo, "--pmts", "other.csv")
    assert "stores silo with other shapes" in warnings("--hall", write_tank(tmp_path, LOPSIDED | {"name": "b"}, pmts))


@pytest.mark.parametrize("command", [["validate", "--config"], ["regress", "--new-config"]])
def test_a_gate_refuses_a_named_model_of_another_tank(refused, quarry, command):
    Path("model.toml").write_text(f"[likelihood]\nmodel_file = '{FIXTURES / 'tuned/light_model.npz'}'\n")
    assert "is of another tank" in refused(*command, "model.toml", "--hall", quarry)


def test_a_deep_site_has_a_rate_and_its_name_may_have_brackets(succeeds, refused, tmp_path):
    path = write_tank(tmp_path, SILO | {"name": "deep [v2]", "site": SILO["site"] | {"overburden_mwe": 6000}})
    out = succeeds("simulate", "--hall", path, "--events", 5, "-o", "events.parquet")
    assert re.search(r"rate is 0\.0+[1-9]\d+ \+- 0\.0+[1-9] Hz", out)
    assert matches("deep [v2] direct lms rpc-off", "deep [v2] * lms *")
    assert "give it as --hall" in refused("simulate", "--config", path, "-o", "events.parquet")


def test_the_trust_study_runs_in_the_users_tank(muonpool, silo):
    status, out, err = muonpool("trust-study", "--hall", silo, "--trials", 1, "--events", 100, *SEED)
    assert (status, "lms" in out, "Skipped likelihood" in err) == (0, True, True)


@pytest.mark.statistical
def test_light_is_not_taken_for_noise_in_a_large_tank():
    zone = {"name": "veto", "radius_m": 15, "floor_m": -30, "trigger_multiplicity": 10}
    hall = hall_from(SILO | {"zone": [zone], "pmt_radius_m": 0.25}, spacing_m=4.5)
    made = Generator(hall, seeded(1), QUICK.simulation)
    found = Findings.at_start(hall, QUICK, None).with_channels(offset_ns=made.offset_ns)
    assert set(with_hot(found, SimpleNamespace(events=made.events(3000).events)).channels["status"]) == {"ok"}


def test_no_command_overwrites_the_description(refused, quarry):
    shutil.copy(quarry, "tank.png")
    assert "input" in refused("simulate", "--hall", "tank.png", "--events", 5, "-o", "tank.png")
    assert "input" in refused("fit", "likelihood", "--hall", quarry, "-o", "quarry_pmts.csv")


def test_the_empty_detector_is_drawn_with_its_names_as_text(succeeds, refused, tmp_path):
    path = write_tank(tmp_path, SILO | {"vessel": [SILO["vessel"][0] | {"name": "$x^$ <b>"}]})
    assert "silo drawn" in succeeds("display", "--hall", path, "-o", "empty.svg")
    assert "$x^$ &lt;b&gt;" in Path("empty.svg").read_text()
    assert "no event file" in refused("display", "-o", "empty.svg")


def test_the_descriptions_thresholds_reach_the_tracker(succeeds, tmp_path):
    path = write_tank(tmp_path, SILO | {"lms": {"min_total_charge_pe": 1e6}})
    succeeds("simulate", "--hall", path, "--events", 50, "--light", "realistic", "-o", "events.parquet", *SEED)
    assert "0 of 50 events" in succeeds("reconstruct", "events.parquet", "-o", "tracks.parquet")
    Path("mine.toml").write_text("[lms]\nmin_total_charge_pe = 300\n")
    succeeds("reconstruct", "events.parquet", "-o", "tracks.parquet", "--config", "mine.toml")
    assert found_share(pd.read_parquet("tracks.parquet")) > 0.3
    assert "min_total_charge_pe = 1000000" in succeeds("settings", "--hall", path)


@pytest.mark.statistical
def test_validate_skips_what_needs_a_model_and_gates_against_the_users_reference(muonpool, silo, monkeypatch):
    monkeypatch.setattr("validation.suite.measuring.OFFSET_EVENTS", 2000)
    command = "validate", "--hall", silo, "--light", "direct", "--events", 2000, *SEED
    status, out, _ = muonpool(*command, "--light", "realistic", "--update-reference")
    assert (status, "NOT JUDGED" in out, "Skipped likelihood" in out) == (0, True, True)
    assert "The paper, EH1" not in words_of("reports/validate")
    assert names_daya_bays_parts("reports/validate") == []
    assert layout_faults("reports/validate/index.html") == []
    assert "against the reference: identical" in muonpool(*command).out

    Path("worse.toml").write_text("[lms]\nrefractive_index = 1.6\n")
    assert muonpool(*command, "--tracker", "lms", "--config", "worse.toml").status == 1
    Path("limits.toml").write_text('[[limit]]\nscenario = "silo direct lms *"\nmetric = "efficiency"\nmin = 0.99\n')
    status, out, _ = muonpool(*command, "--tracker", "lms", "--limits", "limits.toml")
    assert (status, "FAILED" in out) == (1, True)


@pytest.mark.statistical
def test_regress_catches_a_fault_in_the_users_tank(muonpool, quarry, tmp_path):
    commit_copy(tmp_path, *PACKAGES)
    edits.SWAPPED_X_AND_Y.apply(tmp_path)
    options = "--hall", quarry, "--tracker", "lms", "--light", "direct", "--rpc", "require", "--events", 2000, *SEED
    status, out, _ = muonpool("regress", "--base", "HEAD", *options)
    assert (status, "quarry direct" in out) == (1, True)
    assert names_daya_bays_parts("reports/regress") == []


@pytest.mark.statistical
@pytest.mark.parametrize(("values", "most_global_ns"), [(SILO, 0.25), (QUARRY, 0.2)], ids=["silo", "quarry"])
def test_both_calibrations_recover_the_offsets(succeeds, tmp_path, values, most_global_ns):
    succeeds("offset-study", "--hall", write_tank(tmp_path, values), "--events", 6000, "-o", "study", *SEED)
    methods = json.loads(Path("study/metrics.json").read_text())["methods"]
    assert_between(methods["global"]["offset_rms_ns"]["value"], high=most_global_ns)
    assert_between(methods["global"]["offset_pull_width"]["value"], 0.2, 2.3)
    if values is SILO:
        # The quarry's dim outer zone gives this method too few hits for a steady result.
        assert_between(methods["iterative"]["offset_rms_ns"]["value"], high=1.3)
    assert names_daya_bays_parts("study") == []


@pytest.mark.statistical
def test_a_model_from_the_toy_alone_finds_the_tracks_and_serves_no_other_tank(succeeds, refused, quarry, silo):
    Path("quick.toml").write_text("[simulation.optics]\ntraced_photons = 200000\n")
    Path("model.toml").write_text('[likelihood]\nmodel_file = "model.npz"\n')
    succeeds("fit", "likelihood", "--hall", quarry, "--events", 3000, "--config", "quick.toml", "-o", "model.npz")
    for path in (silo, quarry):
        options = "--events", 400, "--light", "realistic", "--config", "quick.toml", *SEED
        succeeds("simulate", "--hall", path, *options, "-o", f"{path.stem}.parquet")
    options = "--tracker", "likelihood", "--rpc", "off", "--config", "model.toml", "-o", "tracks.parquet"
    assert "is of another tank" in refused("reconstruct", "silo.parquet", *options)
    succeeds("reconstruct", "quarry.parquet", *options)
    tracks = pd.read_parquet("tracks.parquet")
    assert_between(found_share(tracks), low=0.5)
    assert_between(np.nanmedian(miss_deg(tracks, pd.read_parquet("quarry.parquet"))), high=3.5)


@pytest.mark.statistical
def test_tune_finds_the_faults_and_offsets_and_its_folder_stands_alone(succeeds, refused, tmp_path, quarry):
    path = write_tank(tmp_path, LOPSIDED)
    hidden = QUICK.simulation.changed(optics={"light_yield_scale": 0.8, "specular_share": 0.5}, channels=FAULTS)
    validation.simulate_file("events.parquet", path, 1200, seeded(2), settings=hidden)
    path.unlink()
    events = recon.EventFiles("events.parquet")
    report = validation.tune(events, "first", config=QUICK)
    assert report.passed, report.notes
    named = {status: pmts for status, pmts in report.metrics["channels"].items() if pmts}
    # A PMT in a corner of the lid may see too little direct light.
    assert len(named.pop("untimed", [])) <= 2
    assert named == {"dead": [12], "hot": [30], "swapped": [5, 41]}
    assert names_daya_bays_parts("first") == []

    tuned = validation.load_tuned(shutil.move("first", "moved"))
    found = recon.load_offsets(tuned.offsets, recon.load_hall(tuned.hall))
    assert_between(offset_metrics(found, events.offsets, events.hall)["offset_rms_ns"].value, high=0.35)
    out = succeeds("validate", "--tuned", "moved", "--tracker", "likelihood", "--events", 400, "--update-reference")
    assert "silo realistic likelihood rpc-off" in out
    assert Path("reports/tuned-reference/figures.json").is_file()
    assert "leave --hall out" in refused("validate", "--tuned", "moved", "--hall", quarry)


def test_event_and_track_files_of_format_2_open(tmp_path):
    events = recon.EventFiles(FIXTURES / "events.parquet")
    assert (events.metadata["format_version"], len(events), events.hall.zone_names) == (2, 12, ("veto",))
    assert events.hall.tank.vessels[0].centre_m == (1.2, 0.0)
    assert "veto T0 error" in words_of(validation.report(events, FIXTURES / "tracks.parquet", tmp_path).index.parent)


@pytest.mark.statistical
def test_a_tuned_folder_of_format_2_opens_whole_and_its_model_suits_its_twin():
    tuned = validation.load_tuned(FIXTURES / "tuned")
    hall = recon.load_hall(tuned.hall, tuned.pmts)
    made = Generator(hall, seeded(1), tuned.config.simulation, recon.load_offsets(tuned.offsets, hall).offset_ns)
    events, truth = made.events(700)
    tracks = recon.reconstruct(events, hall, true_offsets(made), tracker="likelihood", settings=tuned.config)
    assert_between(found_share(tracks), low=0.55)
    assert_between(np.nanmedian(miss_deg(tracks, truth)), high=4.5)
