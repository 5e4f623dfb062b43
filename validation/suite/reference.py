"""The stored reference of ``validate``: its metrics, and just enough more to compare with them event by event."""

import base64
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon.base.arrays import Array
from recon.base.errors import InputError, first_few
from recon.base.outputs import check_outputs, write_texts
from recon.files.identity import fingerprint_text
from validation.comparison.changes import FEWEST_TRACKS, Change, difference, judge, mcnemar, signs, tested
from validation.comparison.verdict import Verdict
from validation.config import CompareSettings
from validation.measure.estimates import estimate
from validation.measure.metrics import HEADLINE, Metric
from validation.measure.scenario import Scenario

_METRICS_FILE = "figures.json"
_PAIRING_FILE = "pairing.json"
_FORMAT_VERSION = 1
_BLOCKS = 20
# Resolution may not be called better if this share of the reference's tracks was lost: those may be the hard ones.
_LOST_SHARE = 0.01


def _rounded(value: float) -> float | None:
    return float(f"{value:.5g}") if np.isfinite(value) else None


def _blocks(metric: Metric, values: Array) -> list[float | None]:
    return [_rounded(estimate(part, metric.statistic).value) for part in np.array_split(values, _BLOCKS)]


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        yield from _flat(value, f"{prefix}{name}.") if isinstance(value, Mapping) else [(prefix + name, value)]


def _one_a_line(content: Mapping[str, Any], depth: int, indent: str = "") -> str:
    """JSON that is spread over lines only to a depth, so that a diff shows one metric a line."""
    lines = [
        f"{indent} {json.dumps(key)}: "
        + (
            _one_a_line(value, depth - 1, indent + " ")
            if depth > 1 and isinstance(value, Mapping)
            else json.dumps(value)
        )
        for key, value in content.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def holds_reference(folder: Path) -> bool:
    return (folder / _METRICS_FILE).exists()


def check_writable(folder: Path) -> None:
    check_outputs([folder / _METRICS_FILE, folder / _PAIRING_FILE])


def write_reference(folder: Path, scenarios: Sequence[Scenario], generator: Mapping[str, Any]) -> None:
    """``generator`` is all that decides the events: the seed, their number and the simulation's settings."""
    values = {}
    pairing = {}
    for s in scenarios:
        measured = [metric for metric in HEADLINE if metric.name in s.metrics]
        values[s.name] = {
            m.name: [_rounded(s.metrics[m.name].value), _rounded(s.metrics[m.name].error)] for m in measured
        }
        pairing[s.name] = {
            "events": fingerprint_text(s.outcomes.events.fingerprint),
            "found": base64.b64encode(np.packbits(s.table["found"]).tobytes()).decode(),
            "blocks": {m.name: _blocks(m, m.of(s.table)) for m in measured if m.kind != "efficiency"},
        }
    head = {"format_version": _FORMAT_VERSION}
    texts = {
        _METRICS_FILE: _one_a_line(head | {"generator": dict(_flat(generator)), "value_and_error": values}, 3),
        _PAIRING_FILE: _one_a_line(head | {"scenarios": pairing}, 2),
    }
    write_texts(folder, {name: text + "\n" for name, text in texts.items()})


class Reference:
    """Raises InputError if the folder's files are damaged."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            values, pairing = (
                json.loads((folder / name).read_text(encoding="utf-8-sig")) for name in (_METRICS_FILE, _PAIRING_FILE)
            )
            if max(values["format_version"], pairing["format_version"]) > _FORMAT_VERSION:
                raise InputError(f"{folder}: its format is newer than this program's; upgrade muonpool")
            self._generator = dict(values["generator"])
            self._metrics = {
                name: {metric: np.array(pair, float).reshape(2) for metric, pair in metrics.items()}
                for name, metrics in values["value_and_error"].items()
            }
            stored = {name: pairing["scenarios"][name] for name in self._metrics}
            self._events = {name: entry["events"] for name, entry in stored.items()}
            self._found = {
                n: np.unpackbits(np.frombuffer(base64.b64decode(e["found"]), np.uint8)) > 0 for n, e in stored.items()
            }
            self._blocks = {
                n: {m: np.array(b, float).reshape(_BLOCKS) for m, b in e["blocks"].items()} for n, e in stored.items()
            }
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{folder}: the reference is damaged ({error!r}); write it again with --update-reference"
            ) from None

    def check(
        self, scenarios: Sequence[Scenario], generator: Mapping[str, Any], settings: CompareSettings
    ) -> tuple[Verdict, list[str]]:
        """The verdict, and notes on how it was reached."""
        known = [s for s in scenarios if s.name in self._metrics]
        paired = [s.name for s in known if self._events[s.name] == fingerprint_text(s.outcomes.events.fingerprint)]
        changes = [c for s in known for c in (self._paired(s) if s.name in paired else self._independent(s))]
        problems = [f"{s.name} has no tracks" for s in known if not s.table["found"].any()]
        if not known:
            problems.append(f"{self._folder} has none of these scenarios")
        notes = []
        if len(paired) < len(known):
            now = json.loads(json.dumps(dict(_flat(generator))))
            differing = [
                f"{key} {self._generator.get(key)} to {value}"
                for key, value in now.items()
                if self._generator.get(key) != value
            ]
            cause = (
                f"settings changed ({first_few(differing)})" if differing else "code, or a library under it, changed"
            )
            notes.append(
                f"The generator's {cause}: {len(known) - len(paired)} of {len(known)} scenarios have other events than "
                "the reference, and are compared as independent samples."
            )
        if unknown := [s.name for s in scenarios if s.name not in self._metrics]:
            notes.append(f"Not in the reference: {first_few(unknown)}.")
        identical = len(paired) == len(known) and all(c.base == c.new and c.error == 0 for c in changes)
        return Verdict(judge(changes, settings), identical, problems), notes

    def _independent(self, scenario: Scenario) -> Iterator[Change]:
        for metric in HEADLINE:
            stored = self._metrics[scenario.name].get(metric.name)
            now = scenario.metrics.get(metric.name)
            if stored is not None and now is not None:
                value, error = stored
                yield tested(
                    scenario.name, metric, value, now.value, np.hypot(error, now.error), max(now.entries - 1, 1)
                )

    def _paired(self, scenario: Scenario) -> Iterator[Change]:
        """Efficiency event by event. The rest block by block, on the events that the reference found."""
        name = scenario.name
        table = scenario.table
        found = self._found[name][: len(table)]
        lost_tracks = (found & ~table["found"]).sum() > _LOST_SHARE * found.sum()
        for metric in (metric for metric in HEADLINE if metric.name in self._metrics[name]):
            values = metric.of(table)
            if metric.kind == "efficiency":
                yield mcnemar(name, metric, found[np.isfinite(values)].astype(float), values[np.isfinite(values)])
                continue
            values = np.where(found, values, np.nan)
            if np.isfinite(values).sum() < FEWEST_TRACKS:
                continue
            before, _ = self._metrics[name][metric.name]
            after = float(f"{estimate(values, metric.statistic).value:.5g}")
            before_sign, after_sign = signs(metric, before, after)
            steps = (
                after_sign * np.array(_blocks(metric, values), float) - before_sign * self._blocks[name][metric.name]
            )
            spread = estimate(steps, "mean")
            flattered = lost_tracks and difference(metric, before, after) < 0
            change = tested(name, metric, before, after, spread.error, max(spread.entries - 1, 1))
            yield Change(name, metric, before, after, spread.error, 1.0) if flattered else change
