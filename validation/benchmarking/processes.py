"""Run a command of muonpool in a process of its own, and measure its processor time and memory."""

import os
import subprocess
import sys
from collections.abc import Sequence
from resource import struct_rusage

from recon.base.errors import InputError
from recon.base.source import environment_with_source


def run_command(arguments: Sequence[object], environment: dict[str, str], *, must_pass: bool = False) -> struct_rusage:
    """Run muonpool with these arguments and extra variables, and return its resource usage.

    A verdict of FAILED has cost all the work, and so is no error unless the command ``must_pass``.
    """
    command = [sys.executable, "-P", "-m", "validation", *map(str, arguments)]
    with subprocess.Popen(command, env=environment_with_source() | environment, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in ((0,) if must_pass else (0, 1)):
        raise InputError(f"{arguments[0]} fails; run it alone to see why, and check the memory and temporary folder")
    return usage


def processor_seconds(usage: struct_rusage) -> float:
    return usage.ru_utime + usage.ru_stime


def peak_memory_mb(usage: struct_rusage) -> int:
    return round(usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
