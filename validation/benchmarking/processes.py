"""Run a command of muonpool in a process of its own, and measure its processor time and memory."""

import os
import resource
import subprocess
import sys
from collections.abc import Sequence

from recon.base.source import environment_with_source


def run_command(arguments: Sequence[object], environment: dict[str, str]) -> tuple[int, resource.struct_rusage]:
    """Run muonpool with these arguments and extra variables, and return its exit status and resource usage."""
    command = [sys.executable, "-P", "-m", "validation", *map(str, arguments)]
    with subprocess.Popen(command, env=environment_with_source() | environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    return os.waitstatus_to_exitcode(status), usage


def processor_seconds(usage: resource.struct_rusage) -> float:
    return usage.ru_utime + usage.ru_stime


def peak_memory_mb(usage: resource.struct_rusage) -> int:
    return round(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
