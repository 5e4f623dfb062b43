"""Faults that ruin or lose a few tracks or offsets: the exact test, pooling, further events, and the page."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import recon
import validation
from tests.browser import layout_faults
from tests.helpers import EH1, true_tracks
from validation.comparison.follow_up import MOST_FACTOR, two_stage_verdict
from validation.comparison.records import offsets_record
from validation.comparison.scenarios import compare_offsets, compare_outcomes
from validation.comparison.verdict import verdict_of
from validation.measure.outcomes import join
from validation.suite.packing import pack, unpack

SETTINGS = validation.CompareSettings()
pytestmark = pytest.mark.statistical


@pytest.fixture(scope="module")
def good(events):
    """Every track is one degree off, so junk begins at five."""
    tracks = true_tracks(events).assign(event_id=events["event_id"], status="ok")
    return tracks.assign(theta_deg=tracks["theta_deg"] + 1, y0_m=tracks["y0_m"] + 0.05)


@pytest.fixture(scope="module")
def steep(events):
    return events.index[events["true_theta_deg"].between(20, 40)]


def changed(tracks, rows, **shifts):
    return tracks.assign(**{name: tracks[name] + shift * tracks.index.isin(rows) for name, shift in shifts.items()})


def ruined(tracks, rows):
    return changed(tracks, rows, theta_deg=30)


def lost(tracks, rows):
    return tracks.assign(status=np.where(tracks.index.isin(rows), "lost", "ok"))


@pytest.fixture
def compared(events, good):
    def compare(new, scenario="one", sample="EH1", base=good):
        return replace(
            compare_outcomes(scenario, join(events, base, EH1), join(events, new, EH1)), part="lms", sample=sample
        )

    return compare


def change_of(verdict, metric, scenario="one"):
    (change,) = (change for change in verdict.changes if change.key == (scenario, metric))
    return change


@pytest.mark.parametrize("shifts", [{"theta_deg": 30}, {"x0_m": 6}], ids=str)
def test_an_excess_of_ruined_tracks_fails_by_the_exact_test_with_no_tolerance(compared, good, steep, shifts):
    comparison = compared(changed(good, steep[:25], **shifts), base=changed(good, steep[25:27], **shifts))
    verdict = verdict_of([comparison], SETTINGS.changed(tail_tolerance=1, resolution_tolerance=100))
    ruin = change_of(verdict, "ruined_tracks")
    assert (ruin.new, ruin.base, ruin.fails) == (25, 2, True)
    assert ruin.p_value == pytest.approx(stats.binomtest(2, 27).pvalue)
    assert "25 tracks ruined and 2 mended" in verdict.sentence


def test_tracks_that_only_cross_the_limit_are_not_ruined(compared, good, steep):
    for shifts in ({"theta_deg": 5.5}, {"x0_m": 2.5}):
        assert (
            change_of(verdict_of([compared(changed(good, steep[:50], **shifts))], SETTINGS), "ruined_tracks").new == 0
        )


def test_the_reference_shows_ruin_in_position_and_an_older_one_treats_both_sides_alike(events, good, steep):
    base, new = (unpack(pack(join(events, changed(good, rows, x0_m=6), EH1))) for rows in (steep[:5], steep[5:25]))
    base = base.assign(true_x0_m=events["true_x0_m"])
    for stored, counts in ((base, (20, 5)), (base.drop(columns="is_far_astray"), (0, 0))):
        discordant = compare_outcomes("", stored, new).discordant
        assert (len(discordant.ruined), len(discordant.mended)) == counts


def test_scenarios_are_pooled_and_each_event_counts_once(compared, good, steep):
    def pooled(samples):
        comparisons = [compared(ruined(good, steep[:4]), f"number {i}", sample) for i, sample in enumerate(samples)]
        return change_of(verdict_of(comparisons, SETTINGS), "ruined_tracks", "lms, all scenarios")

    assert (pooled("aaaa").new, pooled("aaaa").fails) == (4, False)
    assert (pooled("abcd").new, pooled("abcd").fails) == (16, True)


def test_a_muon_counts_once_though_another_trigger_gives_it_another_row(compared, events, good, steep):
    sides = (join(events, tracks, EH1)[1:].reset_index(drop=True) for tracks in (good, ruined(good, steep[1:5])))
    shifted = replace(compare_outcomes("other", *sides), part="lms", sample="EH1")
    verdict = verdict_of([compared(ruined(good, steep[1:5])), shifted], SETTINGS)
    assert change_of(verdict, "ruined_tracks", "lms, all scenarios").new == 4


def test_lost_tracks_are_pooled_too(compared, good, steep):
    comparisons = [compared(lost(good, steep[:8]), sample, sample) for sample in "abc"]
    verdict = verdict_of(comparisons, SETTINGS.changed(efficiency_tolerance=0.002))
    assert [change.key for change in verdict.changes if change.fails] == [("lms, all scenarios", "good_tracks")]


def test_metrics_that_did_not_move_do_not_weaken_the_test(compared, good, steep):
    unmoved = [replace(compared(good, f"number {i}"), part=f"tracker {i}") for i in range(20)]
    assert not verdict_of([compared(ruined(good, steep[:14])), *unmoved], SETTINGS).passed


@pytest.mark.parametrize(("again", "word"), [(40, "worse"), (0, "unchanged"), (3, "inconclusive")])
def test_what_may_be_worse_is_settled_on_further_events(compared, good, steep, again, word):
    asked = {}

    def compare_further(counts):
        asked.update(counts)
        return [compared(ruined(good, steep[:again]))]

    comparisons = [compared(ruined(good, steep[:6])), compared(good, "unmoved")]
    verdict = two_stage_verdict(comparisons, {"one": 100, "unmoved": 50}, compare_further, SETTINGS)
    assert (verdict.word, asked) == (word, {"one": 450})
    assert change_of(verdict, "ruined_tracks").on_further_events
    assert ("OPEN: " in verdict.sentence) == (word == "inconclusive")
    assert replace(verdict, strict=True).passed == (word == "unchanged")


def test_further_events_that_lose_only_junk_clear_the_efficiency(compared, good, steep):
    first = compared(lost(good, steep[:48]), base=lost(good, steep[48:75]))
    assert "efficiency" in [change.metric.name for change in verdict_of([first], SETTINGS).open]
    further = compared(lost(good, steep[:40]), base=ruined(good, steep[:40]))
    assert two_stage_verdict([first], {"one": 100}, lambda _: [further], SETTINGS).open == []


def test_further_events_do_not_clear_ruin_in_the_frozen_events(compared, good, steep):
    comparisons = [compared(ruined(good, steep[:4]), name, name) for name in ("frozen", "also frozen")]
    comparisons.append(compared(lost(good, steep[:1])))
    verdict = two_stage_verdict(comparisons, {"one": 100}, lambda _: [compared(good)], SETTINGS)
    assert verdict.further_events
    assert ("lms, all scenarios", "ruined_tracks") in [change.key for change in verdict.open]


def test_ruin_in_the_further_events_fails_whatever_they_were_run_for(compared, good, steep):
    first = [compared(changed(good, steep[:4], theta_deg=40))]
    assert "ruined_tracks" not in [change.metric.name for change in verdict_of(first, SETTINGS).open]
    verdict = two_stage_verdict(first, {"one": 100}, lambda _: [compared(ruined(good, steep[:16]))], SETTINGS)
    assert change_of(verdict, "ruined_tracks", "lms, all scenarios").fails


@pytest.mark.parametrize(
    ("count", "sizes", "budget", "expected"),
    [
        (6, {"one": 100}, 1000, {"one": 100 * MOST_FACTOR}),
        (6, {"one": 100}, 0, {}),
        (6, {}, 3, {}),
        (40, {"one": 100}, 3, {}),
    ],
    ids=["a large budget", "no budget", "frozen events", "it fails already"],
)
def test_further_events_are_bounded(compared, good, steep, count, sizes, budget, expected):
    settings = SETTINGS.changed(follow_up_budget=budget)
    verdict = two_stage_verdict([compared(ruined(good, steep[:count]))], sizes, lambda _: [], settings)
    assert (verdict.further_events, verdict.word) == (expected, "worse" if count == 40 else "inconclusive")


def test_strict_fails_on_what_stays_open_in_every_output(muonpool, events_file, good, steep, tmp_path):
    good.to_parquet("base.parquet")
    ruined(good, steep[:6]).to_parquet("new.parquet")
    command = "compare", events_file, "base.parquet", "new.parquet", "-o", "out"
    status, out, _ = muonpool(*command)
    assert (status, "PASSED: inconclusive" in out, "OPEN: " in out) == (0, True, True)
    assert "<failure" not in (tmp_path / "out/junit.xml").read_text()
    assert muonpool(*command, "--strict").status == 1
    assert "<failure" in (tmp_path / "out/junit.xml").read_text()


@pytest.mark.parametrize("fault", [ruined, lost])
def test_the_page_says_what_the_tracks_have_in_common(events_file, events, good, fault, tmp_path):
    # They come from +x, and cross z = 0 beyond the pool's end, so most enter by the wall at that end.
    rows = events.index[events["true_phi_deg"].between(0, 45) & (events["true_x0_m"] > 8)]
    good.to_parquet(tmp_path / "base.parquet")
    fault(good, rows).to_parquet(tmp_path / "new.parquet")
    sides = tmp_path / "base.parquet", tmp_path / "new.parquet"
    report = validation.compare(recon.EventFiles(events_file), *sides, tmp_path / "out")
    (found,) = report.metrics["in_common"]
    common = [trait["trait"] for trait in found["traits"] if trait["in_common"]]
    assert (found["fate"], found["muons"]) == (fault.__name__, len(rows))
    assert {"phi of 0 to 45 degrees", "entry by wall 1"} <= set(common)
    assert "phi of 0 to 45 degrees" in report.notes[0]
    assert layout_faults(report.index) == []


@pytest.mark.parametrize(("efficiency_tolerance", "fates"), [(1, ["ruined"]), (0, ["ruined", "lost"])])
def test_the_page_describes_the_tracks_whose_test_fails(
    events_file, good, steep, tmp_path, efficiency_tolerance, fates
):
    sides = tmp_path / "base.parquet", tmp_path / "new.parquet"
    good.to_parquet(sides[0])
    lost(ruined(good, steep[:25]), steep[25:75]).to_parquet(sides[1])
    settings = SETTINGS.changed(efficiency_tolerance=efficiency_tolerance)
    report = validation.compare(recon.EventFiles(events_file), *sides, tmp_path / "out", settings=settings)
    assert [found["fate"] for found in report.metrics["in_common"]] == fates


def offsets_compared(base_ns, new_ns, sample="EH1"):
    records = (
        offsets_record(recon.Offsets(EH1.pmts.pmt, error_ns), True, recon.Offsets.zero(EH1), EH1)
        for error_ns in (base_ns, new_ns)
    )
    return replace(compare_offsets(sample, *records), part="global", sample=sample)


def gaussian_errors(seed):
    """A Gaussian's quantiles in a shuffled order, so that their RMS is no matter of chance."""
    return np.random.default_rng(seed).permutation(stats.norm.ppf((np.arange(288) + 0.5) / 288))


