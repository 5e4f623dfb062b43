"""The steps of tune: an event's own parameters are eliminated exactly, no step goes uphill, and swaps are paired."""

from types import SimpleNamespace

import numpy as np
import pytest

import recon
import validation
from recon.calibration.time_likelihood import time_sums
from recon.hall.pmts import ZONES
from recon.likelihood.cost.reading import slot_rows
from recon.likelihood.light_model.model_file import MODEL_FILE, ModelFile
from tests.helpers import EH1, generator
from tests.seeds import assert_between, seeded
from toymc import Generator
from validation.tuning import optics, timing
from validation.tuning.findings import NO_PARTNER, Findings
from validation.tuning.swaps import with_swaps
from validation.tuning.tracking import Tracked, is_well_measured

CONFIG = validation.Config().for_light("realistic")
pytestmark = pytest.mark.statistical


@pytest.fixture(scope="module")
def made():
    return generator(light="realistic")


@pytest.fixture(scope="module")
def fit(made):
    """Every fourth PMT's offset is 2 ns too small."""
    found = Findings.at_start(EH1, CONFIG, ModelFile.read(MODEL_FILE).model(EH1))
    found = found.with_channels(offset_ns=made.offset_ns - 2 * (EH1.pmts.pmt % 4 == 0))
    tracked = Tracked.of(made.events(750).events, found, recon.Workers())
    return timing.TimingFit.of(found, tracked)


def test_no_event_takes_away_more_information_than_it_has(fit):
    expected = next(fit.tracked.expected(lambda expected: expected, fit.found))
    zone = EH1.pmts.detector
    assert len(expected.channels) > 100
    for event in range(100):
        hessian = time_sums(expected.of_events(slice(event, event + 1)), EH1, fit.constants).hessian
        assert np.linalg.eigvalsh(hessian)[0] > -1e-4
        # T0 takes up a delay of a whole zone, but for the damping of its step: 1 / (8 ns)^2 over the PMTs' weight.
        for rows in (np.flatnonzero(zone == each) for each in ZONES):
            assert hessian[np.ix_(rows, rows)].sum() < 0.046


def test_steps_recover_the_offsets(fit, made):
    for _ in range(2):
        fit, _ = timing.after_step(fit, fit.sums())
    error_ns = fit.found.channels["offset_ns"] - made.offset_ns
    is_moved = EH1.pmts.pmt % 4 == 0
    assert_between(error_ns[is_moved].mean() - error_ns[~is_moved].mean(), -0.3, 0.3)


@pytest.mark.parametrize("factor", [-1, 4], ids=["uphill", "too long"])
def test_a_bad_step_of_the_timing_never_leaves_the_fit_worse(fit, factor):
    sums = fit.sums()
    counted = is_well_measured(fit.tracked.fits, fit.found)
    after, _ = timing.after_step(fit, sums._replace(score=factor * sums.score))
    moved_ns = abs(after.found.channels["offset_ns"] - fit.found.channels["offset_ns"]).mean()
    assert after.objective(counted) <= fit.objective(counted)
    assert (moved_ns > 0) == (factor > 0)
    assert moved_ns < 2


def test_cables_that_are_swapped_between_the_zones_are_paired():
    settings = CONFIG.simulation.changed(channels={"swapped": [[33, 193]]})
    swapped = Generator(EH1, seeded(1), settings)
    found = Findings.at_start(EH1, CONFIG, ModelFile.read(MODEL_FILE).model(EH1))
    found = found.with_channels(offset_ns=swapped.offset_ns).with_status("erratic", np.isin(EH1.pmts.pmt, [33, 193]))
    channels = with_swaps(found, Tracked.of(swapped.events(1000).events, found, recon.Workers())).channels
    assert channels.loc[channels["status"] == "swapped", "partner_row"].to_dict() == {32: 192, 192: 32}


