"""``muonpool flux`` from files to files, mostly with direct light, which is quick."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import recon
import validation
from recon.files.event_files import stored_live_time
from recon.hall.daya_bay import DESCRIPTIONS
from tests.browser import layout_faults
from tests.helpers import DIRECT, EH1, SHARED, geant4, needs_shared
from tests.seeds import assert_between, seeded
from toymc.flux import sky_over
from validation.flux.bins import Bins
from validation.flux.cells import COLUMNS, ROWS
from validation.flux.depth import slant_depths
from validation.flux.unfolding import Correlated
from validation.frozen import FROZEN_EVENTS
from validation.plots.axis import Axis
from validation.plots.sky_maps import SkyMap, SkyMaps

SMALL_TWIN = validation.Config().changed(flux={"twin_events": 4000})
EDGES = ["cos_zenith_low", "cos_zenith_high", "bearing_low_deg", "bearing_high_deg"]


def measured(events, folder, config=SMALL_TWIN, **options):
    files = events if isinstance(events, recon.EventFiles) else recon.EventFiles(events)
    report = validation.measure_flux(files, folder, config=config, **options)
    return report, pd.read_csv(folder / "flux.csv")


def bins_of(table):
    rings = table.groupby("cos_zenith_low")["bearing_low_deg"]
    sectors = [tuple(round(edge * COLUMNS / 360) for edge in (*first_deg, 360)) for _, first_deg in rings]
    return Bins(tuple(round(edge * ROWS) for edge in (*rings.groups, 1)), tuple(sectors))


def ratio_to(flux_hz_m2, report):
    return report.metrics["flux_hz_m2"]["value"] / flux_hz_m2


def chi2_per_dof(report):
    return report.metrics["agreement"]["chi2"] / report.metrics["agreement"]["degrees_of_freedom"]


@pytest.fixture(scope="module")
def hilly(tmp_path_factory):
    """EH3 with a hill to the South-East, and no measured flux: the description, its events, and their flux as EH3's."""
    folder = tmp_path_factory.mktemp("hilly")
    shutil.copy(DESCRIPTIONS / "far_pmts.csv", folder)
    text = re.sub(r"muon_flux_hz_m2.*\n", "", (DESCRIPTIONS / "EH3.toml").read_text())
    hill = "{east = 1.2, north = -0.9, width = 0.6, height = 0.5},"
    (folder / "hilly.toml").write_text(text.replace("hills = [", f"hills = [{hill}"))
    validation.simulate_file(folder / "events.parquet", folder / "hilly.toml", 40_000, seeded(1), offsets="default")
    files = recon.EventFiles(folder / "events.parquet", hall="EH3", pmts=folder / "far_pmts.csv")
    config = validation.Config().changed(flux={"twin_events": 80_000})
    return recon.load_hall(folder / "hilly.toml"), folder, *measured(files, folder / "flux", config)


@pytest.mark.statistical
def test_a_hill_that_the_fit_does_not_know_comes_back(hilly):
    hall, _, report, table = hilly
    bins, sky = bins_of(table), sky_over(hall)
    true = bins.summing @ sky.share.ravel() * sky.flux_hz_m2
    assert_between(ratio_to(sky.flux_hz_m2, report), 0.96, 1.04)
    assert_between(np.std((table["flux_hz_m2"] - true) / table["error_hz_m2"]), 0.5, 1.55)
    true_mwe, is_high = slant_depths(bins, Correlated(true, np.diag(0 * true))).mwe, table["cos_zenith_low"] > 0.34
    for column in ("slant_depth_mwe", "scaled_slant_depth_mwe"):
        assert_between(np.sqrt(np.mean((table[column] / true_mwe - 1)[is_high] ** 2)), high=0.06)
    assert (report.passed, "differs from the terrain of EH3" in report.verdict) == (True, True)


@pytest.mark.statistical
def test_the_covariance_has_the_tables_errors_and_the_totals(hilly):
    _, folder, report, table = hilly
    covariance = pd.read_csv(folder / "flux/covariance.csv").to_numpy()
    assert list(table)[:6] == [*EDGES, "flux_hz_m2", "error_hz_m2"]
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), table["error_hz_m2"], rtol=1e-5)
    assert np.sqrt(covariance.sum()) == pytest.approx(report.metrics["flux_hz_m2"]["error"], rel=1e-3)
    assert np.linalg.eigvalsh(covariance).min() > 0


