"""The Geant4 results in the manual are those of the reference, and the README repeats them as they stand there."""

import json

import pytest

from tests.helpers import ROOT

METRICS = ("efficiency", "direction_median_deg", "direction_mean_deg", "x0_rms_m", "theta_bias_deg", "error_coverage")


def table_rows(page, start):
    lines = (ROOT / page).read_text(encoding="utf-8").splitlines()
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if line.startswith(start)]


@pytest.fixture
def results():
    """The rows of EH1 in docs/trackers.md, by tracker and RPC mode."""
    rows = table_rows("docs/trackers.md", "| EH1 |")
    assert len(rows) == 5
    return {(tracker, rpc): dict(zip(METRICS, cells, strict=True)) for _, rpc, tracker, *cells in rows}


def test_the_table_agrees_with_the_reference(results):
    reference = json.loads((ROOT / "reports/reference/figures.json").read_text())["value_and_error"]
    for (tracker, rpc), row in results.items():
        for metric, cell in row.items():
            if cell:
                name = "efficiency_one_rpc" if (metric, rpc) == ("efficiency", "require") else metric
                value, error = reference[f"EH1 geant4 {tracker} rpc-{rpc}"][name]
                rounding = 0.5 * 10 ** -len(cell.partition(".")[2])
                # The reference may come from another processor.
                assert float(cell) == pytest.approx(value, abs=rounding + error), (tracker, rpc, metric)


def test_the_readme_repeats_the_table(results):
    def column(tracker):
        with_rpc, without = results[tracker, "require"], results[tracker, "off"]
        angles = "{direction_mean_deg}°, {direction_median_deg}°".format_map
        position = f"{with_rpc['x0_rms_m']} m"
        return [with_rpc["efficiency"], angles(with_rpc), position, without["efficiency"], angles(without)]

    rows = table_rows("README.md", ("| **With", "| Direction", "| Position"))
    assert [[row[index] for row in rows] for index in (2, 3)] == [column("lms"), column("likelihood")]
