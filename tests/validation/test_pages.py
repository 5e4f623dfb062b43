import re

import numpy as np
import pytest

from tests.browser import layout_faults
from validation.measure.estimates import UNKNOWN, Estimate, share
from validation.measure.limits import Limit, Limits
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.panel import Panel, Style
from validation.plots.style import efficiency, shares_in
from validation.reporting.page import Page, Plot, Section, Table
from validation.reporting.tables import broken_rows, failures_table


def test_the_browser_finds_each_kind_of_fault(tmp_path):
    wide = Table(["column"] * 30, [])
    crowded = Chart([[Panel(Axis("a label that is far too long " * 4), Axis()) for _ in range(2)]])
    tall = Plot(Chart([[Panel(Axis(), Axis())]], height_px=1200), "")
    sections = [Section("Wide", [wide]), Section("Crowded", [Plot(crowded, "")])]
    html = Page("", "", None, sections=sections, headline=tall).html()
    html = html.replace('id="section-1"', 'style="overflow-x: auto"')
    (tmp_path / "index.html").write_text(html)
    faults = "\n".join(layout_faults(tmp_path / "index.html"))
    for fault in (
        'at 1300 px, cut off: div "column',
        'cut off: text "a label',
        'overprinted: text "a label',
        "below the first screen",
        'opens nothing: a "Wide"',
    ):
        assert fault in faults


def test_long_names_and_many_failures_fit(tmp_path):
    name = "/a/long/path" * 12
    row = [name, "Direction error, mean (deg)", Estimate(1, 0.1, 1), "limit: at most 0.5", "+0.5 (+100%)"]
    panel = Panel(Axis(), Axis())
    for number in range(6):
        panel.line([0, 1], [0, number], Style("black", f"{name}{number}"))
    chart = Plot(Chart([[panel]]), name)
    page = Page(
        name, name, False, [name], [Section(name, [Table([name] * 5, [row])])] * 2, failures_table([row] * 40), chart
    )
    (tmp_path / "index.html").write_text(page.html())
    assert (page.html().count('class="bad"'), "and 34 more" in page.html()) == (40, True)
    assert layout_faults(tmp_path / "index.html") == []


def test_a_broken_limit_says_by_how_much():
    limits = Limits(limit=[Limit(metric="beta_mean", min=0.8, max=1.2)])
    values = {"low": Estimate(0.6, 0, 9), "met": Estimate(1, 0, 9), "high": Estimate(1.8, 0, 9), "empty": UNKNOWN}
    values["just low"] = Estimate(0.798, 0, 9)
    checks = limits.check({name: {"beta_mean": value} for name, value in values.items()}, "")
    off_by = {row[0]: row[-1] for row in broken_rows(checks)}
    assert off_by == {
        "low": "-0.2 (-25%)",
        "high": "+0.6 (+50%)",
        "empty": "not measured",
        "just low": "-0.002 (-0.25%)",
    }


def test_an_efficiencys_bars_are_the_tables_intervals_at_0_and_1_too():
    passed, total = np.array([0, 3, 10, 0]), np.array([10, 10, 10, 0])
    panel = Panel(Axis(), Axis())
    efficiency(panel, np.arange(5), passed, total, Style("black"))
    bars, dots = panel.marks
    low, high, _ = bars.y.reshape(-1, 3).T
    np.testing.assert_allclose(dots.y, [0, 0.3, 1, np.nan])
    np.testing.assert_allclose((high - low) / 2, [share(*counts).error for counts in zip(passed, total, strict=True)])
    assert (low[0], high[2]) == (0, 1)
    assert high[0] == pytest.approx(1 / 11, rel=1e-3)


def test_shares_do_not_depend_on_the_samples_size():
    values = np.array([0.5, 1.5, 1.5, 9, np.nan])
    assert (
        shares_in(values, np.arange(3)).tolist() == shares_in(np.tile(values, 4), np.arange(3)).tolist() == [0.25, 0.5]
    )


@pytest.mark.parametrize(
    ("options", "values", "labels"),
    [
        ({}, [-0.3, 0.3], "-0.2 0 0.2"),
        ({"low": 0}, [25_000], "0 10k 20k"),
        ({"step": 90}, [-180, 180], "-180 -90 0 90 180"),
        ({"whole": True}, [0, 2], "0 1 2"),
        ({"log": True}, [0, 1e-5, 1], "1e-5 0.001 0.1"),
        ({"log": True}, [0.2, 0.6], "0.2 0.5"),
        ({}, [np.nan, np.inf], "-1 -0.5 0 0.5 1"),
    ],
)
def test_ticks(options, values, labels):
    axis = Axis(**options)
    axis.include(np.array(values))
    assert " ".join(axis.ticks(4).values()) == labels


def test_a_line_lies_where_its_ticks_say_and_breaks_at_nan():
    panel = Panel(Axis("", 0, 4), Axis("", 1, 100, log=True))
    panel.line([0, 1, 2, 4], [1, 10, np.nan, 100], Style("red", "<script>"))
    svg = Chart([[panel]], height_px=210).svg()
    *_, path = re.findall(r'd="([^"]*)" stroke="red"', svg)
    assert re.findall(r"([ML])\S+ ([\d.]+)", path) == [("M", "205.0"), ("L", "105.0"), ("M", "5.0")]
    heights = [float(re.search(rf'y="([\d.]+)"[^>]*"end">{tick}<', svg)[1]) for tick in (1, 10, 100)]
    frame_top = float(re.search(r'<svg x="[\d.]+" y="([\d.]+)"', svg)[1])
    assert np.subtract(heights, frame_top).tolist() == [205, 105, 5]
    assert ("<script>" in svg, "&lt;script&gt;" in svg) == (False, True)
