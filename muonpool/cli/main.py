"""The ``muonpool`` command. Exit status: 0 passed, 1 a check failed, 2 bad input, 3 a crash."""

import errno
import functools
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import typer

from muonpool.cli import data, fitting, judging, performance
from muonpool.cli.printing import say
from recon.base.errors import CrashError, InputError, InputWarning
from recon.base.interpreter import tune_interpreter

_BAD_INPUT, _CRASH, _TERMINATED = 2, 3, 128 + signal.SIGTERM
_PLAIN = {"no_args_is_help": True, "add_completion": False, "rich_markup_mode": None, "pretty_exceptions_enable": False}
_ADVICE = {
    **dict.fromkeys([errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG], "check the path"),
    **dict.fromkeys([errno.EACCES, errno.EPERM, errno.EROFS], "check the permissions"),
    **dict.fromkeys([errno.ENOSPC, errno.EDQUOT, errno.EFBIG], "check the free space, also in the temporary folder"),
}
_ABOUT_FIT = "Fit the constants and tables that ship with muonpool."
app = typer.Typer(**_PLAIN, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})  # type: ignore[arg-type]
fit = typer.Typer(**_PLAIN, help=_ABOUT_FIT)  # type: ignore[arg-type]


def _register(group: typer.Typer, command: Callable[..., None], name: str | None = None) -> None:
    """Add a command to a group, with its whole docstring as the short help, which Typer would cut to one line."""
    group.command(name, short_help=command.__doc__)(_with_exits_as_crashes(command))


def _with_exits_as_crashes(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that EOFError, BrokenPipeError and SystemExit count as crashes.

    Typer would end on them with the status 1, or with any that a user's tracker gives to ``sys.exit``.
    """

    @functools.wraps(command)
    def call(**options: Any) -> None:
        try:
            command(**options)
        except (EOFError, BrokenPipeError, SystemExit) as error:
            if isinstance(error, SystemExit) and error.code == _TERMINATED:
                raise
            raise RuntimeError(f"the command was ended by {error!r}") from error

    return call


for command in (
    judging.validate,
    data.simulate,
    data.reconstruct,
    judging.report,
    judging.compare,
    judging.regress,
    data.calibrate,
    data.tune,
    judging.monitor,
    judging.flux,
    judging.offset_study,
    judging.crosscheck,
    data.display,
    judging.extensions_study,
    performance.trust_study,
    performance.benchmark,
    data.settings,
):
    _register(app, command)
_register(fit, fitting.fit_flux, "flux")
_register(fit, fitting.fit_light, "light")
_register(fit, fitting.fit_errors, "errors")
_register(fit, fitting.fit_likelihood, "likelihood")
app.add_typer(fit, name="fit", short_help=_ABOUT_FIT)


def _print_version(wanted: bool) -> None:
    if wanted:
        from recon.base.version import FULL_VERSION

        say(f"muonpool {FULL_VERSION}")
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version and the source's digest."
        ),
    ] = False,
) -> None:
    """Simulate, reconstruct and validate muon tracks in Daya Bay's water pools or your own tank."""


def run(arguments: list[str]) -> int:
    """Run the command line, print each distinct warning once, and return the exit status."""
    warned: set[str] = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in warned:
            warned.add(str(message))
            say(f"muonpool: warning: {message}", error=True)

    with warnings.catch_warnings():
        # A user can do nothing about a deprecated call from one library to another.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            app(arguments, prog_name="muonpool")
        except SystemExit as stop:
            return int(stop.code or 0)
        except Exception as error:
            # The memory may not suffice even for a traceback.
            with suppress(MemoryError):
                return _explain(error)
            return _CRASH
    return 0


def _explain(error: Exception) -> int:
    """Say what went wrong, and return the exit status for it."""
    # A file reader may have reported a library's MemoryError as a damaged file.
    if any(map(_is_out_of_memory, (error, error.__context__))):
        say("muonpool: error: out of memory; give the job more memory, or use fewer --workers", error=True)
        return _CRASH
    if isinstance(error, InputError):
        say(f"muonpool: error: {error}", error=True)
        return _CRASH if isinstance(error, CrashError) else _BAD_INPUT
    # An OSError without an errno, as from a library that does not load, is a crash and not bad input.
    if isinstance(error, OSError) and error.errno:
        place = f"{error.filename}: " if error.filename else ""
        advice = _ADVICE.get(error.errno)
        say(f"muonpool: error: {place}{error.strerror or error}{f'; {advice}' if advice else ''}", error=True)
        return _BAD_INPUT
    traceback.print_exception(error)
    say("muonpool: crashed; if the fault is ours, report the lines above with `muonpool --version`", error=True)
    return _CRASH


def _is_out_of_memory(error: BaseException | None) -> bool:
    return isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM)


def main() -> None:
    tune_interpreter()
    # A batch system ends a job with SIGTERM; unwinding removes its temporary files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))
    sys.exit(run(sys.argv[1:]))