@pytest.mark.statistical
def test_the_page_opens_with_the_total_and_the_two_maps(hilly):
    _, _, report, _ = hilly
    html = report.index.read_text()
    places = [
        html.index(text) for text in ("The flux is 0.0", ">Muon flux<", ">Rock overhead<", ">raw tracks<", "Guan")
    ]
    assert (places == sorted(places), html.partition("<figcaption>")[0].count(">N<")) == (True, 2)
    assert layout_faults(report.index) == []


@pytest.mark.statistical
def test_a_twin_under_the_measured_sky_has_that_sky(hilly, succeeds, tmp_path):
    _, folder, first, _ = hilly
    sky = folder / "flux/flux.csv"
    succeeds(
        "simulate", "--hall", "EH2", "--events", 20_000, "--seed", seeded(2), "--directions", sky, "-o", "twin.root"
    )
    config = validation.Config().changed(flux={"twin_events": 40_000})
    again, _ = measured(tmp_path / "twin.root", tmp_path / "again", config, directions=sky)
    assert_between(ratio_to(first.metrics["flux_hz_m2"]["value"], again), 0.95, 1.05)
    assert_between(chi2_per_dof(again), high=1.9)
    assert "flux.csv" in again.verdict


def test_a_map_has_north_up_and_east_to_the_right():
    edges = np.array([[0.5, 1, 0, 90]])
    svg = SkyMaps([SkyMap("<b>", edges, np.ones(1), Axis())]).svg()
    first, *_, last, centre = np.array(re.findall(r"([\d.]+) ([\d.]+)(?=[ALZ])", svg), float)[:6]
    (north, east) = (
        np.array(re.search(rf'x="([\d.]+)" y="([\d.]+)"[^>]*>{side}<', svg).groups(), float) for side in "NE"
    )
    for corner, letter, way in ((first, north, [0, -1]), (last, east, [1, 0])):
        assert np.sign((corner - centre).round()).tolist() == np.sign((letter - centre).round()).tolist() == way
    assert "<b>" not in svg


def test_neither_the_truth_nor_the_terrain_nor_the_workers_change_the_result(events_file, tmp_path):
    _, plain = measured(events_file, tmp_path / "plain", workers=recon.Workers(1))
    table = pq.read_table(events_file)
    blind = table.select([name for name in table.column_names if not name.startswith("true_")])
    pq.write_table(blind, tmp_path / "blind.parquet")
    shutil.copy(DESCRIPTIONS / "near_pmts.csv", tmp_path)
    text = (DESCRIPTIONS / "EH1.toml").read_text().partition("[site.terrain]")[0]
    (tmp_path / "flat.toml").write_text(text.replace("1.27", "9") + "[site.terrain]\nplain = 1.0\nhills = []\n")
    files = recon.EventFiles(tmp_path / "blind.parquet", hall=tmp_path / "flat.toml")
    report, other = measured(files, tmp_path / "blind", workers=recon.Workers(2))
    pd.testing.assert_frame_equal(plain, other, check_exact=True)
    assert report.metrics["expected_flux_hz_m2"] == 9


def test_a_live_time_only_scales_the_flux_and_without_one_there_are_shares(events_file, tmp_path):
    stored, table = measured(events_file, tmp_path / "stored")
    with pytest.warns(recon.InputWarning, match="stores a live time of"):
        _, doubled = measured(events_file, tmp_path / "doubled", live_time_s=2 * stored.metrics["live_time_s"])
    np.testing.assert_allclose(2 * doubled["flux_hz_m2"], table["flux_hz_m2"], rtol=1e-5)
    assert (doubled["slant_depth_mwe"] > table["slant_depth_mwe"]).all()

    pq.write_table(pq.read_table(events_file).replace_schema_metadata(None), tmp_path / "bare.parquet")
    recon.EventFiles(events_file).offsets.write(tmp_path / "offsets.csv")
    files = recon.EventFiles(
        tmp_path / "bare.parquet", hall=DESCRIPTIONS / "EH1.toml", offsets=tmp_path / "offsets.csv"
    )
    report, shares = measured(files, tmp_path / "shares", SMALL_TWIN.for_light("direct"))
    assert list(shares)[:6] == [*EDGES, "share", "error"]
    np.testing.assert_allclose(shares["share"], table["flux_hz_m2"] / table["flux_hz_m2"].sum(), rtol=1e-5)
    np.testing.assert_allclose(shares["scaled_slant_depth_mwe"], table["scaled_slant_depth_mwe"], rtol=1e-5)
    assert (report.metrics["flux_hz_m2"], "slant_depth_mwe" in shares) == (None, False)
    assert layout_faults(report.index) == []


