"""Compile the likelihood's kernels in a process of their own, since numba compiles one kernel at a time in each."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from recon.base.cores import available_cores
from recon.base.interpreter import tune_interpreter
from recon.base.jit import needs_compiling
from recon.base.source import environment_with_source
from recon.events import EventBatch
from recon.hall import load_hall
from recon.hall.daya_bay import DEFAULT_HALL
from recon.hits import prepare_hits
from recon.likelihood.cost.reading import RpcHits
from recon.likelihood.hypotheses.rpc_choice import fits_of
from recon.likelihood.hypotheses.setups import Kind, Setups
from recon.likelihood.light_model.model_file import ModelFile
from recon.likelihood.minimiser.fit import refine_events
from recon.likelihood.search.pair import find_pair_starts, pair_starts
from recon.likelihood.search.single import find_single_starts
from recon.offsets import Offsets
from recon.settings import ReconSettings

_SLOW_TO_COMPILE: list[Callable[..., None]] = [find_single_starts, refine_events, find_pair_starts]


@contextmanager
def compiling_aside() -> Iterator[None]:
    """Compile the likelihood's kernels in a background process while the ``with`` block runs.

    A caller that needs a kernel meanwhile waits for it, or compiles it itself if that process has failed.
    """
    if available_cores() < 2 or not any(map(needs_compiling, _SLOW_TO_COMPILE)):
        yield
        return
    command = [sys.executable, "-P", "-m", __name__]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, env=environment_with_source(), stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            yield
        finally:
            process.terminate()


def _fit_no_event() -> None:
    """Fit an empty batch of events, which compiles the kernels."""
    hall, settings = load_hall(DEFAULT_HALL), ReconSettings()
    hits = prepare_hits(EventBatch.from_events([]), hall, Offsets.zero(hall), settings.time_walk)
    setup = Setups(hall, ModelFile.of(settings.likelihood), settings).of(Kind())
    fits_of(hits, setup)
    pair_starts(hits, RpcHits.single(hits), setup.searcher)


if __name__ == "__main__":
    tune_interpreter()
    _fit_no_event()
