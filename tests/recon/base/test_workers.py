import itertools
import threading

import pytest

from recon.base.workers import Workers, run_all


def test_jobs_run_side_by_side_and_may_have_workers_of_their_own():
    meeting = threading.Barrier(2, timeout=60)
    sums = {}

    def job(count):
        meeting.wait()
        sums[count] = sum(Workers(2).map(abs, range(count), "chunks"))

    run_all(job, [4, 5], 2, "jobs")
    assert sums == {4: 6, 5: 10}


def test_an_error_in_one_job_ends_the_others():
    def job(fails):
        if fails:
            raise KeyError("planted")
        for _ in Workers(1).map(abs, itertools.count(), "without end"):
            pass

    with pytest.raises(KeyError, match="planted"):
        run_all(job, [False, True], 2, "jobs")
