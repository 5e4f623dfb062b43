"""One small tuning of a toy pool whose constants are hidden, and the commands on its result."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import recon
import validation
from recon.base.checkpoints import Checkpoint
from recon.likelihood.light_model.model_file import MODEL_FILE, ModelFile, model_bytes
from recon.offsets import centred
from tests.browser import layout_faults
from tests.helpers import EH1, QUICK, found_share, miss_deg, with_warnings
from tests.seeds import assert_between, seeded
from toymc import Generator
from validation.measure.offsets import offset_metrics
from validation.tuning import run
from validation.tuning.ad_offsets import with_ad_offsets
from validation.tuning.data import Data, read_data, untuned_hall
from validation.tuning.error_scales import with_error_scales
from validation.tuning.findings import Findings
from validation.tuning.health import with_hot
from validation.tuning.steps import STEPS

pytestmark = pytest.mark.statistical

SEED = seeded(3)
OPTICS = {"light_yield_scale": 0.7, "absorption_length_scale": 0.6, "reflectivity_scale": 0.88, "specular_share": 0.4}
FAULTS = {
    "dead": [9, 130, 250],
    "hot": [[33, 3000.0], [200, 1200.0], [60, 30_000.0]],
    "swapped": [[20, 90], [150, 151]],
}
HIDDEN = QUICK.simulation.changed(
    optics=OPTICS,
    electronics={"time_resolution_scale": 1.4, "walk_at_2_pe_ns": 8.5, "dark_rate_khz": 20},
    channels=FAULTS | {"response_spread": 0.2},
)
# Each is over five standard deviations, and less than the way to the shipped value.
ALLOWED_SHARES = {
    "light_yield_scale": 0.2,
    "specular_share": 0.7,
    "time_resolution_scale": 0.12,
    "at_2_pe_ns": 0.1,
    "dark_rate_khz": 0.35,
}


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    path = tmp_path_factory.mktemp("hidden") / "events.parquet"
    validation.simulate_file(path, "EH1", 1600, SEED, settings=HIDDEN)
    return recon.EventFiles(path)


@pytest.fixture(scope="module")
def tuning(events, tmp_path_factory):
    """The report and the lines of a run that was interrupted once."""
    folder = tmp_path_factory.mktemp("tuned")

    def interrupt(line):
        if line.startswith("step 3"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        validation.tune(events, folder, config=QUICK, on_step=interrupt)
    with pytest.raises(recon.InputError, match="unfinished"):
        validation.load_tuned(folder)
    lines = []
    return validation.tune(events, folder, config=QUICK, on_step=lines.append), lines


@pytest.fixture(scope="module")
def tuned(tuning):
    return validation.load_tuned(tuning[0].index.parent)


def test_an_interrupted_run_resumes_and_leaves_only_its_results(tuning, tuned):
    report, lines = tuning
    assert report.passed, report.notes
    assert lines[0] == "resumed after step 2"
    assert lines[1].startswith("step 3 of")
    assert {*tuned.folder.iterdir()} == {*tuned.inputs} - {tuned.folder / "hall.toml"}


def test_nothing_on_the_page_is_cut_off(tuning):
    assert layout_faults(tuning[0].index) == []


def test_the_hidden_constants_are_recovered_within_their_errors(tuning):
    constants = tuning[0].metrics["constants"]
    hidden = OPTICS | {"time_resolution_scale": 1.4, "at_2_pe_ns": 8.5, "dark_rate_khz": 20}
    found, error = (np.array([constants[name][key] for name in hidden]) for key in ("value", "error"))
    assert_between((found - list(hidden.values())) / error, -5, 5)
    ratios = dict(zip(hidden, found / list(hidden.values()), strict=True))
    for name, share in ALLOWED_SHARES.items():
        assert_between(ratios[name], 1 - share, 1 + share)
    # Absorption and reflectivity are known only together. The shipped pool has 5.7 times this ratio.
    wall_loss = (1.05 - constants["reflectivity_scale"]["value"]) / (1.05 - OPTICS["reflectivity_scale"])
    assert_between(ratios["absorption_length_scale"] / wall_loss, 0.69, 1.3)
    assert ["absorption_length_scale", "reflectivity_scale"] in [pair[:2] for pair in tuning[0].metrics["degenerate"]]


def test_the_hidden_faults_responses_and_offsets_are_recovered(events, tuned):
    table = pd.read_csv(tuned.pmts, index_col="pmt")
    faulty = {status: list(rows.index) for status, rows in table[~table["live"]].groupby("status")}
    assert faulty == {"dead": [9, 130, 250], "hot": [33, 60, 200], "swapped": [20, 90, 150, 151]}
    assert table["partner"].dropna().to_dict() == {20: 90, 90: 20, 150: 151, 151: 150}
    assert_between(table["noise_khz"][[33, 200, 60]] / [3020, 1220, 30_000], 0.35, 1.65)
    # With so few traced photons, the hidden pool's own light is uneven by several percent.
    assert_between(np.log(table["response"] / Generator(EH1, SEED, HIDDEN).response).std(), high=0.125)

    found = recon.Offsets(*pd.read_csv(tuned.offsets).to_numpy().T)
    metrics = offset_metrics(found, events.offsets, EH1)
    assert np.array_equal(np.isfinite(found.offset_ns), table["live"])
    assert_between(metrics["offset_rms_ns"].value, high=0.35)
    assert_between(metrics["offset_pull_width"].value, 0.65, 1.4)


def test_the_tuned_tracker_does_well_where_the_shipped_one_warns(events, tuned):
    fresh, truth = Generator(EH1, SEED, HIDDEN).events(600, 5000)
    with pytest.warns(recon.InputWarning, match="do not fit the shipped light model.*muonpool tune"):
        before = recon.reconstruct(fresh, EH1, events.offsets, tracker="likelihood", rpc="off")
    hall = recon.load_hall(tuned.hall, tuned.pmts)
    with warnings.catch_warnings(action="error"):
        after = recon.reconstruct(
            fresh, hall, recon.load_offsets(tuned.offsets, hall), tracker="likelihood", rpc="off", settings=tuned.config
        )
    ok = after["status"] == "ok"
    assert_between(found_share(before), high=0.45)
    assert_between(found_share(after), low=0.62)
    assert_between(np.nanmedian(miss_deg(after, truth)), high=2.3)
    assert_between(np.mean((miss_deg(after, truth) < after["direction_error_deg"])[ok]), 0.52, 0.95)


def test_the_tuned_model_has_seen_upward_muons(tuned):
    hall = recon.load_hall(tuned.hall, tuned.pmts)
    events, truth = Generator(EH1, SEED, HIDDEN.changed(muons={"upward_share": 1.0})).events(100)
    settings = tuned.config.changed(lms={"upward": True})
    tracks = recon.reconstruct(
        events, hall, recon.load_offsets(tuned.offsets, hall), tracker="likelihood", settings=settings
    )
    upward = tracks["theta_deg"] > 90
    assert_between(upward.mean(), low=0.32)
    assert_between(np.median(miss_deg(tracks, truth)[upward]), high=3)


def test_the_commands_run_on_a_twin_from_a_moved_folder(muonpool, tuned, tmp_path):
    shutil.copytree(tuned.folder, "my pool")
    pool = "--tuned", "my pool"
    (tmp_path / "stricter.toml").write_text("[likelihood]\nmax_direction_error_deg = 1\n")
    for command in [
        ["simulate", "--events", 400, "-o", "twin.parquet"],
        ["reconstruct", "twin.parquet", "--tracker", "likelihood", "-o", "tracks.parquet"],
        ["report", "twin.parquet", "tracks.parquet", "-o", "report"],
        ["display", "twin.parquet", "--event", 0, "--tracker", "likelihood", "-o", "event.png"],
    ]:
        outcome = muonpool(*command, *pool)
        assert (outcome.status, outcome.err) == (0, ""), outcome
    stricter = "--new-config", "stricter.toml", "--tracker", "likelihood", "--rpc", "off", "--events", 200
    outcome = muonpool("regress", *stricter, *pool)
    assert outcome.status == 1, outcome
    assert "max_direction_error_deg" in outcome.err
    twin = recon.EventFiles("twin.parquet")
    hits = pd.Series(next(twin.batches()).hit_pmt).value_counts()
    assert twin.hall == recon.load_hall("EH1", tuned.pmts)
    assert twin.metadata["settings"]["simulation"]["optics"] == tuned.config.simulation.optics.model_dump()
    assert 9 not in hits
    assert_between(hits[60] / hits.median(), low=1.5)
    np.testing.assert_allclose(twin.offsets.offset_ns, pd.read_csv(tuned.offsets)["offset_ns"])


def test_the_twin_passes_the_crosscheck_that_the_shipped_pool_fails(muonpool, events, tuned):
    assert muonpool("crosscheck", *events.paths, "--tuned", tuned.folder, "-o", "after").status == 0
    assert not validation.crosscheck_sample(events, "before", config=QUICK).passed


def test_calibrate_and_the_offset_study_take_the_folder(muonpool, events, tuned, tmp_path):
    outcome = muonpool("calibrate", *events.paths, "--tuned", tuned.folder, "-o", "offsets.csv")
    assert "pass 2 (global fit)" in outcome.out
    assert "10 unmeasured (dead, or not live)" in outcome.out
    assert "fit no track" not in outcome.out
    assert muonpool("offset-study", "--tuned", tuned.folder, "--events", 2000, "-o", "study").status == 0
    assert "realistic light in EH1" in (tmp_path / "study/metrics.json").read_text()


def test_events_that_no_pool_gives_fail_and_say_where(muonpool, events, tmp_path):
    table = pq.read_table(*events.paths).to_pandas()
    rng = np.random.default_rng(0)
    table["hit_tdc"] = [rng.permutation(times) for times in table["hit_tdc"]]
    table.filter(regex="^(event|hit|rpc)_").to_parquet("shuffled.parquet")
    (tmp_path / "quick.toml").write_text(QUICK.changed(global_fit={"max_passes": 8}).to_toml(only_set=True))
    outcome = muonpool("tune", "shuffled.parquet", "--hall", "EH1", "--config", "quick.toml", "-o", "pool")
    assert outcome.status == 1
    assert "FAILED: the toy does not match" in outcome.out
    assert "share of hits prompt" in outcome.out
    with pytest.warns(recon.InputWarning, match="did not match"):
        validation.load_tuned("pool")


def test_the_first_step_notices_a_change_unless_the_tables_have_it(tmp_path):
    changes = [{"event_id": 700, "pmts": list(range(19, 35)), "offset_ns": 12.5}]
    validation.simulate_file(
        tmp_path / "e.parquet", "EH1", 1400, seeded(1), settings=QUICK.simulation.changed(changes=changes)
    )
    files = recon.EventFiles(tmp_path / "e.parquet")
    first_step = next(iter(STEPS.values()))

    def after_first_step(start):
        data = read_data(files, start, 1400, recon.Workers())
        return with_warnings(first_step, Findings.at_start(files.hall, QUICK, None), data)[0]

    (warning,) = after_first_step("zero").warnings
    assert "PMT 19 to 34: the offset changes" in warning
    rows = [f"{pmt},0," for pmt in files.hall.pmts.pmt] + [f"{pmt},12.5,700" for pmt in range(19, 35)]
    (tmp_path / "periods.csv").write_text("\n".join(["pmt,offset_ns,first_event_id", *rows]))
    found = after_first_step(tmp_path / "periods.csv")
    assert found.warnings == []
    assert_between(np.std(centred(found.offsets.offset_ns - files.offsets.offset_ns, files.hall.pmts.detector)), high=1)


def test_too_few_events_say_how_many_are_needed(refused, events, tmp_path):
    pq.write_table(pq.read_table(*events.paths).slice(0, 300), "few.parquet")
    assert "give about 1,100 such events" in refused("tune", "few.parquet", "-o", "pool")
    assert not (tmp_path / "pool").exists()


def test_events_of_one_zone_each_are_refused(refused, events):
    table = pq.read_table(*events.paths).to_pandas()
    hits = table[["event_id", "hit_pmt", "hit_tdc", "hit_charge_pe"]].explode(["hit_pmt", "hit_tdc", "hit_charge_pe"])
    hits["event_id"] = 2 * hits["event_id"] + (hits["hit_pmt"] > 121)
    hits.rename(columns=lambda name: name.removeprefix("hit_")).to_csv("apart.csv", index=False)
    assert "both zones" in refused("tune", "apart.csv", "--hall", "EH1", "-o", "pool")


def test_an_rpc_that_is_not_where_the_light_says_fails_and_sets_no_scale():
    found = Findings.at_start(EH1, QUICK, None)
    misses = np.random.default_rng(0).rayleigh(size=1_000_000)
    assert with_error_scales(found, 1.2 * misses, misses).config.likelihood.error_scale_without_rpc == 1.27
    displaced = with_error_scales(found, 3 * misses, misses)
    assert ("RPC's origin" in displaced.failure, displaced.config) == (True, QUICK)


def test_the_ads_offsets_are_recovered_from_pool_tracks():
    made = Generator(EH1, SEED, validation.Config().for_light("realistic").simulation.changed(ad_light=True))
    table = made.hall.pmts
    data = Data(None, made.hall, made.events(1000).events, "zero", recon.Workers())
    start = Findings.at_start(made.hall, validation.Config(), ModelFile.read(MODEL_FILE).model(EH1))
    found = with_ad_offsets(start.with_channels(offset_ns=made.offset_ns * table.in_pool), data).measured_offsets
    error_ns = (found.offset_ns - made.offset_ns)[~table.in_pool]
    assert_between(np.sqrt(np.mean(error_ns**2)), high=0.3)
    assert_between(np.std(error_ns / found.error_ns[~table.in_pool]), 0.7, 1.4)


def test_mildly_hot_channels_do_not_raise_the_dark_rate():
    made = Generator(EH1, SEED, HIDDEN.changed(channels={"hot": [[pmt, 400.0] for pmt in range(1, 288, 10)]}))
    data = Data(None, made.hall, made.events(1600).events, "zero", recon.Workers())
    found = Findings.at_start(EH1, QUICK, None).with_channels(offset_ns=made.offset_ns)
    found = with_hot(found.with_status("swapped", np.isin(EH1.pmts.pmt, [20, 60, 90])), data)
    assert_between(found.config.simulation.electronics.dark_rate_khz, 14.5, 25.5)


def test_a_channel_that_the_user_took_out_stays_out(events):
    status = np.array(["masked", "flasher", "ok", "hot", *["ok"] * 284])
    table = replace(EH1.pmts, status=status, live=EH1.pmts.pmt > 4)
    hall = untuned_hall(events.with_pmts(table), len(events), recon.Offsets.zero(EH1))
    assert hall.pmts.live[:5].tolist() == [False, False, False, True, True]


def test_nothing_that_a_simulated_file_knows_reaches_the_tuning(events, tmp_path):
    table = pq.read_table(*events.paths)
    bare = table.select([name for name in table.column_names if not name.startswith("true_")])
    pq.write_table(bare.replace_schema_metadata(None), tmp_path / "bare.parquet")
    known = replace(EH1.pmts, response=np.linspace(0.5, 2, 288), live=EH1.pmts.pmt != 9)
    known = replace(known, status=np.where(known.live, "ok", "dead"))
    files = recon.EventFiles(tmp_path / "bare.parquet", hall="EH1").with_pmts(EH1.pmts), events.with_pmts(known)
    ours, theirs = (read_data(each, "zero", 1500, recon.Workers()) for each in files)
    assert ours.hall == theirs.hall == EH1
    assert len(ours.events) == 1500
    assert np.array_equal(ours.events.hit_time_ns, theirs.events.hit_time_ns)
    assert run._without_faults(QUICK.changed(simulation={"channels": FAULTS})).simulation == QUICK.simulation


def test_a_checkpoint_keeps_everything_and_serves_only_its_own_run(tuned, tmp_path):
    start = Findings.at_start(EH1, QUICK, ModelFile.read(tuned.folder / "light_model.npz").model(EH1))
    found = start.with_channels(offset_ns=np.arange(288) / 7).with_status("hot", EH1.pmts.pmt == 4)
    found = replace(found.with_constants({"decay_pe": 0.1}, time_walk={"decay_pe": 1 / 3}), tracking={"a": [1.0, 2.0]})
    path = tmp_path / "checkpoint.json"

    def load(key):
        return Checkpoint(path, key).load(
            lambda stored: (stored["steps_done"], start.restored(stored, path)), (0, start)
        )

    Checkpoint(path, "key").save({"steps_done": 4} | found.to_json())
    done, loaded = load("key")
    pd.testing.assert_frame_equal(loaded.channels, found.channels)
    assert (done, loaded.config, loaded.errors, loaded.tracking) == (4, found.config, found.errors, found.tracking)
    assert model_bytes(loaded.models) == model_bytes(found.models)
    with pytest.warns(recon.InputWarning, match="other events"):
        assert load("another")[0] == 0
    path.write_text(path.read_text()[:-100])
    with pytest.warns(recon.InputWarning, match="damaged"):
        assert load("key")[0] == 0
