"""Checkpoints and reports belong to the source that made them."""

import inspect

import pytest

import recon
import validation
from recon.base.source import source_digest
from tests.helpers import DIRECT
from validation.reporting.result import REPORT_FILES


class StoppedError(Exception):
    pass


def test_a_calibration_resumes_only_from_passes_of_the_same_source(events_file, tmp_path, monkeypatch):
    def resumed_after():
        settings = DIRECT.changed(global_fit={"max_passes": 1})
        return recon.calibrate(recon.EventFiles(events_file), tmp_path / "o.csv", settings=settings).resumed_after

    assert [resumed_after(), resumed_after()] == [0, 1]
    monkeypatch.setitem(inspect.unwrap(recon.calibrate).__globals__, "SOURCE_DIGEST", "edited")
    with pytest.warns(recon.InputWarning, match="source of muonpool; starting afresh"):
        assert resumed_after() == 0


def test_a_tuning_resumes_only_from_steps_of_the_same_source(events_file, tmp_path, monkeypatch):
    def first_line():
        lines = []

        def stop_after_a_step(line):
            lines.append(line)
            if line.startswith("step 2"):
                raise StoppedError

        with pytest.raises(StoppedError):
            validation.tune(recon.EventFiles(events_file), tmp_path, on_step=stop_after_a_step)
        return lines[0].split()[0]

    monkeypatch.setattr("validation.tuning.data._require_enough", lambda *_: None)
    assert [first_line(), first_line()] == ["step", "resumed"]
    monkeypatch.setattr("validation.tuning.run.SOURCE_DIGEST", "edited")
    with pytest.warns(recon.InputWarning, match="source of muonpool; starting afresh"):
        assert first_line() == "step"


def test_every_file_of_a_report_names_the_source(muonpool, events_file, tracks_file, tmp_path):
    assert muonpool("compare", events_file, tracks_file, tracks_file, "-o", "out").status == 0
    assert [name for name in REPORT_FILES if source_digest() not in (tmp_path / "out" / name).read_text()] == []