def test_a_swapped_channel_that_seemed_hot_is_paired_and_a_hot_one_stays_hot():
    made = Generator(EH1, seeded(1), CONFIG.simulation.changed(channels={"swapped": [[20, 90]], "hot": [[40, 3000]]}))
    found = Findings.at_start(EH1, CONFIG, ModelFile.read(MODEL_FILE).model(EH1))
    found = found.with_channels(offset_ns=made.offset_ns + 100 * (EH1.pmts.pmt == 20))
    found = found.with_status("hot", np.isin(EH1.pmts.pmt, [20, 40])).with_status("erratic", EH1.pmts.pmt == 90)
    status = with_swaps(found, Tracked.of(made.events(1000).events, found, recon.Workers())).channels["status"]
    assert status[status != "ok"].to_dict() == {19: "swapped", 39: "hot", 89: "swapped"}


ROWS = slot_rows(EH1)


def random_charges():
    """Return log charges as (events, channels): measured ones, and the expected ones that they follow."""
    rng = np.random.default_rng(seeded(0))
    expected = rng.normal(size=(3000, len(ROWS)))
    return expected + rng.normal(0, 0.4, expected.shape), expected


def partners_from(measured, expected, erratic=()):
    found = Findings.at_start(EH1, CONFIG, None).with_status("erratic", np.isin(np.arange(288), erratic))
    tracked = SimpleNamespace(copy=lambda: SimpleNamespace(expected=lambda *_: [(measured, expected)]))
    channels = with_swaps(found, tracked).channels
    return channels.loc[channels["status"] == "swapped", "partner_row"].to_dict()


def test_a_channel_that_follows_a_neighbour_as_well_as_its_partner_is_still_paired():
    measured, expected = random_charges()
    measured[:, 0] = expected[:, [5, 6]] @ (0.9, 1.0)
    measured[:, 5] = expected[:, [0, 1]] @ (0.9, 1.0)
    assert partners_from(measured, expected) == {ROWS[0]: ROWS[5], ROWS[5]: ROWS[0]}


def test_of_two_channels_that_follow_one_pmt_only_the_closer_is_its_partner():
    measured, expected = random_charges()
    measured[:, :2] = expected[:, [5]] + (measured - expected)[:, :2] * (0.5, 1)
    measured[:, 5] = 0
    partners = partners_from(measured, expected, erratic=ROWS[[0, 1, 5]])
    assert partners == {ROWS[0]: ROWS[5], ROWS[1]: NO_PARTNER, ROWS[5]: ROWS[0]}


START = np.array([0.0, 0.0, 1.0, 0.3, 0.3])


def optics_step(monkeypatch, features, best, jacobian):
    """Return where one step from START ends, in a toy whose features are this function of the shift from there."""

    def point_at(parameters, *_, **__):
        return optics._Point(parameters, optics.Features([], features(parameters - START), np.zeros((5, 5))))

    monkeypatch.setattr(optics, "_point_at", point_at)
    return (
        optics._line_search(point_at(START), point_at(START + best).toy, jacobian, None, rough=True).parameters - START
    )


@pytest.mark.parametrize(
    ("derivative", "taken"), [(10, 0.05), (4, 0.05), (-10, 0)], ids=["right", "too long", "uphill"]
)
def test_a_bad_step_of_the_optics_is_shortened_or_left_out(monkeypatch, derivative, taken):
    moved = optics_step(monkeypatch, lambda shift: 10 * shift, np.full(5, 0.05), derivative * np.eye(5))
    assert moved == pytest.approx(np.full(5, taken), abs=0.002)


def test_a_step_of_the_optics_follows_a_curved_valley(monkeypatch):
    def features(shift):
        return np.array([shift[0], 30 * (shift[1] - shift[0] ** 2), *shift[2:]])

    best = np.array([0.4, 0.16, 0, 0, 0])
    assert optics_step(monkeypatch, features, best, np.diag([1, 30, 1, 1, 1])) == pytest.approx(best, abs=0.01)
