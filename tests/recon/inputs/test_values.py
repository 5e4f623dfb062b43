"""Values that cannot be true, settings that match nothing, and runs that find nothing."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from recon.files.track_files import TrackFiles
from recon.tracks import REQUIRED_COLUMNS
from tests.helpers import EH1, SHARED, generator, needs_shared, true_offsets
from tests.recon.inputs.layouts import EPOCH_NS, HITS, RPC, one_rpc_hit
from tests.seeds import assert_between, seeded
from toymc import SimulationSettings
from validation.measure.event_summary import summarise_events
from validation.measure.metrics import measure
from validation.measure.outcomes import load_outcomes

pytestmark = pytest.mark.filterwarnings("error::recon.InputWarning")
TRUTH = ["true_x0_m", "true_y0_m", "true_theta_deg", "true_phi_deg"]


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found[REQUIRED_COLUMNS], expected[REQUIRED_COLUMNS])


def with_times(frame, factor=1.0):
    return frame.drop(columns="hit_tdc").assign(hit_time_ns=(1100 - frame["hit_tdc"]) * 1.5625 * factor)


@pytest.mark.parametrize("events", [1, 60])
@pytest.mark.parametrize(
    ("column", "code"),
    [
        *(("hit_charge_pe", code) for code in (65535, 65536, 9999, 9999.99, 1e5, -999, -1, 1e30)),
        *(("hit_tdc", code) for code in (-999, 9999, 65535, 0, 123456789)),
        *(("hit_time_ns", code) for code in (-999, 9999, 1e12)),
        *(("hit_pmt", code) for code in (-1, 65535)),
    ],
)
def test_a_hit_with_a_placeholder_is_left_out_and_counted(sample, column, code, events):
    frame = with_times(sample.frame) if column == "hit_time_ns" else sample.frame
    spoilt = frame["event_id"] < events
    without = {n: frame[n].mask(spoilt, frame[n].map(lambda values: values[1:])) for n in frame.filter(like="hit_")}
    marked = (
        frame[column].map(lambda values: np.r_[code, values[1:]]).where(spoilt, frame[column].map(lambda v: v * 1.0))
    )
    with pytest.warns(recon.InputWarning, match=rf"left out hits .*: {events} \(the first is .*, in event 0\)"):
        found = sample.tracks_of(frame.assign(**{column: marked}))
    assert_same(found, sample.tracks_of(frame.assign(**without)))


@pytest.mark.statistical
def test_a_time_of_zero_is_a_placeholder_unless_each_event_starts_there(sample):
    times = with_times(sample.frame)
    relative = times.assign(hit_time_ns=times["hit_time_ns"].map(lambda t: t - t.min()))
    assert_same(sample.tracks_of(relative), sample.tracks_of(times))
    spoilt = [np.r_[0, t[1:]] if row % 3 == 0 else t for row, t in enumerate(times["hit_time_ns"])]
    with pytest.warns(recon.InputWarning, match=r"time is a placeholder .*: 20 "):
        sample.tracks_of(times.assign(hit_time_ns=spoilt))


@pytest.mark.parametrize("factor", [1e20, 1e6, 1e-9])
def test_one_wild_event_of_two_does_not_refuse_the_other(sample, factor):
    times = with_times(sample.frame)
    two = times[times["hit_pmt"].map(len) > 50].head(2)
    sound, wild = two["hit_time_ns"]
    with pytest.warns(recon.InputWarning, match="cannot belong to one trigger"):
        found = sample.tracks_of(two.assign(hit_time_ns=[sound, wild * factor]))
    assert_same(found.head(1), sample.tracks_of(two).head(1))


@pytest.mark.statistical
def test_a_saturated_adc_is_told_by_its_spike(sample):
    clipped = sample.frame["hit_charge_pe"].map(lambda q: np.minimum(np.rint(50 * q), 4095))
    with pytest.warns(recon.InputWarning, match="overflow"):
        sample.tracks_of(sample.frame.assign(hit_charge_pe=clipped), scales={"hit_charge_pe": 0.02})


@pytest.mark.parametrize("none", [-999, 9999, 0, -1])
def test_a_placeholder_is_no_rpc_hit(sample, none):
    with pytest.warns(recon.InputWarning, match="RPC hits that are placeholders"):
        assert_same(sample.tracks_of(one_rpc_hit(sample.frame, none)), sample.tracks_of(sample.frame))


def test_an_rpc_hit_far_from_the_array_is_left_out(sample):
    frame = one_rpc_hit(sample.frame)
    first = frame["rpc_x_m"].first_valid_index()
    frame.loc[first, "rpc_y_m"] = 14.0
    with pytest.warns(recon.InputWarning, match="RPC hits far from the detector: 1 "):
        assert not sample.tracks_of(frame)["rpc_used"][first]


def scaled(names, factor):
    return lambda frame: frame.assign(**{name: frame[name] * factor for name in names})


@pytest.mark.parametrize(
    ("spoil", "unit", "cure"),
    [
        (scaled(RPC, 1000), "millimetres", dict.fromkeys(RPC, 0.001)),
        (scaled(RPC, 100), "centimetres", dict.fromkeys(RPC, 0.01)),
        (scaled(RPC[:2], 1000), "millimetres", dict.fromkeys(RPC[:2], 0.001)),
        (scaled(["hit_charge_pe"], -1), "negative", {"hit_charge_pe": -1}),
        (lambda frame: with_times(frame, 1e-3), "microseconds", {"hit_time_ns": 1000}),
        (lambda frame: with_times(frame, 1e-9), "like seconds", {"hit_time_ns": 1e9}),
        (lambda frame: with_times(frame, 1e3), "picoseconds", {"hit_time_ns": 0.001}),
    ],
)
def test_another_unit_is_refused_with_the_setting_that_cures_it(sample, spoil, unit, cure):
    with pytest.raises(recon.InputError, match=unit) as refusal:
        sample.tracks_of(spoil(sample.frame))
    assert f"put {', '.join(f'{k} = {v:.7g}' for k, v in cure.items())} under [input.scales]" in str(refusal.value)
    cured = sample.tracks_of(spoil(sample.frame), scales=cure)
    assert np.nanmedian(abs(cured["theta_deg"] - sample.tracks_of(sample.frame)["theta_deg"])) < 1e-3


def test_columns_that_no_scale_cures_are_refused(sample):
    times = with_times(sample.frame)
    for frame, cause in [
        (times.assign(hit_time_ns=times["hit_time_ns"] + float(EPOCH_NS)), "64-bit integers"),
        (times.assign(hit_time_ns=times["hit_time_ns"].map(lambda t: (t + 1e9).astype(np.float32))), "step by"),
        (times.assign(rpc_z_m=times["rpc_z_m"] + 10), "far from that detector in rpc_z_m"),
        (times.assign(hit_pmt=times["hit_pmt"] - 1), "may count from 0"),
    ]:
        with pytest.raises(recon.InputError, match=cause):
            sample.tracks_of(frame)


@pytest.mark.statistical
def test_a_few_late_events_in_another_unit_are_left_out_and_not_held_against_the_file(sample, tmp_path):
    times = with_times(sample.frame)
    suits = (times["rpc_x_m"].map(len) == 1) & (times["hit_pmt"].map(len) > 50)
    last = suits[::-1].idxmax()
    spoilt = scaled(RPC, 100)(scaled(["hit_time_ns"], 1e-3)(times[last : last + 1]))
    pd.concat([times[:last], spoilt]).to_parquet(tmp_path / "late.parquet", row_group_size=last)
    with pytest.warns(recon.InputWarning, match=r"cannot belong to one trigger|RPC hits far") as said:
        assert sample.tracks(tmp_path / "late.parquet")["status"].iloc[-1] == "no_hits"
    assert len(said) == 2


@pytest.mark.parametrize("code", [0, 2**64 - 1])
def test_a_placeholder_among_times_since_the_epoch(sample, code):
    times = [(EPOCH_NS + 2000 - tdc.astype(np.int64)).astype(np.uint64) for tdc in sample.frame["hit_tdc"]]
    times[3][0] = code
    with pytest.warns(recon.InputWarning, match=r"time is a placeholder .*: 1 .*event 3"):
        sample.tracks_of(sample.frame.drop(columns="hit_tdc").assign(hit_time_ns=times))


def test_an_rpc_that_is_not_used_is_not_refused(sample):
    assert_same(sample.tracks_of(scaled(RPC, 1000)(sample.frame), rpc="off"), sample.tracks_of(sample.frame, rpc="off"))


@pytest.mark.statistical
def test_zones_may_have_clocks_far_apart(sample):
    times = with_times(sample.frame)
    apart = [event.hit_time_ns + 1e7 * (event.hit_pmt > 121) for event in times.itertuples()]
    found, expected = (sample.tracks_of(frame)["theta_deg"] for frame in (times.assign(hit_time_ns=apart), times))
    # The large times are rounded, which can change where a fit stops.
    assert_between(np.count_nonzero(~np.isclose(found, expected, atol=1e-3, equal_nan=True)), high=4)


def test_events_in_memory_are_checked_too():
    made = generator(light="realistic")
    events, _ = made.events(30)

    def tracks(**changes):
        return recon.reconstruct(replace(events, **changes), EH1, true_offsets(made))

    with pytest.raises(recon.InputError, match=r"microseconds.*multiply by 1000"):
        tracks(hit_time_ns=events.hit_time_ns / 1000)
    with pytest.warns(recon.InputWarning, match="RPC hits that are placeholders: 30 "):
        found = tracks(rpc=type(events.rpc).from_lists([[-999] * 3] * 30))
    assert_same(found, tracks(rpc=events.rpc.none(30)))


@pytest.mark.statistical
def test_what_a_dead_pmt_reads_does_not_matter():
    made = generator(light="realistic")
    events, _ = made.events(30)
    hall = EH1.with_pmts(replace(EH1.pmts, live=EH1.pmts.pmt != 40))
    spoilt = replace(events, hit_time_ns=np.where(events.hit_pmt == 40, np.nan, events.hit_time_ns))
    assert_same(*(recon.reconstruct(batch, hall, true_offsets(made)) for batch in (spoilt, events)))
    with pytest.warns(recon.InputWarning, match=r"\(invalid_hit\).*not live"):
        recon.reconstruct(spoilt, EH1, true_offsets(made))


def test_tracks_of_the_first_release_on_entries_that_are_no_hits_still_open(sample, tmp_path, monkeypatch):
    frame = sample.frame.assign(hit_charge_pe=sample.frame["hit_charge_pe"].map(lambda q: np.r_[0, q[1:]]))
    frame.to_parquet(tmp_path / "events.parquet")
    events = sample.open(tmp_path / "events.parquet")
    with monkeypatch.context() as unchecked:
        unchecked.setattr(recon.EventFiles, "batches", recon.EventFiles.as_stored)
        recon.reconstruct_files(events, tmp_path / "tracks.parquet")
    assert validation.report(events, tmp_path / "tracks.parquet", tmp_path / "out").passed


@pytest.fixture
def judged(sample, tmp_path):
    """The metrics of some tracks on some events."""

    def metrics(events, tracks, **settings):
        events.to_parquet(tmp_path / "events.parquet")
        tracks.to_parquet(tmp_path / "tracks.parquet")
        files = sample.open(tmp_path / "events.parquet", **settings)
        return measure(
            load_outcomes(summarise_events(files), TrackFiles(tmp_path / "tracks.parquet", files.settings)).table
        )

    return metrics


@pytest.mark.parametrize(
    "values", [[-999] * 4, [-99] * 4, [-1000, -1000, 0, 0], [0] * 4, [1, 1, 200, 0], [9999, 1, 20, 0], [500, 0, 10, 0]]
)
def test_a_true_track_that_cannot_be_counts_as_none(sample, judged, values):
    events = sample.with_truth.copy()
    events.loc[:4, TRUTH] = values
    with pytest.warns(recon.InputWarning, match="left out true tracks .*: 5 "):
        bias = judged(events, sample.true_tracks())["theta_bias_deg"]
    assert (bias.value, bias.entries) == (pytest.approx(1), 55)


@pytest.mark.parametrize("prefix", ["true_", ""])
@pytest.mark.parametrize(
    ("names", "factor", "unit"),
    [
        (["theta_deg", "phi_deg"], np.pi / 180, "radians"),
        (["phi_deg"], np.pi / 180, "radians"),
        (["theta_deg"], np.pi / 180, "radians"),
        (["x0_m"], 100, "centimetres"),
        (["x0_m", "y0_m"], 100, "centimetres"),
        (["x0_m", "y0_m"], 1000, "millimetres"),
    ],
)
def test_truth_or_tracks_in_another_unit(sample, judged, prefix, names, factor, unit):
    names = [prefix + name for name in names]
    sides = [sample.with_truth, sample.true_tracks()]
    sides[not prefix] = scaled(names, factor)(sides[not prefix])
    with pytest.raises(recon.InputError, match=rf"like {unit}; put {names[0]} = {1 / factor:.7g}"):
        judged(*sides)
    assert judged(*sides, scales=dict.fromkeys(names, 1 / factor))["direction_mean_deg"].value == pytest.approx(1)


@pytest.mark.parametrize(("column", "value"), [("x0_m", -9999), ("phi_deg", 999), ("theta_deg", 270), ("phi_deg", 1e4)])
def test_an_ok_row_that_cannot_be_is_refused_by_name(sample, judged, column, value):
    tracks = sample.true_tracks()
    tracks.loc[17, column] = value
    with pytest.raises(recon.InputError, match=f"row of event 17 has status ok but .*{column} = {value:g}"):
        judged(sample.with_truth, tracks)
    tracks.loc[17, "status"] = "failed"
    assert judged(sample.with_truth, tracks)["efficiency"].value == pytest.approx(59 / 60)


def test_statuses_and_other_numbers_of_foreign_tracks(sample, judged):
    tracks = sample.true_tracks().assign(status=["OK", "Ok ", "ok"] * 20, chi2_per_dof=[1.0, 1.0, -999.0] * 20)
    with pytest.warns(recon.InputWarning, match="placeholders in chi2_per_dof: 20 "):
        metrics = judged(sample.with_truth, tracks)
    assert (metrics["efficiency"].value, metrics["chi2_mean"].value) == (1, 1)
    with pytest.warns(recon.InputWarning, match="no status is ok.*good"):
        judged(sample.with_truth, sample.true_tracks().assign(status="good"))


@pytest.mark.parametrize(
    ("settings", "guess"),
    [
        ({"scales": {"true_theta": 57.3}}, "true_theta_deg"),
        ({"scales": {"rpc_x": 0.001}}, "rpc_x_m"),
        ({"scales": {"hit_time_ns": 1000}}, "hit_"),
        ({"scales": {"adc": 0.1}, "columns": {"hit_charge_pe": "adc"}}, "hit_charge_pe"),
        ({"columns": {"hit_pnt": "hit_pmt"}}, "hit_pmt"),
        ({"columns": {"true_thetadeg": "true_theta_deg"}}, "true_theta_deg"),
        ({"columns": {"rpc_x_m": "rpc_xm"}}, "rpc_x_m"),
    ],
)
def test_a_key_that_matches_nothing_is_refused_with_the_nearest_name(sample, judged, settings, guess):
    with pytest.raises(recon.InputError, match=f"is it {guess}"):
        judged(sample.with_truth, sample.true_tracks(), **settings)


def test_so_is_one_for_a_text_file(sample, tmp_path):
    sample.frame[["event_id", *HITS]].explode(HITS).assign(rpcX=1).to_csv(tmp_path / "hits.csv")
    with pytest.raises(recon.InputError, match=r"no column rpcz, .* is it rpcx"):
        sample.open(tmp_path / "hits.csv", columns={"rpc_x_m": "rpcz"})


def test_normals_that_point_into_the_wall(tmp_path):
    table = EH1.with_ad_pmts().pmts.to_frame()

    def hall(rows):
        turned = table.copy()
        turned.loc[rows, ["nx", "ny", "nz"]] *= -1
        turned.to_csv(tmp_path / "pmts.csv")
        return recon.load_hall("EH1", tmp_path / "pmts.csv")

    for rows in (table.index, table["detector"] == "OWS", table["wall"] == 9, table["detector"] == "AD1"):
        with pytest.raises(recon.InputError, match=r"normals nx, ny, nz .* point into the wall"):
            hall(rows)
    with pytest.warns(recon.InputWarning, match="PMT 8 point into the wall"):
        assert np.flatnonzero(~hall([7]).pmts.live).tolist() == [7]


@pytest.mark.parametrize("name", ["alive", "Is Live", "lvie", "lives", "dead", "enabled"])
def test_a_column_that_may_mean_live_is_pointed_out(tmp_path, name):
    table = EH1.pmts.to_frame().assign(level=1, cable="a")
    table.to_csv(tmp_path / "right.csv")
    table.drop(columns="live").to_csv(tmp_path / "none.csv")
    table.rename(columns={"live": name}).to_csv(tmp_path / "slip.csv")
    assert recon.load_hall("EH1", tmp_path / "right.csv") == recon.load_hall("EH1", tmp_path / "none.csv")
    with pytest.warns(recon.InputWarning, match="is not read, and all PMTs count as live"):
        recon.load_hall("EH1", tmp_path / "slip.csv")


def test_offsets_with_a_placeholder_or_in_another_unit(sample, tmp_path):
    offsets = pd.read_csv(sample.offsets)
    offsets.assign(offset_ns=offsets["offset_ns"].mask(offsets["pmt"] == 3, -999)).to_csv(tmp_path / "o.csv")
    with pytest.warns(recon.InputWarning, match="PMT 3 has a placeholder"):
        assert np.isnan(recon.load_offsets(tmp_path / "o.csv", EH1).offset_ns).sum() == 1
    for factor, unit in [(1e3, "picoseconds"), (1e-9, "like seconds")]:
        scaled(["offset_ns"], factor)(offsets).to_csv(tmp_path / "o.csv")
        with pytest.raises(recon.InputError, match=unit):
            recon.load_offsets(tmp_path / "o.csv", EH1)


def test_choices_match_in_any_letter_case(muonpool):
    assert muonpool("simulate", "--hall", "eh1", "--light", "Realistic", "--events", 30, "-o", "e.parquet").status == 0
    tracks = []
    for words in (["LMS", "Require", "IWS", "ZERO"], ["lms", "require", "iws", "zero"]):
        options = [
            part for pair in zip(["--tracker", "--rpc", "--zones", "--offsets"], words, strict=True) for part in pair
        ]
        assert muonpool("reconstruct", "e.parquet", *options, "-o", "t.parquet").status == 0
        tracks.append((TrackFiles("t.parquet").metadata, pd.read_parquet("t.parquet")["status"].tolist()))
    assert tracks[0] == tracks[1]
    assert "pass 1" in muonpool("calibrate", "e.parquet", "--method", "Global", "--max-passes", 1, "-o", "o.csv").out


@pytest.mark.statistical
def test_a_run_that_finds_next_to_nothing_says_why(muonpool, tmp_path):
    muonpool("simulate", "--events", 200, "--seed", seeded(1), "-o", "direct.parquet")
    command = "reconstruct", "direct.parquet", "-o", "tracks.parquet"
    assert "direct light alone" in (hint := muonpool(*command).err) and "min_total_charge_pe = 60 under [lms]" in hint
    assert "--light realistic" in muonpool(*command, "--tracker", "likelihood").err
    (tmp_path / "cure.toml").write_text("[lms]\nmin_total_charge_pe = 60\n")
    assert muonpool(*command, "--config", "cure.toml").err == ""
    muonpool("simulate", "--events", 0, "-o", "direct.parquet")
    assert "holds no events" in muonpool(*command).err


ODD_TOYS = [
    {"muons": {"direction_deg": (2, 3)}},
    {"muons": {"direction_deg": (89.9, 0), "bundle_size": 3, "bundle_separation_m": (0, 200)}},
    {"muons": {"upward_share": 0.5}, "rpc": {"resolution_m": 20}},
    {"light": "realistic", "ad_light": True, "optics": {"light_yield_scale": 10}, "rpc": {"stray_share": 1}},
    {"electronics": {"time_resolution_scale": 0, "walk_at_2_pe_ns": 0, "emi_delay_ns": 0, "offset_scatter_ns": 0}},
    {"electronics": {"first_light_ns": 3280, "first_light_spread_ns": 1e5, "threshold_pe": 0, "charge_smearing": 2}},
    {"electronics": {"first_light_ns": 0, "first_light_spread_ns": 0, "round_to_tdc": False, "jitter_ns": 3e4}},
    {"electronics": {"offset_scatter_ns": 1e5}, "optics": {"light_yield_scale": 0.1}},
]


@pytest.mark.statistical
@pytest.mark.parametrize("settings", ODD_TOYS)
def test_the_toys_files_stay_quiet(tmp_path, settings):
    odd = SimulationSettings().changed(**settings)
    validation.simulate_file(tmp_path / "toy.parquet", "EH1", 300, seeded(1), settings=odd)
    with warnings.catch_warnings(action="error"):
        assert summarise_events(recon.EventFiles(tmp_path / "toy.parquet")).table["true_x0_m"].count() == 300


@needs_shared
@pytest.mark.parametrize("name", ["eh1", "eh3", "dark", "worn"])
def test_the_geant4_samples_stay_quiet(name):
    hall, table = ("EH3", "far") if name == "eh3" else ("EH1", "near")
    events = recon.EventFiles(SHARED / f"samples/{name}.parquet", hall=hall, pmts=SHARED / f"halls/{table}_pmts.csv")
    with warnings.catch_warnings(action="error"):
        assert summarise_events(events).table["true_x0_m"].count() == len(events)
        recon.load_offsets(SHARED / f"samples/{name}_offsets.csv", events.hall)
    assert sum(len(batch.hit_pmt) for batch in events.batches()) == sum(len(b.hit_pmt) for b in events.as_stored())