@pytest.mark.statistical
def test_a_twin_that_is_unlike_the_data_fails(muonpool, succeeds, tmp_path):
    (tmp_path / "dim.toml").write_text("[simulation.optics]\nlight_yield_scale = 0.3\n[flux]\ntwin_events = 10000\n")
    succeeds("simulate", "--events", 5000, "--seed", seeded(1), "--config", "dim.toml", "-o", "dim.parquet")
    status, out, _ = muonpool("flux", "dim.parquet", "-o", "unlike")
    assert (status, "FAILED: the twin does not match" in out, "have a track, but" in out) == (1, True, True)
    succeeds("flux", "dim.parquet", "--config", "dim.toml", "-o", "alike")
    total = json.loads((tmp_path / "alike/metrics.json").read_text())["flux_hz_m2"]["value"]
    assert_between(total / EH1.muon_flux_hz_m2, 0.87, 1.15)


@pytest.mark.statistical
def test_a_cut_on_the_hits_fails_unless_only_events_above_it_count(tmp_path):
    validation.simulate_file(tmp_path / "all.parquet", "EH1", 10_000, seeded(1))
    seconds = stored_live_time(recon.EventFiles(tmp_path / "all.parquet")).seconds
    table = pq.read_table(tmp_path / "all.parquet")
    pq.write_table(table.filter(pc.list_value_length(table["hit_pmt"]).to_numpy() >= 20), tmp_path / "cut.parquet")
    with pytest.warns(recon.InputWarning, match="its live time is for 10,000 events"):
        cut, _ = measured(tmp_path / "cut.parquet", tmp_path / "cut", None, live_time_s=seconds)
        config = validation.Config().changed(flux={"lit_hits": 20})
        above, _ = measured(tmp_path / "cut.parquet", tmp_path / "above", config, live_time_s=seconds)
    assert (cut.passed, "raise flux.lit_hits" in " ".join(cut.notes), above.passed) == (False, True, True)
    assert_between(ratio_to(EH1.muon_flux_hz_m2, above), 0.84, 1.15)


@pytest.mark.statistical
def test_a_mismatch_that_could_hide_a_hill_is_not_called_agreement(tmp_path):
    settings = DIRECT.simulation.changed(rpc={"efficiency": 0.79})
    validation.simulate_file(tmp_path / "events.parquet", "EH1", 40_000, seeded(1), settings=settings)
    config = validation.Config().changed(flux={"twin_events": 60_000})
    report, _ = measured(tmp_path / "events.parquet", tmp_path / "flux", config, rpc="require")
    assert "mismatch is too large to tell" in report.verdict
    assert_between(ratio_to(EH1.muon_flux_hz_m2, report), 0.95, 1.05)


def test_events_without_the_rpc_get_a_twin_without_it(events_file, tmp_path):
    table = pq.read_table(events_file)
    pq.write_table(table.select([name for name in table.column_names if "rpc" not in name]), tmp_path / "pool.parquet")
    _, without = measured(tmp_path / "pool.parquet", tmp_path / "without")
    pd.testing.assert_frame_equal(without, measured(events_file, tmp_path / "off", rpc="off")[1])


@pytest.mark.statistical
def test_the_twin_follows_the_periods_whatever_else_triggers_in_them(tmp_path):
    table = EH1.pmts.to_frame()
    later = table.assign(first_event_id=3000, live=table["pmt"] % 2 == 0)
    pd.concat([table.assign(first_event_id=0, live=True), later]).to_csv(tmp_path / "pmts.csv", index=False)
    validation.simulate_file(tmp_path / "events.parquet", "EH1", 12_000, seeded(1), pmts=tmp_path / "pmts.csv")
    report, _ = measured(tmp_path / "events.parquet", tmp_path / "flux", None)
    assert_between(report.metrics["tracked_ratio"]["value"], 0.93, 1.07)
    assert_between(ratio_to(EH1.muon_flux_hz_m2, report), 0.88, 1.11)

    events = pq.read_table(tmp_path / "events.parquet")
    pq.write_table(events.filter(pc.list_value_length(events["hit_pmt"]).to_numpy() >= 13), tmp_path / "cut.parquet")
    with pytest.warns(recon.InputWarning, match="its live time is for 12,000 events"):
        cut, _ = measured(tmp_path / "cut.parquet", tmp_path / "cut", None, live_time_s=report.metrics["live_time_s"])
    assert cut.metrics["flux_hz_m2"] == report.metrics["flux_hz_m2"]


