"""Hits from the cache are those that the toy would make now."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import toymc
from recon.base import stored
from recon.base.keys import frozen
from tests.helpers import EH1
from toymc import generator
from toymc.generator import StoringGenerator

REALISTIC = toymc.SimulationSettings(light="realistic")


@pytest.fixture
def stored_files(tmp_path, monkeypatch):
    """Cache the hits alone in an empty folder, and return a function that lists its files with their ages."""
    usual = stored.cache_entry
    monkeypatch.setattr(stored, "cache_entry", lambda kind, key: tmp_path / key if kind == "hits" else usual(kind, key))
    return lambda: {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.npz")}


def times_both_ways(hall=EH1, seed=1, settings=REALISTIC):
    kept, fresh = (kind(hall, seed, settings).events(30) for kind in (StoringGenerator, toymc.Generator))
    pd.testing.assert_frame_equal(kept.truth, fresh.truth, check_exact=True)
    for name in ("hit_start", "hit_pmt", "hit_time_ns", "hit_charge_pe"):
        np.testing.assert_array_equal(getattr(kept.events, name), getattr(fresh.events, name))
    return tuple(kept.events.hit_time_ns)


def test_only_the_storing_generator_stores_and_it_does_so_once(stored_files):
    toymc.Generator(EH1, 1, REALISTIC).events(30)
    assert not stored_files()
    times_both_ways()
    after_first = stored_files()
    times_both_ways()
    assert stored_files() == after_first != {}


def test_no_change_gets_the_hits_of_another_run(stored_files, monkeypatch):
    with_one_dead = replace(EH1, pmts=replace(EH1.pmts, live=np.arange(len(EH1.pmts)) != 5))
    seen = [
        times_both_ways(),
        times_both_ways(seed=2),
        times_both_ways(hall=with_one_dead),
        times_both_ways(settings=REALISTIC.changed(electronics={"jitter_ns": 3.0})),
    ]
    usual_throw, usual_transfer = generator.throw, generator._SharedTransfer.get

    def throw_slower(*arguments):
        muons = usual_throw(*arguments)
        return muons._replace(energy_gev=muons.energy_gev / 10)

    def dimmer_transfer(shared):
        transfer = usual_transfer(shared)
        cells = transfer.cells.copy()
        cells["chance"] /= 2
        return transfer._replace(cells=frozen(cells))

    monkeypatch.setattr(generator, "throw", throw_slower)
    seen.append(times_both_ways())
    monkeypatch.setattr(generator._SharedTransfer, "get", dimmer_transfer)
    seen.append(times_both_ways())
    assert len(set(seen)) == len(seen)
