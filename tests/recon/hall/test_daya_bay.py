import numpy as np
import pytest
from scipy.spatial import KDTree

import recon
from recon.hall import IWS
from tests.helpers import EH1, SHARED, needs_shared


@pytest.mark.parametrize(("name", "counts"), [("EH1", [121, 167]), ("EH2", [121, 167]), ("EH3", [160, 224])])
def test_the_design_layouts(name, counts):
    hall = recon.load_hall(name)
    assert np.bincount(hall.pmts.detector).tolist() == counts
    assert hall.with_ad_pmts().pmts.in_own_zone(hall.pool).all()


@needs_shared
@pytest.mark.parametrize(("name", "file"), [("EH1", "near_pmts.csv"), ("EH3", "far_pmts.csv")])
def test_the_grids_match_the_software_geometry(name, file):
    ours, real = recon.load_hall(name).pmts, recon.load_hall(name, SHARED / "halls" / file).pmts
    distance_m, match = KDTree(ours.position_m).query(real.position_m)
    assert distance_m.max() < 0.1
    assert len(set(match)) == len(ours)
    assert np.array_equal(ours.wall[match], real.wall)
    np.testing.assert_allclose(ours.facing[match], real.facing, atol=1e-3)


def test_default_offsets_are_the_papers():
    values, counts = np.unique(recon.Offsets.default(EH1).offset_ns[EH1.pmts.detector == IWS], return_counts=True)
    assert (values.round(3).tolist(), counts.tolist()) == ([-10.182, 17.818], [77, 44])
    assert sum((recon.load_hall(name).pmts.model == "EMI").sum() for name in ("EH1", "EH2", "EH3")) == 341


@pytest.mark.parametrize(("name", "ads"), [("EH1", 2), ("EH2", 1), ("EH3", 3)])
def test_ad_pmts_follow_the_pools_in_the_six_ad_period(name, ads):
    hall = recon.load_hall(name, six_ads=True)
    table = hall.with_ad_pmts().pmts
    assert len(table) == len(hall.pmts) + 192 * ads
    assert table.to_frame()[: len(hall.pmts)].equals(hall.pmts.to_frame())


def test_a_table_reads_the_same_in_any_row_order(tmp_path):
    EH1.pmts.to_frame().sample(frac=1, random_state=0).to_csv(tmp_path / "pmts.csv", index=False)
    table = recon.load_hall("EH1", tmp_path / "pmts.csv").pmts
    np.testing.assert_allclose(table.position_m, EH1.pmts.position_m)
    assert np.array_equal(table.model, EH1.pmts.model)


@pytest.mark.parametrize(
    ("factors", "cause"),
    [(1000, "millimetres"), (100, "centimetres"), ((1, 1, -1), "positive downwards"), ((1, 2, 1), "another hall")],
)
def test_a_misplaced_table_is_refused_with_the_likely_cause(tmp_path, factors, cause):
    frame = EH1.pmts.to_frame()
    frame[["x_m", "y_m", "z_m"]] = EH1.pmts.position_m * factors
    frame.to_csv(tmp_path / "pmts.csv", index=False)
    with pytest.raises(recon.InputError, match=cause):
        recon.load_hall("EH1", tmp_path / "pmts.csv")