def test_offset_scenarios_are_pooled_whatever_their_scales():
    comparisons = [
        offsets_compared(scale * gaussian_errors(seed), 1.17 * scale * gaussian_errors(seed + 10), f"sample {seed}")
        for seed, scale in enumerate([0.05, 0.1, 0.2, 0.4])
    ]
    failing = [change.key for change in verdict_of(comparisons, SETTINGS).changes if change.fails]
    assert failing == [("global, all scenarios", "offset_rms_relative")]


@pytest.mark.parametrize(
    ("method", "factor", "word"),
    [("global", 1.15, "worse"), ("iterative", 1.15, "unchanged"), ("iterative", 2, "worse")],
)
def test_the_papers_method_may_scatter_from_run_to_run(method, factor, word):
    errors_ns = 0.7 * gaussian_errors(0)
    assert verdict_of([replace(offsets_compared(errors_ns, factor * errors_ns), part=method)], SETTINGS).word == word


def test_further_events_hold_a_lone_calibration_to_its_own_tolerance():
    errors_ns = 0.1 * gaussian_errors(0)
    first = offsets_compared(errors_ns, 1.13 * 0.1 * gaussian_errors(1))
    further = offsets_compared(errors_ns, 1.05 * errors_ns)
    verdict = two_stage_verdict([first], {"EH1": 100}, lambda _: [further], SETTINGS)
    assert (verdict.passed, bool(verdict.further_events)) == (True, True)


def test_one_ruined_offset_fails():
    errors_ns = pd.Series(0.1 * gaussian_errors(0))
    verdict = verdict_of([offsets_compared(errors_ns.values, errors_ns.mask(errors_ns.index == 7, 5).values)], SETTINGS)
    assert [change.metric.name for change in verdict.changes if change.fails] == ["ruined_offsets"]
