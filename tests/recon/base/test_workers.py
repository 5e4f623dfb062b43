import itertools
import threading
import time

import pytest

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
