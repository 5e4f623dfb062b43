import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from recon.likelihood import table
from tests.helpers import EH1, ROOT
from tests.seeds import assert_between, seeded
from validation.samples.plans import SamplePlan, Tracking
from validation.suite.packing import pack, unpack
from validation.suite.reference import Reference
from validation.suite.reference_files import read_reference

FIXTURES = ROOT / "tests/fixtures"
LMS_IN_EH1 = "validate", "--hall", "EH1", "--tracker", "lms"
SEED, OTHER_SEED = seeded(1), seeded(2)
SMALL = *LMS_IN_EH1, "--light", "direct", "--events", 3000, "--seed", SEED
TINY = *LMS_IN_EH1, "--light", "direct", "--events", 400, "--seed", SEED
FROZEN = *LMS_IN_EH1, "--light", "geant4"


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """Leave out the plots, which take time, and which nothing here looks at."""
    monkeypatch.setattr("validation.suite.page._detail_sections", lambda measured: [])
    monkeypatch.setattr("validation.suite.measuring.typical_and_worst", lambda scenario: [])


def compared():
    return json.loads(Path("reports/validate/metrics.json").read_text())["reference"]


def failing(changes, scenario=""):
    return {change["metric"] for change in changes if change["fails"] and change["scenario"].endswith(scenario)}


@pytest.mark.statistical
def test_the_reference(muonpool, refused, tmp_path):
    assert muonpool(*SMALL, "--update-reference").status == 0
    assert "against the reference: identical" in muonpool(*SMALL).out
    # At the default rate, up to one pair of seeds in 500 would differ significantly.
    (tmp_path / "sure.toml").write_text("[compare]\nfalse_alarm_rate = 1e-5\n")
    status, out, _ = muonpool(*SMALL, "--seed", OTHER_SEED, "--config", "sure.toml")
    assert status == 0, out
    assert f"settings changed (seed {SEED} to {OTHER_SEED})" in out
    assert "have different events, so" in out
    for name in ("records.npz", "pairing.json"):
        (tmp_path / "reports/reference" / name).write_text("{")
        assert "the reference is damaged" in refused(*SMALL)


@pytest.mark.statistical
def test_a_worse_tracker_that_also_drops_hard_events_gets_the_verdict_of_compare(muonpool, tmp_path):
    # It turns the tracks that it keeps, but drops so many poor ones that its own mean error falls.
    worse = {"refractive_index": 1.27, "initial_residual_tolerance_m": 5, "min_use_hits": 11}
    (tmp_path / "worse.toml").write_text("[lms]\n" + "".join(f"{name} = {value}\n" for name, value in worse.items()))
    realistic = *LMS_IN_EH1, "--light", "realistic", "--seed", SEED
    assert muonpool(*realistic, "--update-reference").status == 0
    status, out, _ = muonpool(*realistic, "--config", "worse.toml")
    assert (status, "against the reference: worse" in out, "independent" in out) == (1, True, False)

    config = validation.Config().for_light("realistic")
    validation.simulate_file("events.parquet", "EH1", 8000, SEED, settings=config.simulation)
    events = recon.EventFiles("events.parquet")
    for name, settings in (("base", config), ("new", config.changed(lms=worse))):
        recon.reconstruct_files(events, f"{name}.parquet", rpc="require", settings=settings)
    report = validation.compare(events, "base.parquet", "new.parquet", "out")
    exact = pd.DataFrame(report.metrics["changes"]).set_index("metric")
    stored = (
        pd.DataFrame(compared()["changes"]).query("scenario == 'EH1 realistic lms rpc-require'").set_index("metric")
    )
    assert not report.passed
    assert (stored["fails"] & exact["fails"]).filter(like="direction").any()
    # The reference's rounding can tip metrics that lie on the edge.
    assert_between((stored["fails"] != exact["fails"]).sum(), high=6)
    # A track that is rounded across the position's range moves one side's RMS, and that side's error with it.
    allowed = 0.15 * exact["tolerance"] + 1.5 * np.maximum(exact["error"], stored["error"])
    assert_between((abs(stored["change"] - exact["change"]) / allowed).max(skipna=False), high=2)


@pytest.mark.statistical
def test_a_change_to_the_generator_fails_by_its_own_output(muonpool, tmp_path):
    muonpool(*SMALL, "--update-reference")
    (tmp_path / "dim.toml").write_text("[simulation.optics]\nlight_yield_scale = 0.75\n")
    assert muonpool(*SMALL, "--config", "dim.toml").status == 1
    assert "iws_charge_pe" in failing(compared()["changes"], "generator")


def test_the_frozen_events_catch_a_worse_likelihood_whatever_the_generator_does(muonpool, tmp_path, monkeypatch):
    command = "validate", "--hall", "EH1", "--light", "geant4", "--tracker", "likelihood"
    assert muonpool(*command, "--update-reference").status == 0

    def with_one_in_fifty_turned(hall, fits, origin_ns, fitted_columns=table._fitted_columns):
        columns = fitted_columns(hall, fits, origin_ns)
        columns["phi_deg"][::50] += 60
        return columns

    monkeypatch.setattr(table, "_fitted_columns", with_one_in_fifty_turned)
    (tmp_path / "other.toml").write_text("[simulation.electronics]\njitter_ns = 1.01\n")
    status, out, _ = muonpool(*command, "--config", "other.toml", "--seed", OTHER_SEED)
    assert (status, "against the reference: worse" in out, "independent" in out) == (1, True, False)


