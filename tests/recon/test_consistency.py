"""Events that contradict their constants get the warning that names the cause, and sound ones get none."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy.spatial.transform import Rotation

import recon
import validation
from recon.base.arrays import owners_of, starts_of
from recon.base.tallies import hand_in, one_run
from recon.consistency import repeats
from recon.events import Event, EventBatch, Points, joined
from tests import tanks
from tests.helpers import EH1, SHARED, generator, needs_shared, true_offsets, with_warnings
from tests.seeds import seeded

RPC, ZONES, TIMES, MUONS, REPEATS, CHARGE = PHRASES = (
    "the RPC does not agree with the pool",
    "the zones do not see the same muon",
    "the times do not fit the offsets",
    "do not look like muons",
    "repeat an earlier one",
    "repeated hits on a PMT",
)
TURN = Rotation.from_euler("z", 30, degrees=True).as_matrix()
QUICK_LIGHT = {"light": "realistic", "optics": {"traced_photons": 200_000}}


def phrases_in(texts):
    return {phrase for phrase in PHRASES for text in texts if phrase in text}


def warnings_on(events, hall, offsets, **options):
    return with_warnings(recon.reconstruct, events, hall, offsets, **options)[1]


@pytest.fixture(scope="module")
def made():
    return generator(light="realistic")


@pytest.fixture(scope="module")
def events(made):
    return made.events(500).events


def with_rpc(events, change):
    return replace(events, rpc=Points(events.rpc.start, change(events.rpc.xyz_m)))


def slipped_rpc(events):
    return replace(events, rpc=events.rpc.take(np.roll(np.arange(len(events)), -1)))


def with_rpc_in(events, is_kept):
    counts = events.rpc.counts
    return replace(events, rpc=Points(starts_of(counts * is_kept), events.rpc.xyz_m[np.repeat(is_kept, counts)]))


def slipped_outer_zone(events):
    def hits(event, zone):
        mine = EH1.pmts.detector[EH1.pmts.rows(event.hit_pmt)] == zone
        return [values[mine] for values in event[1:4]]

    pairs = zip(events, [*list(events)[1:], events[0]], strict=True)
    mixed = [
        Event(a.event_id, *map(np.concatenate, zip(hits(a, 0), hits(b, 1), strict=True)), a.rpc_m) for a, b in pairs
    ]
    return EventBatch.from_events(mixed)


def split_hits(events):
    """Give every hit a second one, 20 ns later and with half of its charge."""
    twice = events.with_hits(2 * events.hit_start, np.repeat(np.arange(len(events.hit_pmt)), 2))
    is_second = np.arange(len(twice.hit_pmt)) % 2
    return replace(
        twice, hit_time_ns=twice.hit_time_ns + 20 * is_second, hit_charge_pe=twice.hit_charge_pe / (1 + is_second)
    )


def flashes(points_m, offsets, lit_share=1.0):
    rng = np.random.default_rng(seeded(2))
    rows = np.flatnonzero(EH1.pmts.detector == 0)
    rows = np.sort(rng.choice(rows, int(lit_share * len(rows)), replace=False))
    distance_m = np.linalg.norm(EH1.pmts.position_m[rows] - points_m[:, None], axis=2)
    charge_pe = 30.0 + rng.poisson(400 / distance_m**2)
    time_ns = 160 + 4.6 * distance_m + offsets.offset_ns[rows] + rng.normal(0, 1.5, distance_m.shape)
    return EventBatch.from_events(
        [Event(i, EH1.pmts.pmt[rows], *each) for i, each in enumerate(zip(time_ns, charge_pe, strict=True))]
    )


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (slipped_rpc, RPC),
        (lambda events: with_rpc(events, lambda xyz: xyz * (-1, 1, 1)), RPC),
        (lambda events: with_rpc(events, lambda xyz: xyz * (1, -1, 1)), RPC),
        (lambda events: with_rpc(events, lambda xyz: xyz[:, [1, 0, 2]]), RPC),
        (lambda events: with_rpc(events, lambda xyz: xyz + np.array([3, 0, 0])), RPC),
        (lambda events: with_rpc(events, lambda xyz: xyz @ TURN), RPC),
        (lambda events: with_rpc(events, lambda xyz: xyz * (0.5, 0.5, 1)), RPC),
        (lambda events: with_rpc(events, lambda xyz: xyz * (0.3, 1, 1)), RPC),
        (lambda events: with_rpc(events, lambda xyz: xyz * (1, 0, 1)), RPC),
        (slipped_outer_zone, ZONES),
        (lambda events: joined([events, replace(events, event_id=events.event_id + 500)]), REPEATS),
        (split_hits, CHARGE),
    ],
    ids=[
        "rpc slips",
        "x mirrored",
        "y mirrored",
        "x for y",
        "other origin",
        "turned",
        "other unit",
        "other unit in x",
        "y unfilled",
        "outer zone slips",
        "events repeat",
        "hits split",
    ],
)
def test_a_fault_gets_its_own_warning_and_no_other(made, events, spoil, phrase):
    assert phrases_in(warnings_on(spoil(events), EH1, true_offsets(made))) == {phrase}


@pytest.mark.statistical
@pytest.mark.parametrize("factor", [-1, 0, 2])
@pytest.mark.parametrize("tracker", ["charge", "likelihood"])
def test_wrong_offsets_are_noticed_with_any_tracker(made, events, factor, tracker):
    wrong = recon.Offsets(EH1.pmts.pmt, factor * made.offset_ns)
    assert phrases_in(warnings_on(events.take(np.arange(200)), EH1, wrong, tracker=tracker)) == {TIMES}


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("spread_m", "lit_share"), [(0, 1), (1, 1), (1, 0.45)], ids=["at one place", "at many places", "with few hits"]
)
def test_flashes_do_not_look_like_muons(made, spread_m, lit_share):
    points_m = (0, 0, -1.5) + spread_m * np.random.default_rng(seeded(1)).uniform(-1, 1, (200, 3)) * (5, 2.5, 0.5)
    events = flashes(points_m, true_offsets(made), lit_share)
    assert phrases_in(warnings_on(events, EH1, true_offsets(made))) == {MUONS}


@pytest.fixture(scope="module")
def many(made):
    return made.events(6000)


@pytest.mark.statistical
def test_a_sparse_rpc_is_judged_in_all_the_samples_together(made, many):
    sparse = with_rpc_in(many.events, many.events.event_id % 4 == 0)
    assert not phrases_in(warnings_on(sparse, EH1, true_offsets(made)))
    (text,) = warnings_on(slipped_rpc(sparse), EH1, true_offsets(made))
    assert text.startswith(f"events: {RPC}")


@pytest.mark.statistical
def test_muons_that_were_selected_for_their_place_do_not_blame_the_rpc(made, many):
    is_central = np.hypot(many.truth["true_x0_m"], many.truth["true_y0_m"]) < 2.5
    assert not phrases_in(warnings_on(many.events.take(np.flatnonzero(is_central)), EH1, true_offsets(made)))


@pytest.mark.statistical
def test_with_the_rpc_off_nothing_is_said_of_it(made, events):
    assert not phrases_in(warnings_on(slipped_rpc(events), EH1, true_offsets(made), rpc="off"))


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("hall", "settings"),
    [
        (EH1, {"light": "realistic"}),
        (EH1, {}),
        (EH1, {"muons": {"upward_share": 1.0}}),
        (EH1, {"muons": {"bundle_size": 3}}),
        (EH1, {"muons": {"direction_deg": (0, 0)}}),
        (EH1, {"light": "realistic", "muons": {"direction_deg": (80, 20)}}),
        (recon.load_hall("EH3"), {"ad_light": True}),
        (tanks.hall_from(tanks.SILO), {}),
        (tanks.hall_from(tanks.QUARRY), QUICK_LIGHT),
    ],
    ids=["realistic", "direct", "upward", "bundles", "vertical", "nearly level", "EH3 with ADs", "silo", "quarry"],
)
def test_sound_toy_events_get_no_warning(hall, settings):
    sound = generator(hall, **settings)
    assert not phrases_in(warnings_on(sound.events(500).events, sound.hall, true_offsets(sound)))


@pytest.mark.statistical
@pytest.mark.parametrize(("first", "end", "sampled"), [(2000, 3000, 2700), (500, 2500, 900)], ids=["end", "middle"])
def test_a_fault_in_a_part_of_a_file_is_placed(tmp_path, first, end, sampled):
    changes = [{"event_id": first, "rpc_slips": True}, {"event_id": end, "rpc_slips": False}]
    settings = validation.Config().simulation.changed(changes=changes)
    validation.simulate_file(tmp_path / "e.parquet", "EH1", 3000, seeded(1), settings=settings)
    _, texts = with_warnings(recon.reconstruct_files, recon.EventFiles(tmp_path / "e.parquet"), tmp_path / "t.parquet")
    (text,) = [text for text in texts if RPC in text]
    assert f"from {sampled} on, but not everywhere" in text


def distinct_events(numbers):
    """Events of five hits, which are equal where their numbers are."""
    start = starts_of(np.full(len(numbers), 5))
    none = Points.none(len(numbers))
    times = numbers[owners_of(start)] * 1.0
    return EventBatch(
        np.arange(len(numbers)), start, np.tile(np.arange(5), len(numbers)), times, times * 0 + 1, none, none
    )


@pytest.mark.parametrize("chunks", [1, 7, 60])
def test_the_repeats_of_a_long_run_are_estimated_alike_however_it_is_divided(monkeypatch, chunks):
    monkeypatch.setattr(repeats, "_KEPT_HASHES", 2000)

    def tally():
        with one_run():
            for numbers in np.array_split(np.arange(30_000) % 20_000, chunks):
                hand_in(repeats.RepeatedEvents.of("run", distinct_events(numbers)))

    (text,) = with_warnings(tally)[1]
    estimate = int(text.split("about ")[1].split()[0].replace(",", ""))
    assert estimate == pytest.approx(10_000, rel=0.1)
    assert {text} == with_warnings(
        repeats.RepeatedEvents.of("run", distinct_events(np.arange(30_000) % 20_000)).conclude
    )[1]


RUNS, NEAR_PMTS, EH1_OFFSETS = SHARED / "runs", SHARED / "halls/near_pmts.csv", SHARED / "samples/eh1_offsets.csv"


def shared_run(name, pmts=NEAR_PMTS, offsets=EH1_OFFSETS):
    return RUNS / f"{name}.parquet", "--hall", "EH1", "--pmts", pmts, *(("--offsets", offsets) if offsets else ())


@needs_shared
@pytest.mark.parametrize("tracker", ["lms", "likelihood"])
@pytest.mark.parametrize(
    ("arguments", "phrases", "cause"),
    [
        (shared_run("good"), set(), ""),
        (shared_run("rpc_slip"), {RPC}, "belong to other events"),
        (shared_run("rpc_mirror"), {RPC}, "y is mirrored"),
        (shared_run("good", pmts=RUNS / "pmts_mirror.csv"), {RPC}, "the PMT table's frame"),
        (shared_run("ows_slip"), {ZONES}, "belong to other events"),
        (shared_run("good", offsets=RUNS / "offsets_negated.csv"), {TIMES}, "the other sign"),
        (shared_run("corrected_twice"), {TIMES}, "taken out of the times already"),
        (shared_run("flashes"), {MUONS}, "calibration light"),
        (shared_run("repeated"), {REPEATS}, "200 of 300 events"),
    ],
    ids=["good", "rpc_slip", "rpc_mirror", "pmts_mirror", "ows_slip", "negated", "twice", "flashes", "repeated"],
)
def test_the_shared_mismatches(muonpool, arguments, phrases, cause, tracker):
    status, _, err = muonpool("reconstruct", *arguments, "--tracker", tracker, "-o", "tracks.parquet")
    assert (status, phrases_in([err])) == (0, phrases)
    assert cause in err


@needs_shared
@pytest.mark.parametrize(
    ("name", "phrase"), [("repeated", REPEATS), ("rpc_slip", RPC), ("ows_slip", ZONES), ("flashes", MUONS)]
)
def test_calibrate_notices_them_too(muonpool, name, phrase):
    assert phrase in muonpool("calibrate", *shared_run(name, offsets=None), "-o", "offsets.csv").err


@needs_shared
def test_a_weight_is_said_to_be_unused(muonpool, succeeds):
    succeeds("reconstruct", *shared_run("good"), "-o", "tracks.parquet")
    assert (
        "the column weight is not used" in muonpool("report", *shared_run("weighted"), "tracks.parquet", "-o", "r").err
    )


def test_a_weight_in_a_table_of_hits_is_too(events_file, tmp_path):
    rows = pq.read_table(events_file, columns=["event_id", "hit_pmt", "hit_tdc", "hit_charge_pe"]).to_pandas()[:20]
    hits = pd.DataFrame(rows).explode(["hit_pmt", "hit_tdc", "hit_charge_pe"]).assign(Weight=2.0)
    hits.to_csv(tmp_path / "hits.csv", index=False)
    (text,) = with_warnings(recon.EventFiles, tmp_path / "hits.csv")[1]
    assert "weight is not used" in text


@needs_shared
@pytest.mark.parametrize("name", ["eh1", "eh3", "dark", "worn", "bright", "tank"])
def test_the_geant4_samples_get_no_warning(muonpool, name):
    folder = SHARED / ("pools" if name == "tank" else "samples")
    pmts = SHARED / "halls" / ("far_pmts.csv" if name == "eh3" else "near_pmts.csv")
    hall = (
        ["--hall", folder / "tank.toml"]
        if name == "tank"
        else ["--hall", "EH3" if name == "eh3" else "EH1", "--pmts", pmts]
    )
    events = folder / f"{name}.parquet"
    err = muonpool("reconstruct", events, *hall, "--offsets", folder / f"{name}_offsets.csv", "-o", "t.parquet").err
    err += muonpool("calibrate", events, *hall, "-o", "offsets.csv").err
    assert "warning" not in err


@needs_shared
def test_a_cable_that_was_always_swapped_is_no_change():
    """With the dead channels masked, as in ``tune``, the first hits of PMT 106 happen to be in time."""
    files = recon.EventFiles(SHARED / "samples/bright.parquet", hall="EH1", pmts=SHARED / "halls/near_pmts.csv")
    is_live = pd.read_csv(SHARED / "samples/bright_channels.csv")["fault"].to_numpy() != "dead"
    assert recon.calibrate(files.with_pmts(replace(files.hall.pmts, live=is_live))).warnings == []


@needs_shared
def test_a_small_rpc_high_above_a_tank_is_not_blamed(muonpool, succeeds):
    shutil.copy(SHARED / "pools/tank_pmts.csv", ".")
    rpc = "\n[rpc]\nz_m = 6.0\nhalf_size_m = [2.0, 2.0]\n"
    Path("tank.toml").write_text((SHARED / "pools/tank.toml").read_text() + rpc)
    succeeds("simulate", "--hall", "tank.toml", "--light", "realistic", "--events", 5000, "-o", "events.parquet")
    assert RPC not in muonpool("reconstruct", "events.parquet", "-o", "tracks.parquet").err
