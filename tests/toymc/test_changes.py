"""A change that the settings inject begins at its event, has its size, and leaves the rest as it was."""

import numpy as np
import pytest

import recon
import validation
from recon.base.arrays import owners_of
from tests.helpers import BRIGHT, generator
from tests.seeds import assert_between

EXACT = {"electronics": {"round_to_tdc": False}}
pytestmark = pytest.mark.statistical


def hits_of(changes, count=1200, first=0, **settings):
    events = generator(changes=changes, **settings).events(count, first).events
    return events, events.event_id[owners_of(events.hit_start)]


def test_a_step_and_a_drift_delay_only_their_own_hits():
    changes = [
        {"event_id": 300, "pmts": [5, 6], "offset_ns": 12.5},
        {"event_id": 200, "until_event_id": 1100, "pmts": [6], "offset_ns": -9.0},
    ]
    (changed, event_id), (steady, _) = hits_of(changes, **EXACT), hits_of([], **EXACT)
    step_ns = 12.5 * (event_id >= 300) * np.isin(steady.hit_pmt, [5, 6])
    drift_ns = -9 * np.clip((event_id - 200) / 900, 0, 1) * (steady.hit_pmt == 6)
    assert np.count_nonzero(drift_ns) > 50
    np.testing.assert_allclose(changed.hit_time_ns - steady.hit_time_ns, step_ns + drift_ns, atol=1e-9)


def test_a_channel_dies_and_returns():
    changes = [{"event_id": 700, "pmts": [10], "dead": False}, {"event_id": 250, "pmts": [10], "dead": True}]
    events, event_id = hits_of(changes)
    fired = event_id[events.hit_pmt == 10]
    assert np.histogram(fired, [0, 250, 700, 1200])[0].astype(bool).tolist() == [True, False, True]


def test_a_channel_turns_hot():
    events, event_id = hits_of([{"event_id": 600, "pmts": [200], "hot_khz": 20_000.0}])
    before, after = np.histogram(event_id[events.hit_pmt == 200], [0, 600, 1200])[0] / 600
    assert_between([before, after], [0, 0.55], [0.15, 0.8])


def test_the_light_and_a_response_change_by_their_factors():
    board = list(range(1, 41))
    (changed, _), (steady, _) = (
        hits_of(changes, 2000, optics=BRIGHT)
        for changes in ([{"event_id": 0, "light": 0.8}, {"event_id": 0, "pmts": board, "response": 0.5}], [])
    )

    def charge_pe(events, is_in_board):
        return events.hit_charge_pe[np.isin(events.hit_pmt, board) == is_in_board].sum()

    assert_between(
        [charge_pe(changed, each) / charge_pe(steady, each) for each in (True, False)], [0.35, 0.72], [0.46, 0.89]
    )


def test_a_slipped_rpc_has_the_hits_of_the_event_before():
    (changed, _), (steady, _) = hits_of([{"event_id": 100, "rpc_slips": True}], 300), hits_of([], 300)
    np.testing.assert_array_equal(changed.rpc.single()[:100], steady.rpc.single()[:100])
    np.testing.assert_array_equal(changed.rpc.single()[100:], steady.rpc.single()[99:-1])


def test_an_event_does_not_depend_on_which_others_are_made():
    changes = [{"event_id": 500, "until_event_id": 1500, "light": 0.5}, {"event_id": 1050, "pmts": [3], "dead": True}]
    whole, part = hits_of(changes)[0], hits_of(changes, 300, 800)[0]
    np.testing.assert_array_equal(whole.take(np.arange(800, 1100)).hit_charge_pe, part.hit_charge_pe)


def test_changes_go_through_a_settings_file(tmp_path):
    config = validation.Config().changed(simulation={"changes": [{"event_id": 5, "pmts": [1], "dead": True}]})
    (tmp_path / "settings.toml").write_text(config.to_toml())
    assert validation.Config.from_toml(tmp_path / "settings.toml").simulation == config.simulation


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"event_id": 5, "offset_ns": 3.0}, "name the channels"),
        ({"event_id": 5, "until_event_id": 5, "light": 0.5}, "must be greater"),
        ({"event_id": 5, "pmts": [999], "dead": True}, "PMT 999 is not in the PMT table"),
    ],
)
def test_a_change_that_cannot_be_is_refused(change, cause):
    with pytest.raises(recon.InputError, match=cause):
        hits_of([change], 10)
