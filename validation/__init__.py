"""Judge reconstructions: reports, comparisons and studies. Each command is one of these functions.

The names are imported on first use, so that ``muonpool --help`` need not load the scientific libraries.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from validation.benchmarking import benchmark
    from validation.comparison.compare import compare
    from validation.comparison.regress import regress
    from validation.comparison.trust import trust_study
    from validation.config import CompareSettings, Config
    from validation.crosscheck.run import crosscheck_sample
    from validation.display.files import display_events, draw_event
    from validation.extensions import extensions_study
    from validation.fitting.errors import fit_error_scales
    from validation.fitting.light import fit_light
    from validation.fitting.likelihood import fit_likelihood_model
    from validation.main_job import validate
    from validation.offsets.study import offset_study
    from validation.pages.result import Report
    from validation.production import simulate_file
    from validation.reporting import report

__all__ = [
    "CompareSettings",
    "Config",
    "Report",
    "benchmark",
    "compare",
    "crosscheck_sample",
    "display_events",
    "draw_event",
    "extensions_study",
    "fit_error_scales",
    "fit_light",
    "fit_likelihood_model",
    "offset_study",
    "regress",
    "report",
    "simulate_file",
    "trust_study",
    "validate",
]

_HOMES = {
    "CompareSettings": "config",
    "Config": "config",
    "Report": "pages.result",
    "benchmark": "benchmarking",
    "compare": "comparison.compare",
    "crosscheck_sample": "crosscheck.run",
    "display_events": "display.files",
    "draw_event": "display.files",
    "extensions_study": "extensions",
    "fit_error_scales": "fitting.errors",
    "fit_light": "fitting.light",
    "fit_likelihood_model": "fitting.likelihood",
    "offset_study": "offsets.study",
    "regress": "comparison.regress",
    "report": "reporting",
    "simulate_file": "production",
    "trust_study": "comparison.trust",
    "validate": "main_job",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'validation' has no attribute {name!r}")
    return getattr(importlib.import_module(f"validation.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