def test_a_beam_is_warned_of(tmp_path):
    beam = DIRECT.simulation.changed(muons={"direction_deg": (40, 30)})
    validation.simulate_file(tmp_path / "beam.parquet", "EH1", 1000, 1, settings=beam)
    with pytest.warns(recon.InputWarning, match="such a beam"):
        report, _ = measured(tmp_path / "beam.parquet", tmp_path / "flux")
    assert "such a beam" in report.index.read_text()


@pytest.mark.statistical
def test_a_users_tracker_that_turns_every_track_gives_the_same_sky(events_file, tmp_path):
    (tmp_path / "turned.py").write_text(
        "import recon\n"
        "def track(events, hall, offsets):\n"
        "    settings = recon.ReconSettings().changed(lms={'min_total_charge_pe': 60})\n"
        "    tracks = recon.load_tracker('lms', settings)(events, hall, offsets)\n"
        "    return tracks.assign(phi_deg=(tracks['phi_deg'] + 195) % 360 - 180, theta_deg=0.9 * tracks['theta_deg'])\n"
    )
    report, _ = measured(events_file, tmp_path / "flux", None, tracker=f"{tmp_path / 'turned.py'}:track")
    assert_between(ratio_to(EH1.muon_flux_hz_m2, report), 0.88, 1.14)
    assert_between(chi2_per_dof(report), high=2.8)


def test_the_frozen_geant4_events_have_eh1s_sky(tmp_path):
    report, _ = measured(FROZEN_EVENTS, tmp_path)
    assert "from likelihood with --rpc auto" in report.notes[0]
    assert report.metrics["tracked_ratio"]["value"] == pytest.approx(1, abs=0.06)
    assert report.metrics["bearing"]["agreement"]["p_value"] > 1e-4


@needs_shared
def test_geant4_in_eh3_has_the_sky_that_it_was_drawn_from(tmp_path):
    report, _ = measured(geant4("eh3"), tmp_path, directions=SHARED / "halls/eh1_muons.csv")
    assert "shape agrees with eh1_muons.csv" in report.verdict


def test_bad_input_is_refused_before_anything_is_written(refused, succeeds, events_file, tmp_path):
    flux = "flux", events_file, "-o", "out"
    for seconds in ("0", "-1", "nan", "inf"):
        assert "positive number of seconds" in refused(*flux, "--live-time-s", seconds)
    assert "unknown tracker" in refused(*flux, "--tracker", "lsm")
    (tmp_path / "up.csv").write_text("theta_deg,phi_deg\n150,0\n")
    assert "no muon from above" in refused(*flux, "--directions", "up.csv")
    (tmp_path / "blind.toml").write_text("[lms]\nmin_total_charge_pe = 1e9\n")
    assert "check the tracker" in refused(*flux, "--config", "blind.toml")
    (tmp_path / "high.toml").write_text("[flux]\nlit_hits = 500\n")
    assert "lower flux.lit_hits" in refused(*flux, "--config", "high.toml")
    (tmp_path / "dim.toml").write_text("[simulation.optics]\nlight_yield_scale = 0.03\n[flux]\ntwin_events = 1000\n")
    assert "hardly any" in refused(*flux, "--config", "dim.toml")
    succeeds("simulate", "--events", 5, "-o", "few.parquet")
    assert "5 events are too few" in refused("flux", "few.parquet", "-o", "out")
    assert not (tmp_path / "out").exists()
    (tmp_path / "flux.csv").write_text("theta_deg,phi_deg\n10,0\n")
    assert "input" in refused("flux", events_file, "--directions", "flux.csv", "-o", ".")


@pytest.mark.parametrize("events", [70, 300])
def test_a_handful_of_events_gives_a_page(tmp_path, events):
    validation.simulate_file(tmp_path / "events.parquet", "EH1", events, 1, settings=DIRECT.simulation)
    report, table = measured(tmp_path / "events.parquet", tmp_path / "flux")
    assert table["flux_hz_m2"].sum() == pytest.approx(EH1.muon_flux_hz_m2, rel=0.6)
    assert layout_faults(report.index) == []
