"""Large samples take other paths than small ones. With the thresholds lowered, small ones take them too."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import recon
import validation
from recon.files import track_files
from recon.files.track_files import TrackFiles
from tests.helpers import DIRECT
from tests.seeds import assert_between, seeded
from validation.benchmarking.repeating import write_repeated
from validation.comparison import significance
from validation.comparison.records import tracks_record
from validation.comparison.scenarios import compare_outcomes
from validation.measure import large_tables
from validation.measure.estimates import estimate
from validation.measure.event_summary import summarise_events
from validation.measure.metrics import Metric
from validation.measure.outcomes import load_outcomes
from validation.measure.scenario import measure_scenario
from validation.reporting.page import plain_json


def lower_thresholds(monkeypatch):
    monkeypatch.setattr(large_tables, "MOST_ROWS_IN_MEMORY", 100)
    monkeypatch.setattr(large_tables, "BLOCK_ROWS", 700)
    monkeypatch.setattr(track_files, "_LONG_CHUNK_ROWS", 450)


def outcomes_of(events, tracks):
    return load_outcomes(summarise_events(recon.EventFiles(events)), TrackFiles(tracks))


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    """A folder with events, their tracks from a search for one and for two, and the latter in a random order."""
    folder = tmp_path_factory.mktemp("bundles")
    settings = DIRECT.simulation.changed(muons={"bundle_size": 2})
    validation.simulate_file(folder / "events.parquet", "EH1", 2200, seeded(1), settings=settings)
    events = recon.EventFiles(folder / "events.parquet")
    for most in (1, 2):
        recon.reconstruct_files(events, folder / f"{most}.parquet", settings=DIRECT.changed(lms={"max_tracks": most}))
    pd.read_parquet(folder / "2.parquet").sample(frac=1, random_state=0).to_parquet(folder / "shuffled.parquet")
    return folder


def results(folder, name):
    base, new = (outcomes_of(folder / "events.parquet", folder / f"{side}.parquet") for side in (name, 1))
    table, digests, *_ = tracks_record(base)
    changes = [change.to_json() for change in compare_outcomes("", table, new.table).changes]
    return table.copy(), plain_json([measure_scenario("", base).to_json(), digests, changes])


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["2", "shuffled"])
def test_results_do_not_depend_on_blocks_temporary_files_or_the_order_of_tracks(bundles, monkeypatch, name):
    expected_table, expected = results(bundles, "2")
    lower_thresholds(monkeypatch)
    table, found = results(bundles, name)
    pd.testing.assert_frame_equal(table, expected_table, check_exact=True)
    assert found == expected
    assert_between(table["both_matched"].sum(), low=11)


@pytest.mark.statistical
def test_the_events_that_changed_most_are_found_in_any_block(events_file, tracks_file, tmp_path, monkeypatch):
    tracks = pd.read_parquet(tracks_file)
    turned = tracks.index[tracks["status"] == "ok"][::-100][:10]
    tracks.loc[turned, "theta_deg"] += np.arange(10, 0, -1)
    tracks.to_parquet(tmp_path / "new.parquet")
    lower_thresholds(monkeypatch)
    report = validation.compare(recon.EventFiles(events_file), tracks_file, tmp_path / "new.parquet", tmp_path / "out")
    assert [row["event_id"] for row in report.metrics["most_changed"]["EH1"]] == turned.tolist()


def test_large_outcomes_keep_few_bytes_for_each_event(events_file, tracks_file, tmp_path, monkeypatch):
    lower_thresholds(monkeypatch)
    monkeypatch.setattr(large_tables, "BLOCK_ROWS", 5000)
    monkeypatch.setattr(track_files, "_LONG_CHUNK_ROWS", 5000)

    def kept_bytes(times):
        for source in (events_file, tracks_file):
            write_repeated(source, tmp_path / source.name, times)
        tracemalloc.start()
        try:
            outcomes = outcomes_of(tmp_path / events_file.name, tmp_path / tracks_file.name)
            arrays = tracemalloc.take_snapshot().filter_traces(
                [tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)]
            )
        finally:
            tracemalloc.stop()
        assert len(outcomes.table) == times * 2500
        return sum(trace.size for trace in arrays.traces)

    assert kept_bytes(8) - kept_bytes(4) < 4 * 10_000


@pytest.mark.statistical
@pytest.mark.parametrize("statistic", ["mean", "rms", "median", "68%"])
@pytest.mark.parametrize("most_resampled", [20_000, 500])
def test_resampling_events_or_groups_of_them_gives_the_scatter_between_samples(monkeypatch, statistic, most_resampled):
    monkeypatch.setattr(significance, "MOST_RESAMPLED", most_resampled)
    rng = np.random.default_rng(seeded(0))
    before = rng.rayleigh(size=(800, 2500))
    after = before + rng.normal(0, 0.5, before.shape)
    metric = Metric("error", "Error", statistic, lambda t: t["error"], "resolution")

    def change(sample):
        # Sorted, as events may be, so that groups that are not drawn at random would be far too alike or unlike.
        order = np.argsort(after[sample] - before[sample])
        base, new = (pd.DataFrame({"error": side[sample, order]}) for side in (before, after))
        return next(significance.bootstrap("", [metric], base, new, np.ones(len(base), bool)))

    scatter = np.std(
        [estimate(b, statistic).value - estimate(a, statistic).value for a, b in zip(before, after, strict=True)]
    )
    assert_between(np.mean([change(sample).error for sample in range(12)]) / scatter, 0.75, 1.32)


def test_the_benchmark_of_reports_goes_with_no_other(refused):
    assert "leave out --tune" in refused("benchmark", "--reports", "--tune")
