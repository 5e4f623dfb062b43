"""Steps, drifts and switches that are planted in made-up bins are found, with their channels, places and sizes."""

import numpy as np
import pytest

from recon.changes.counts import RESIDUAL_EDGES_NS
from recon.changes.evidence import Means, Residuals
from recon.changes.groups import Groups
from recon.changes.model import Sizes
from recon.changes.records import listed_ids
from recon.changes.segmentation import Rules, segmentation_of
from recon.changes.states import Rates, cheapest_paths, faulty_bins
from tests.seeds import assert_between, seeded

BINS, CHANNELS = 120, 64
EVENTS, NOWHERE = np.full(BINS, 10), np.zeros(BINS, bool)
RULES = Rules("offset", 0.5, np.full(CHANNELS, 0.3), np.zeros(CHANNELS, int))
pytestmark = pytest.mark.statistical


def found_in(levels, noise=1.0):
    values = levels + np.random.default_rng(seeded(1)).normal(0, noise, levels.shape)
    return segmentation_of(Means(values, np.ones(levels.shape)), RULES, EVENTS, NOWHERE)


def planted(*steps):
    levels = np.zeros((BINS, CHANNELS))
    for first, columns, size in steps:
        levels[first:, columns] += size
    return levels


def outline(found):
    return sorted((change.first, change.last, change.columns.tolist()) for change in found.changes)


@pytest.mark.parametrize("noise", [1, 3], ids=["as stated", "three times as stated"])
def test_noise_gives_no_change(noise):
    assert found_in(planted(), noise).changes == []


@pytest.mark.kernels
def test_a_step_is_found_with_its_size():
    found = found_in(planted((40, [7], 10)))
    assert outline(found) == [(40, 40, [7])]
    assert_between(found.changes[0].sizes, 9, 11)
    assert_between(found.changes[0].errors, 0.13, 0.26)


def test_a_board_shows_a_step_that_none_of_its_channels_could():
    (change,) = found_in(planted((60, slice(20, 36), 1.1))).changes
    assert_between(change.first, 57, 63)
    assert_between(np.isin(np.arange(20, 36), change.columns).sum(), 12)
    assert_between(change.sizes.mean(), 0.8, 1.4)


def test_a_step_under_the_least_size_is_left_alone():
    levels = planted((60, [3], 0.4))
    assert segmentation_of(Means(levels, np.full(levels.shape, 1e4)), RULES, EVENTS, NOWHERE).changes == []


def test_overlapping_changes_are_told_apart():
    steps = (0, [50], 9), (30, [4, 5, 6], 12), (30, [40], -9), (70, [5], -10), (85, [5], 10)
    found = found_in(planted(*steps))
    assert outline(found) == sorted((first, first, columns) for first, columns, _ in steps)
    assert_between(abs(found.levels - planted(*steps)).max(), high=2)


def test_when_many_channels_move_the_others_are_not_blamed():
    levels = planted((50, slice(0, 26), 8))
    found = found_in(levels - levels.mean(axis=1, keepdims=True))
    assert outline(found) == [(50, 50, list(range(26)))]
    assert_between(found.changes[0].sizes.mean(), 7.7, 8.3)


def test_a_channel_leaves_a_group_that_stands_in_for_its_other_change():
    """Channel 0 has the second group's step alone. Its hits measure the sum of its two sizes well, but neither."""
    sizes = {
        column: Sizes(np.array([column % 2]), np.array([5.0 - 2 * (column % 2)]), np.eye(1) / 4)
        for column in range(1, 31)
    }
    sizes[0] = own = Sizes(np.array([0, 1]), np.array([1.5, 1.5]), np.array([[9, -8.9], [-8.9, 9]]))
    groups = Groups.of(sizes)
    assert groups.foreign_term(own) == 0
    assert groups.shrunk(own).values.sum() == pytest.approx(3, abs=0.5)
    in_both = own._replace(values=np.array([2.0, 6.0]))
    assert groups.foreign_term(in_both) is None
    assert groups.shrunk(in_both).values == pytest.approx([5, 3], abs=0.1)


def test_a_drift_is_one_change_and_two_steps_are_two():
    levels = planted((40, [30], 8), (80, [30], 8))
    levels[:, 10] = 16 * np.clip((np.arange(BINS) - 20) / 80, 0, 1)
    drift, *steps = sorted(found_in(levels).changes, key=lambda change: (change.columns[0], change.first))
    assert [(step.first, step.last) for step in steps] == [(40, 40), (80, 80)]
    assert_between([drift.first, drift.last, drift.sizes[0]], [12, 92, 14.5], [28, 108, 17.5])


@pytest.mark.parametrize("size_ns", [-60, 12.5, 200])
def test_a_shift_of_any_size_is_found_among_late_light(size_ns):
    rng = np.random.default_rng(seeded(1))
    shape = (BINS, CHANNELS, 6)
    residual_ns = rng.normal(0, 2, shape) + (rng.random(shape) < 0.15) * rng.exponential(30, shape)
    residual_ns[20:, 9] += size_ns
    cell = np.searchsorted(RESIDUAL_EDGES_NS[1:-1], residual_ns)
    histograms = (cell[..., None] == np.arange(len(RESIDUAL_EDGES_NS) - 1)).sum(axis=2)
    residuals = Residuals.of(histograms, np.zeros(shape[:2]), np.ones(shape[:2], bool))
    rules = RULES._replace(least_size=1.5, prior_errors=np.ones(CHANNELS))
    (change,) = segmentation_of(residuals, rules, EVENTS, NOWHERE).changes
    assert (change.first, change.columns.tolist()) == (20, [9])
    assert_between(change.sizes[0] - size_ns, -2 - 0.12 * abs(size_ns), 2 + 0.12 * abs(size_ns))


@pytest.mark.kernels
def test_the_cheapest_path_switches_only_where_that_pays():
    costs = np.array([[[0, 5], [0, 5], [3, 0], [0, 5], [9, 0], [9, 0]]], float)
    assert cheapest_paths(costs, np.full((1, 6), 4.0)).tolist() == [[0, 0, 0, 0, 1, 1]]


def test_channels_that_die_together_die_in_one_bin_and_one_returns():
    is_dead = planted((50, slice(0, 10), 1), (90, [3], -1), (0, [20], 1)) > 0
    counts = np.random.default_rng(seeded(1)).poisson(np.where(is_dead, 0, 2.0))
    counts[90, 3] = 8
    found = faulty_bins(counts, np.full(counts.shape, 2.0), Rates((0.01, 1), (1, 0)), None, NOWHERE)
    assert (found == is_dead).all()


def test_consecutive_ids_are_listed_as_ranges():
    assert listed_ids(np.array([3, 4, 5, 6, 9, 11, 12])) == "3 to 6, 9, 11, 12"
