from dataclasses import replace

import numpy as np
import pytest

import recon
from tests.helpers import EH1, generator, track_table
from tests.seeds import assert_between
from toymc import SimulationSettings

TRACKS = track_table(*[(0.0, 2.9, 10, 90)] * 4000)


def mean_charges(made):
    events, _ = made.along(TRACKS)
    return np.bincount(events.hit_pmt - 1, events.hit_charge_pe, 288) / len(events)


@pytest.mark.statistical
def test_a_pmts_charge_follows_its_response():
    response = np.where(np.arange(288) % 2, 0.6, 1.5)
    even, uneven = (
        mean_charges(generator()),
        mean_charges(generator(replace(EH1, pmts=replace(EH1.pmts, response=response)))),
    )
    bright = even > 3
    assert bright.sum() > 10
    assert_between(abs(uneven[bright] / even[bright] / response[bright] - 1).max(), high=0.08)


@pytest.mark.statistical
def test_an_ads_hundreds_of_photoelectrons_follow_the_response_too():
    hall = EH1.with_ad_pmts()
    response = np.where(np.arange(len(hall.pmts)) % 2, 0.5, 1.0)
    through_an_ad = track_table(*[(*hall.pool.ads()[0], 0, 0)] * 90)
    totals = []
    for table in (hall.pmts, replace(hall.pmts, response=response)):
        events, _ = generator(replace(hall, pmts=table), light="realistic", ad_light=True).along(through_an_ad)
        totals.append(np.bincount(table.rows(events.hit_pmt), events.hit_charge_pe, len(table)))
    even, uneven = totals
    bright = ~hall.pmts.in_pool & (even > 300 * len(through_an_ad))
    assert bright.sum() > 10
    assert_between(abs(uneven[bright] / even[bright] / response[bright] - 1).max(), high=0.05)


@pytest.mark.statistical
def test_swapped_cables_exchange_hits_and_a_dead_pmt_has_none_while_the_table_says_nothing():
    sound = mean_charges(generator())
    bright, other, dark = (int(row) for row in np.argsort(-sound)[[0, 1, -1]])
    made = generator(channels={"swapped": [[bright + 1, dark + 1]], "dead": [other + 1]})
    faulty = mean_charges(made)
    assert (faulty[bright], faulty[other]) == (0, 0)
    assert_between(faulty[dark] / sound[bright], 0.97, 1.03)
    assert made.hall == EH1


@pytest.mark.statistical
def test_a_hot_pmt_fires_at_its_rate():
    row = int(np.argmin(mean_charges(generator())[:121]))
    # The readout window is 500 ns.
    assert_between(mean_charges(generator(channels={"hot": [[row + 1, 200.0]]}))[row], 0.062, 0.138)


def test_faults_of_unknown_or_twice_swapped_pmts_are_refused():
    with pytest.raises(recon.InputError, match="PMT 999 is not in the PMT table"):
        generator(channels={"dead": [999]})
    with pytest.raises(recon.InputError, match="only once"):
        SimulationSettings().changed(channels={"swapped": [[1, 2], [2, 3]]})


@pytest.mark.statistical
def test_a_share_of_the_muons_comes_in_bundles():
    _, truth = generator(muons={"bundle_size": 2, "bundle_share": 0.1, "bundle_separation_m": (0, 0.1)}).events(6000)
    assert_between(truth["true_extra_x0_m"].map(len).mean(), 0.075, 0.125)


@pytest.mark.statistical
def test_given_tracks_bring_their_further_muons():
    tracks = TRACKS[:600].assign(extra_x0_m=[[0.0], []] * 300, extra_y0_m=[[2.9], []] * 300)
    events, truth = generator().along(tracks)
    total_pe = np.array([event.hit_charge_pe.sum() for event in events])
    assert_between(total_pe[::2].mean() / total_pe[1::2].mean(), 1.9, 2.1)
    assert [list(np.round(y, 6)) for y in truth["true_extra_y0_m"][:2]] == [[2.9], []]
