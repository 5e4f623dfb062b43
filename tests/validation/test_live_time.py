"""The live time that toy files store."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import recon
import validation
from recon.files.event_files import stored_live_time
from tests.helpers import EH1
from tests.seeds import assert_between, seeded
from toymc import SimulationSettings


def live_time_s(*paths):
    return stored_live_time(recon.EventFiles(list(paths))).seconds


@pytest.mark.statistical
def test_vertical_muons_come_at_the_flux_times_the_pools_area(tmp_path):
    # With reflected light, nearly every muon that meets the water triggers.
    settings = SimulationSettings(light="realistic").changed(muons={"direction_deg": (0, 0)})
    validation.simulate_file(tmp_path / "events.parquet", "EH1", 3000, seeded(1), settings=settings)
    expected = EH1.muon_flux_hz_m2 * EH1.tank.outer.area_m2() * live_time_s(tmp_path / "events.parquet")
    assert_between(3000 / expected, 0.89, 1.1)


@pytest.mark.parametrize("changes", [[], [{"event_id": 1100, "light": 0.5}]])
def test_the_shards_add_up_to_the_whole(tmp_path, changes):
    settings = SimulationSettings().changed(changes=changes)
    paths = [tmp_path / name for name in ("whole.parquet", "1.parquet", "2.root", "3.parquet")]
    for path, shard in zip(paths, (None, "1/3", "2/3", "3/3"), strict=True):
        made = validation.simulate_file(path, "EH1", 2300, 1, shard=shard, settings=settings)
    assert live_time_s(*paths[1:]) == pytest.approx(live_time_s(paths[0]), rel=1e-12)
    assert 0 < live_time_s(paths[3]) < live_time_s(paths[0]) / 2 < 2300 / made.rate_hz


def test_it_is_the_time_that_the_printed_rate_needs(tmp_path):
    made = validation.simulate_file(tmp_path / "events.parquet", "EH3", 1000, 1)
    assert live_time_s(tmp_path / "events.parquet") == pytest.approx(1000 / made.rate_hz)


def test_it_survives_pyarrow_but_not_a_cut_nor_a_file_without_one(events_file, tmp_path):
    table = pq.read_table(events_file)
    pq.write_table(table.drop_columns("true_x0_m"), tmp_path / "copy.parquet")
    assert live_time_s(tmp_path / "copy.parquet") == live_time_s(events_file)
    pq.write_table(table.take(np.arange(100)), tmp_path / "cut.parquet")
    pq.write_table(table.replace_schema_metadata(None), tmp_path / "bare.parquet")
    for names, problem in [
        (["cut"], "cut.parquet: its live time is for 2,500 events, but it holds 100"),
        (["copy", "bare"], "bare.parquet: stores no live time, as the other files do"),
        (["bare"], ""),
    ]:
        found = stored_live_time(recon.EventFiles([tmp_path / f"{name}.parquet" for name in names]))
        assert (found.seconds, Path(found.problem).name) == (None, problem)
