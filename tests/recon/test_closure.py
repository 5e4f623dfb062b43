"""The generator's rays against the paper's section 3: two derivations that share no formula."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import recon
from recon.geometry.directions import angles_deg, unit_vectors
from recon.geometry.t0 import t0_by_group
from recon.hits import time_walk_ns
from recon.residuals import light_paths
from recon.settings import TimeWalkSettings
from tests.helpers import BRIGHT, EH1, NOISELESS, generator, track_table, true_offsets

pytestmark = pytest.mark.kernels
MADE = generator(**NOISELESS)


def through(x, y, z, theta_deg, phi_deg):
    towards = unit_vectors(theta_deg, phi_deg)
    return track_table((x - z * towards[0] / towards[2], y - z * towards[1] / towards[2], theta_deg, phi_deg))


@given(
    st.floats(-0.3, 0.3),
    st.floats(-2, 2),
    st.floats(-7, -3),
    st.floats(0, 88) | st.floats(92, 180),
    st.floats(-180, 180),
)
@example(0.1, 2.5, -5, 0, 0)
@example(0.1, 3.0, -1.5, 89.9, 10)
@example(0.1, 0.0, -6, 70, 95)
@example(0.1, 2.0, -4, 30, 45)
@example(0.1, 2.0, -4, 30, 135)
@example(0.1, 2.0, -4, 30, -135)
@example(0.1, 2.0, -4, 30, -45)
def test_noiseless_hits_have_no_residual_at_the_true_track(x, y, z, theta_deg, phi_deg):
    track = through(x, y, z, theta_deg, phi_deg)
    events, truth = MADE.along(track)
    paths, residual_ns, t0_ns = recon.time_residuals(
        events, track, EH1, true_offsets(MADE), in_use_set=events.hit_pmt > 0
    )
    assert abs(residual_ns).max(initial=0) < 1e-6
    assert paths["obstruction_m"].max(initial=0) < 1e-9
    np.testing.assert_allclose(t0_ns[0, :2], truth[["true_t0_iws_ns", "true_t0_ows_ns"]].iloc[0], atol=1e-6)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "place", [(0, 2.5, -5, 20, 40), (3, 0, -5, 50, 170), (7.4, 0.3, -5, 5, 80), (-5, -2, -8, 75, -60)]
)
def test_both_sides_agree_on_every_shadow(place):
    track = through(*place)
    events, _ = generator(optics=BRIGHT, **NOISELESS).along(track)
    paths = light_paths(track, np.zeros(288, int), np.arange(288), EH1, recon.ReconSettings())
    in_the_clear, was_hit = paths["obstruction_m"] <= 0, np.isin(EH1.pmts.pmt, events.hit_pmt)
    assert was_hit.sum() >= 6
    assert not (was_hit & ~in_the_clear).any()
    triggered = np.isin(EH1.pmts.detector, EH1.pmts.detector[was_hit])
    assert was_hit[in_the_clear & triggered & (paths["facing"] < 0)].all()


@given(st.floats(0.01, 179.99), st.floats(-179.99, 180))
def test_angles_keep_their_quadrant(theta_deg, phi_deg):
    np.testing.assert_allclose(angles_deg(unit_vectors(theta_deg, phi_deg)), (theta_deg, phi_deg), atol=1e-7)


def test_t0_is_the_weighted_mean_of_each_groups_delays():
    t0_ns = t0_by_group(np.array([2, 0, 2, 3]), np.array([10.0, 5.0, 20.0, 1.0]), np.array([3.0, 7.0, 1.0, 0.0]), 4)
    np.testing.assert_array_equal(t0_ns, [5, np.nan, 12.5, np.nan])


def test_the_time_walk_meets_the_papers_three_values():
    np.testing.assert_allclose(time_walk_ns(np.array([2.0, 20, 40]), TimeWalkSettings()), [6.8, 0.6, 0], atol=0.05)
