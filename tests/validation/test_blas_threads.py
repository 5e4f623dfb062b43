"""The rounding of BLAS depends on its number of threads, which by default is that of the machine's cores."""

import contextlib

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import recon
import validation
from recon.base.blas import one_blas_thread
from tests.helpers import DIRECT, python_output

MANY = 3


class StoppedError(Exception):
    pass


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_offsets_do_not_depend_on_the_machines_cores(events_file):
    def offsets_ns(threads):
        with threadpool_limits(threads, "blas"):
            settings = DIRECT.changed(global_fit={"max_passes": 4})
            return recon.calibrate(recon.EventFiles(events_file), settings=settings).passes[-1].offset_ns

    np.testing.assert_array_equal(offsets_ns(1), offsets_ns(MANY))


def fit_likelihood(_, folder):
    validation.fit_likelihood_model(folder / "model.npz")


def track_in_memory(events, _):
    recon.reconstruct(next(events.batches()), events.hall, events.offsets, tracker="likelihood")


@pytest.mark.parametrize(
    ("within", "run"),
    [
        ("validation.tuning.run.read_data", validation.tune),
        ("validation.fitting.likelihood.fit_networks", fit_likelihood),
        ("recon.likelihood.tracker.likeliest_muons", track_in_memory),
    ],
)
def test_other_large_fits_get_one_thread_and_give_the_callers_back(events_file, tmp_path, monkeypatch, within, run):
    def stop(*_):
        raise StoppedError(blas_threads())

    monkeypatch.setattr(within, stop)
    with threadpool_limits(MANY, "blas"):
        with pytest.raises(StoppedError) as stopped:
            run(recon.EventFiles(events_file), tmp_path)
        assert (stopped.value.args, blas_threads()) == (({1},), {MANY})


def test_the_limit_lasts_until_the_last_of_two_overlapping_runs_ends():
    with threadpool_limits(MANY, "blas"), contextlib.ExitStack() as second:
        with one_blas_thread():
            second.enter_context(one_blas_thread())
        assert blas_threads() == {1}
        second.close()
        assert blas_threads() == {MANY}


def test_the_command_starts_no_blas_threads(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    code = """import atexit, threadpoolctl
from muonpool.cli.main import main
atexit.register(lambda: print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()}))
main()"""
    assert python_output("-c", code, "settings").splitlines()[-1] == "{1}"
