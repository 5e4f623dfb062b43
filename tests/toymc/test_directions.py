"""A table of bins as the toy's sky."""

import numpy as np
import pytest

import recon
from tests.helpers import EH1, generator
from tests.seeds import assert_between, seeded
from toymc.directions import read_directions
from toymc.flux import COSINES

HEADER = "cos_zenith_low,cos_zenith_high,bearing_low_deg,bearing_high_deg"
TWO_BINS = f"{HEADER},flux_hz_m2,mean_cos_zenith\n0.2,0.6,330,30,0.75,0.47\n0.6,1,90,180,0.25,\n"


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "flux.csv").write_bytes(text.encode(encoding))
        return tmp_path / "flux.csv"

    return write


def test_each_bin_keeps_its_place_its_share_and_its_mean(written):
    directions = read_directions(written(TWO_BINS), EH1)
    grid = directions.on_grid(EH1)
    across_north, south_east = np.roll(grid, 6, axis=1)[10:30, :12], grid[30:, 18:36]
    assert (across_north.sum(), south_east.sum(), directions.flux_hz_m2) == pytest.approx((0.75, 0.25, 1))
    assert np.average(COSINES[10:30], weights=across_north.sum(axis=1)) == pytest.approx(0.47, abs=0.001)
    np.testing.assert_allclose(south_east, south_east.mean())


@pytest.mark.statistical
def test_muons_are_drawn_from_all_over_each_bin(written):
    cosine, phi_deg = read_directions(written(TWO_BINS), EH1).draw(np.random.default_rng(seeded(1)), 40_000)
    bearing_deg, is_high = EH1.azimuth_deg(phi_deg), cosine > 0.6
    assert_between(is_high.mean(), 0.233, 0.267)
    assert_between(cosine[~is_high].mean(), 0.465, 0.475)
    assert_between(np.quantile(bearing_deg[is_high], [0, 0.5, 1]) - [90, 135, 180], -3, 3)
    assert (abs((bearing_deg[~is_high] + 180) % 360 - 180) <= 30).all()


def test_the_tables_total_sets_the_rate_and_shares_leave_it_to_the_hall(written):
    texts = TWO_BINS, TWO_BINS.replace("flux_hz_m2", "share")
    own, halls = (generator(muons={"directions_file": str(written(text))}).trigger_rate_hz()[0] for text in texts)
    assert halls / own == pytest.approx(EH1.muon_flux_hz_m2)


def test_a_table_from_a_spreadsheet_is_the_same_sky(written):
    clean = read_directions(written(TWO_BINS), EH1).on_grid(EH1)
    saved = "My sky\n" + TWO_BINS.replace(",", ";").replace(".", ",").upper().replace("\n", "\r\n")
    np.testing.assert_array_equal(read_directions(written(saved, "utf-16"), EH1).on_grid(EH1), clean)


@pytest.mark.parametrize(
    ("columns", "row", "message"),
    [
        ("share", "0.6,0.2,0,30,1", "line 2: cos zenith must rise"),
        ("share", "20,60,0,30,1", "within 0 to 1"),
        ("share", "0,1,30,30,1", "bearings must span"),
        ("share", "0,1,0,720,1", "bearings must span"),
        ("share", "0,1,0,360,-1", "share must not be negative"),
        ("flux_hz_m2", "0,1,0,360,0", "nor zero in every row"),
        ("share,error", "0,1,0,360,1,-1", "error must be finite"),
        ("share,mean_cos_zenith", "0,0.5,0,360,1,0.7", "lies outside its bin"),
        ("share", "0,1,0,90,1\n0,1,90,180,1\n0,1,0,90,1", "line 4: the bin overlaps that of line 2"),
        ("share", "0,1,330,30,1\n0.5,1,0,10,1", "overlaps"),
        ("share", "0,1,0,10,1\n0.5,1,-30,30,1", "overlaps"),
        ("flux", "0,1,0,360,1", "no column flux_hz_m2"),
    ],
)
def test_an_impossible_table_is_refused(written, columns, row, message):
    with pytest.raises(recon.InputError, match=message):
        read_directions(written(f"{HEADER},{columns}\n{row}\n"), EH1)
