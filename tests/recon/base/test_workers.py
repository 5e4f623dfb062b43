import itertools
import threading
import time
import warnings

import numpy as np
import pytest

from recon.base.errors import InputWarning, warn
from recon.base.workers import Workers, run_all


def test_jobs_run_side_by_side_and_may_have_workers_of_their_own():
    meeting = threading.Barrier(2, timeout=60)

    def job(count):
        meeting.wait()
        return sum(Workers(2).map(abs, range(count), "chunks"))

    assert run_all(job, [4, 5], 2, "jobs") == [6, 10]


def test_an_error_in_one_job_ends_the_others():
    def job(fails):
        if fails:
            raise KeyError("planted")
        for _ in Workers(1).map(abs, itertools.count(), "without end"):
            pass

    with pytest.raises(KeyError, match="planted"):
        run_all(job, [False, True], 2, "jobs")


def test_one_core_means_the_calling_thread():
    threads = []
    run_all(lambda _: threads.append(threading.current_thread()), [0, 1], 1, "jobs")
    assert threads == [threading.current_thread()] * 2


def test_the_chunks_of_all_jobs_share_the_cores():
    running, counts = [], []

    def chunk(_):
        running.append(None)
        time.sleep(0.005)
        counts.append(len(running))
        running.pop()

    run_all(lambda _: list(Workers(3).map(chunk, range(9), "chunks")), range(3), 3, "jobs")
    assert (len(counts), max(counts) <= 3) == (27, True)


def run_chunks(job, items, cores, label):
    return list(Workers(cores).map(job, items, label))


@pytest.mark.parametrize("run", [run_chunks, run_all])
def test_threads_that_overlap_in_catch_warnings_hide_no_warning(run):
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def job(is_first):
        if is_first:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                first_is_in.set()
                second_is_in.wait()
            first_is_out.set()
        else:
            first_is_in.wait()
            with warnings.catch_warnings():
                second_is_in.set()
                first_is_out.wait()
                warn("meanwhile")

    with pytest.warns(InputWarning) as caught:
        before = list(warnings.filters)
        run(job, [True, False], 2, "jobs")
        assert warnings.filters == before
    assert [str(each.message) for each in caught] == ["meanwhile"]


def test_the_callers_own_filters_hold_while_threads_run():
    with warnings.catch_warnings(record=True, action="ignore", category=UserWarning) as caught:
        run_chunks(warn, ["one", "two"], 2, "chunks")
    assert caught == []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for message in Workers(2).map(str, ["one", "two"], "chunks"):
            warnings.simplefilter("ignore")
            warn(message)
        warn("afterwards")
    assert caught == []


@pytest.mark.parametrize("run", [run_chunks, run_all])
@pytest.mark.parametrize("cores", [1, 2])
def test_jobs_follow_the_callers_errstate_but_may_underflow(run, cores):
    with np.errstate(all="raise"):
        assert run(np.exp, [0.0, -1000.0], cores, "jobs") == [1, 0]
        with pytest.raises(FloatingPointError, match="divide"):
            run(np.log, [1.0, 0.0], cores, "jobs")
