"""Judge reconstructions: reports, comparisons and studies."""

from typing import TYPE_CHECKING, Any

from recon.base.lazy import public_name

if TYPE_CHECKING:
    from validation.benchmarking.run import benchmark
    from validation.comparison.compare import compare
    from validation.comparison.regress import regress
    from validation.comparison.trust import trust_study
    from validation.crosscheck.run import crosscheck_sample
    from validation.display.files import display_events, draw_event
    from validation.fitting.errors import fit_error_scales
    from validation.fitting.light import fit_light
    from validation.fitting.likelihood import fit_likelihood_model
    from validation.offsets.study import offset_study
    from validation.reporting.result import Report
    from validation.samples.production import simulate_file
    from validation.settings import CompareSettings, Config
    from validation.suite.extensions import extensions_study
    from validation.suite.run import validate
    from validation.track_report.run import report
    from validation.tuning.run import tune
    from validation.tuning.tuned import Tuned, load_tuned

__all__ = [
    "CompareSettings",
    "Config",
    "Report",
    "Tuned",
    "benchmark",
    "compare",
    "crosscheck_sample",
    "display_events",
    "draw_event",
    "extensions_study",
    "fit_error_scales",
    "fit_light",
    "fit_likelihood_model",
    "load_tuned",
    "offset_study",
    "regress",
    "report",
    "simulate_file",
    "trust_study",
    "tune",
    "validate",
]

_NAMES_BY_MODULE = {
    "benchmarking.run": ["benchmark"],
    "comparison.compare": ["compare"],
    "comparison.regress": ["regress"],
    "comparison.trust": ["trust_study"],
    "settings": ["CompareSettings", "Config"],
    "crosscheck.run": ["crosscheck_sample"],
    "display.files": ["display_events", "draw_event"],
    "fitting.errors": ["fit_error_scales"],
    "fitting.light": ["fit_light"],
    "fitting.likelihood": ["fit_likelihood_model"],
    "offsets.study": ["offset_study"],
    "reporting.result": ["Report"],
    "samples.production": ["simulate_file"],
    "suite.extensions": ["extensions_study"],
    "suite.run": ["validate"],
    "track_report.run": ["report"],
    "tuning.tuned": ["Tuned", "load_tuned"],
    "tuning.run": ["tune"],
}


def __getattr__(name: str) -> Any:
    return public_name(__name__, name, _NAMES_BY_MODULE)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
