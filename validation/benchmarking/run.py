"""Choose a benchmark, and run it."""

import pandas as pd

from recon.base.errors import InputError
from recon.base.scratch import scratch_folder
from recon.files.event_files import EventFiles
from recon.hall import Hall
from recon.hall.daya_bay import DEFAULT_HALL
from recon.hall.loading import loadable_name
from validation.benchmarking.cluster import cluster_rows
from validation.benchmarking.commands import flux_rows, report_rows, tuning_rows
from validation.benchmarking.jobs import job_rows
from validation.benchmarking.reading import reading_rows


def benchmark(
    scale: float = 1.0,
    *,
    sample: EventFiles | None = None,
    cold: bool = True,
    tuning: bool = False,
    reports: bool = False,
    cluster: bool = False,
    reading: bool = False,
    flux: bool = False,
    hall: Hall | None = None,
) -> pd.DataFrame:
    """Time each job, from file to file and with ``--rpc auto``.

    Args:
        scale: Multiplies the number of events in each job.
        sample: Also time ``lms --rpc off`` on these events.
        cold: Also time start-up with an empty kernel cache, which takes minutes.
        tuning: Time one whole ``tune`` in place of those jobs: on ``sample``, or else on toy events, of which
            there are more than it uses.
        reports: Measure ``report`` and ``compare`` in place of those jobs, on ten million toy events.
        cluster: Measure the client's share of jobs on a Dask cluster of this machine, in place of those jobs.
        reading: Time the reading of Parquet and ROOT files, in place of those jobs.
        flux: Measure ``flux`` in place of those jobs, on ten thousand toy events and on a million.
        hall: Where the toy's events are, for those jobs and ``tuning``; by default EH1. In a tank for which no light
            model ships, "likelihood" is left out.

    Returns:
        A row for each job: input events per second on one core, the factor that a second core gives, the seconds
        from launch to the first result with an empty and a full cache, and the peak memory in MB. For
        ``tuning``, a row for each state of the cache, with the seconds on all cores and the peak memory. For
        ``reports``, a row for each command, with its processor time and peak memory. For ``cluster``, a row for each
        command, with the client's share of the processor time and the cores that it could keep busy. For ``reading``,
        a row for each file, with its seconds and their ratio to Parquet's. For ``flux``, a row for each size, with
        the seconds on all cores, the processor time and the peak memory.

    Raises:
        InputError: The scale is not positive, the sample has no hall or offsets, several kinds of benchmark are
            asked for or a toy-only one comes with ``sample`` or ``hall``, or Dask or uproot is needed and missing.
    """
    if not scale > 0:
        raise InputError(f"the scale is {scale}; give a positive number")
    kinds = ((report_rows, reports), (cluster_rows, cluster), (reading_rows, reading), (flux_rows, flux))
    toy_only = [rows for rows, is_wanted in kinds if is_wanted]
    if len(toy_only) > 1 or (toy_only and (tuning or sample is not None or hall is not None)):
        raise InputError(
            "--reports, --cluster, --reading and --flux each run by themselves, on the toy in EH1; give one, and leave "
            "out --tune, --sample and --hall"
        )
    with scratch_folder() as scratch:
        if toy_only:
            return pd.DataFrame(toy_only[0](scratch, scale))
        name = loadable_name(hall, scratch / "toy") if hall else DEFAULT_HALL
        return pd.DataFrame((tuning_rows if tuning else job_rows)(scratch, name, scale, sample, cold))