def test_a_partial_update_keeps_the_other_scenarios(muonpool):
    muonpool(*TINY, "--update-reference")
    assert "against the reference: not comparable" in muonpool(*FROZEN).out
    assert "and 3 other scenarios" in muonpool(*FROZEN, "--update-reference").out
    for command in (TINY, FROZEN):
        assert "against the reference: identical" in muonpool(*command).out


def test_a_partial_update_never_erases_the_rest_of_a_damaged_reference(muonpool, refused, tmp_path):
    muonpool(*TINY, "--update-reference")
    (tmp_path / "reports/reference/records.npz").unlink()
    assert "would erase EH1 direct lms rpc-off" in refused(*FROZEN, "--update-reference")
    assert muonpool(*TINY, "--update-reference").status == 0


def test_a_change_to_the_generator_that_leaves_the_hits_alone_fails(muonpool, tmp_path):
    muonpool(*TINY, "--update-reference")
    file = tmp_path / "reports/reference/figures.json"
    figures = json.loads(file.read_text())
    figures["value_and_error"]["EH1 direct generator"]["energy_gev"][0] *= 1.05
    file.write_text(json.dumps(figures))
    assert muonpool(*TINY).status == 1
    assert failing(compared()["changes"]) == {"energy_gev"}


def test_the_reference_counts_a_muon_once_though_two_samples_have_it(muonpool, monkeypatch):
    plans = [SamplePlan(EH1, "realistic", 400, [Tracking("lms", rpc) for rpc in ("off", "require")])]
    plans.append(replace(plans[0], events=200, tag="-downward"))
    entries = {}
    monkeypatch.setattr("validation.suite.measuring.main_plans", lambda *_: plans)
    monkeypatch.setattr("validation.suite.measuring.frozen_plans", lambda *_: [])
    monkeypatch.setattr(Reference, "update", lambda _, of_run: entries.update(of_run) or "")
    Path("none.toml").write_text('[[limit]]\nmetric = "efficiency"\nmin = 0\n')
    muonpool(*LMS_IN_EH1, "--seed", SEED, "--limits", "none.toml", "--update-reference")
    toy = {name: entry for name, entry in entries.items() if entry.part == "lms"}
    assert len({entry.events for entry in toy.values()}) == 2
    ruined, muons = {}, set()
    for name, entry in toy.items():
        outcomes = unpack(entry.packed)
        is_ruined = (outcomes.index < 200) & (outcomes["miss_deg"] < 10) & ~outcomes["is_astray"]
        ruined[name] = replace(entry, packed=pack(outcomes.assign(miss_deg=outcomes["miss_deg"].mask(is_ruined, 30))))
        muons |= set(entry.true_x0_m[is_ruined])
    changes = Reference(Path(), toy).check(ruined, validation.CompareSettings()).verdict.changes
    pooled, *own = (change.new for change in changes if change.metric.name == "ruined_tracks")
    assert pooled == len(muons) < sum(own)


def test_no_update_is_written_while_a_limit_is_broken(muonpool, tmp_path):
    muonpool(*TINY, "--update-reference")
    before = {file: file.read_bytes() for file in (tmp_path / "reports/reference").iterdir()}
    (tmp_path / "limits.toml").write_text('[[limit]]\nmetric = "efficiency"\nmin = 0.99\n')
    status, out, _ = muonpool(*TINY, "--seed", OTHER_SEED, "--limits", "limits.toml", "--update-reference")
    assert (status, "NOT updated" in out) == (1, True)
    assert {file: file.read_bytes() for file in (tmp_path / "reports/reference").iterdir()} == before


@pytest.mark.parametrize("fixture", ["reference", "reference_2"])
def test_a_released_reference_opens_judges_and_survives_a_partial_update(muonpool, tmp_path, fixture):
    shutil.copytree(FIXTURES / fixture, "old")
    stored = json.loads((tmp_path / "old/figures.json").read_text())["value_and_error"]
    muonpool(*FROZEN, "--reference", "old", "--update-reference")
    entries = read_reference(tmp_path / "old")
    assert {name: {m: [e.value, e.error] for m, e in entries[name].metrics.items()} for name in stored} == stored

    (tmp_path / "worse.toml").write_text("[lms]\nmin_use_hits = 16\n")
    # The released references hold the events of seed 1.
    assert muonpool(*TINY, "--seed", 1, "--reference", "old", "--config", "worse.toml").status == 1
    assert "efficiency" in failing(compared()["changes"])


def test_the_reference_of_this_checkout_holds_the_generator_offsets_and_geant4_and_is_small():
    folder = ROOT / "reports/reference"
    wanted = {"EH3 realistic generator", "EH1 realistic offsets global", "EH1 geant4 likelihood rpc-off"}
    assert wanted <= set(read_reference(folder))
    assert sum(file.stat().st_size for file in folder.iterdir()) < 700_000
