"""The stored folder of format version 1, and what is refused about a folder."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from tests.helpers import ROOT, found_share, miss_deg
from tests.seeds import assert_between, seeded
from toymc import Generator

STORED = ROOT / "tests/fixtures/tuned"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "pool")


@pytest.mark.statistical
def test_the_first_format_opens_whole_and_its_model_suits_its_twin():
    tuned = validation.load_tuned(STORED)
    hall = recon.load_hall(tuned.hall, tuned.pmts)
    offsets = recon.load_offsets(tuned.offsets, hall)
    table = pd.read_csv(tuned.pmts)
    assert (tuned.hall, tuned.six_ads) == ("EH1", False)
    assert hall.pmts.status.tolist() == table["status"].tolist()
    assert hall.pmts.response.tolist() == table["response"].fillna(1).tolist()
    assert tuned.config.simulation.channels.swapped == ((20, 90), (150, 151))
    events, truth = Generator(hall, seeded(1), tuned.config.simulation, offsets.offset_ns).events(700)
    tracks = recon.reconstruct(events, hall, offsets, tracker="likelihood", rpc="off", settings=tuned.config)
    assert_between(found_share(tracks), low=0.7)
    assert_between(np.nanmedian(miss_deg(tracks, truth)), high=2.5)


def test_a_settings_file_goes_on_top_of_the_folders(folder, tmp_path):
    (tmp_path / "mine.toml").write_text("[simulation.optics]\nspecular_share = 0.1\n")
    plain, changed = (validation.load_tuned(folder, file).config for file in (None, tmp_path / "mine.toml"))
    assert changed == plain.changed(simulation={"optics": {"specular_share": 0.1}})
    assert changed.likelihood.model_file == str(folder / "light_model.npz")


def test_a_light_model_whose_header_calls_an_array_shorter_is_damaged(refused, folder, events_file):
    model = folder / "light_model.npz"
    with np.load(model) as stored:
        arrays = dict(stored)
    np.savez(model, **arrays, long=np.zeros(9000))
    model.write_bytes(model.read_bytes().replace(b"(9000,)", b"(1000,)"))
    assert "is damaged" in refused(
        "reconstruct", events_file, "--tuned", folder, "--tracker", "likelihood", "-o", "t.pq"
    )


@pytest.mark.parametrize("name", ["metrics.json", "pmts.csv", "offsets.csv", "settings.toml", "light_model.npz"])
@pytest.mark.parametrize("fault", ["missing", "cut short"])
def test_a_missing_or_damaged_file_is_named(refused, folder, events_file, name, fault):
    content = (folder / name).read_bytes()
    (folder / name).unlink()
    if fault == "cut short":
        (folder / name).write_bytes(content[:5])
    assert name in refused("reconstruct", events_file, "--tuned", folder, "--tracker", "likelihood", "-o", "t.parquet")


def test_a_newer_format_is_refused(refused, folder):
    manifest = json.loads((folder / "metrics.json").read_text())
    manifest["tuned"]["format_version"] = 99
    (folder / "metrics.json").write_text(json.dumps(manifest))
    assert "upgrade" in refused("simulate", "--tuned", folder, "-o", "events.parquet")


@pytest.mark.parametrize("manifest", ['{"tuned": {"format_version": 2}}', '{"tun'])
def test_a_folder_that_cannot_be_opened_is_not_overwritten_either(refused, folder, events_file, tracks_file, manifest):
    (folder / "metrics.json").write_text(manifest)
    assert "holds a tuned pool" in refused("report", events_file, tracks_file, "-o", folder)


@pytest.mark.statistical
def test_a_folder_that_was_tuned_without_the_ads_takes_their_offsets_from_the_events(muonpool, folder):
    simulate = "simulate", "--tuned", folder, "--ads", "--events", 300, "--seed", seeded(1)
    assert muonpool(*simulate, "-o", "events.parquet").status == 0
    options = "--tuned", folder, "--tracker", "likelihood", "--ads", "-o", "tracks.parquet"
    assert "no offsets for the ADs" in muonpool("reconstruct", "events.parquet", *options).err
    assert_between(pd.read_parquet("tracks.parquet")["ads_used"].sum(), low=6)


def test_the_folder_serves_only_its_own_hall(refused, folder):
    validation.simulate_file("eh2.parquet", "EH2", 10, 1)
    assert "tuned in EH1" in refused("reconstruct", "eh2.parquet", "--tuned", folder, "-o", "tracks.parquet")
    assert "tuned in EH1" in refused("simulate", "--hall", "EH3", "--tuned", folder, "-o", "events.parquet")
    assert "tuned in EH1" in refused("regress", "--hall", "EH3", "--tuned", folder, "--new-tracker", "charge")


def test_no_command_overwrites_the_folder(refused, folder, events_file, tracks_file):
    assert "is an input" in refused("calibrate", events_file, "--tuned", folder, "-o", folder / "offsets.csv")
    assert "holds a tuned pool" in refused("report", events_file, tracks_file, "-o", folder)
    assert "is an input" in refused("tune", events_file, "--pmts", folder / "pmts.csv", "-o", folder)
    assert all(file.read_bytes() == (STORED / file.name).read_bytes() for file in folder.iterdir())
