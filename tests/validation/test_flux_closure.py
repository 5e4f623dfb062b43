"""``validate`` recovers each hall's sky from its own tracks."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import recon
import validation
from tests.browser import layout_faults
from tests.helpers import DIRECT, EH1
from tests.seeds import assert_between, seeded
from validation.flux import response
from validation.measure.estimates import Estimate
from validation.measure.flux import CHI2, MISPLACED, TOTAL_RATIO
from validation.measure.limits import Limit, Limits
from validation.samples.plans import SamplePlan, Tracking
from validation.suite.closure import close_loop, closure_plans
from validation.suite.events import PlannedEvents
from validation.suite.plan import main_plans
from validation.suite.run import BUILT_IN_LIMITS
from validation.suite.samples import run_sample

PLAN = SamplePlan(EH1, "direct", 8000, [Tracking("lms", "off"), Tracking("lms", "require")])


@pytest.fixture(scope="module")
def scenarios(tmp_path_factory):
    # The sample is the start of a larger one, as that of the first hall is.
    plans = [PLAN, replace(PLAN, events=10_000)]
    source = PlannedEvents(plans, tmp_path_factory.mktemp("closure"), seeded(1), DIRECT, recon.Workers())
    return run_sample(PLAN, source).scenarios


def broken_metrics(scenarios):
    closure = close_loop(PLAN, scenarios, DIRECT, recon.Workers())
    checks = Limits.from_toml(BUILT_IN_LIMITS).check({closure.name: closure.metrics()}, "", warn_of_unused=False)
    assert len(checks.applied) == 3
    return {check.limit.metric for check in checks.applied if not check.passed}


@pytest.mark.statistical
def test_the_loop_closes_as_the_command_would(scenarios, tmp_path):
    closure = close_loop(PLAN, scenarios, DIRECT, recon.Workers())
    assert_between(closure.metrics()[TOTAL_RATIO].value, 0.91, 1.11)
    assert_between(closure.metrics()[CHI2].value, high=3)
    events, config = scenarios[0].outcomes.events.files, DIRECT.changed(flux={"twin_events": PLAN.events})
    rows = validation.measure_flux(events, tmp_path, config=config).metrics["bins"]
    np.testing.assert_allclose([row["flux_hz_m2"] for row in rows], closure.recovered.per_m2 / closure.live_time_s)


@pytest.mark.statistical
def test_a_wrong_area_and_a_wrong_north_break_the_limits(scenarios, monkeypatch):
    area_m2 = response.target_area_m2(EH1)
    monkeypatch.setattr(response, "target_area_m2", lambda _: 1.2 * area_m2)
    assert TOTAL_RATIO in broken_metrics(scenarios)
    turned = [each.table.assign(phi_deg=each.table["phi_deg"] + 180) for each in scenarios]
    faulty = [SimpleNamespace(outcomes=scenarios[0].outcomes, table=table) for table in turned]
    assert {CHI2, MISPLACED} <= broken_metrics(faulty)


def test_each_hall_is_closed_once_and_only_under_its_own_sky():
    halls = [EH1, recon.load_hall("EH3")]
    plans = list(main_plans(halls, ["direct", "realistic"], 8000, None))
    closed = closure_plans(plans, validation.Config())
    assert sorted((plan.hall.name, plan.light, plan.events) for plan in closed) == [
        ("EH1", "realistic", 8000),
        ("EH3", "realistic", 8000),
    ]
    assert closure_plans(plans, validation.Config().changed(simulation={"muons": {"direction_deg": (10, 0)}})) == []


def test_a_limit_on_a_whole_hall_does_not_reach_its_flux():
    measured = {
        "EH2 direct lms rpc-off": {"efficiency": Estimate(1, 0, 9)},
        "EH2 direct flux": {TOTAL_RATIO: Estimate(1, 0, 9)},
    }
    limits = Limits(limit=[Limit(scenario="EH2 *", metric=metric, min=0.5) for metric in ("efficiency", TOTAL_RATIO)])
    assert [check.scenario for check in limits.check(measured, "").applied] == list(measured)


@pytest.mark.statistical
def test_the_page_shows_both_skies(muonpool, tmp_path):
    (tmp_path / "limits.toml").write_text(f'[[limit]]\nscenario = "eh2 direct flux"\nmetric = "{CHI2}"\nmax = 0.01\n')
    options = "--events", 2000, "--seed", seeded(1), "--limits", "limits.toml"
    status, out, _ = muonpool("validate", "--hall", "EH2", "--light", "direct", *options, "-o", "out")
    assert (status, "1 of 1 limits broken" in out) == (1, True)
    assert all(f">{title}<" in (tmp_path / "out/index.html").read_text() for title in ("Generated", "Recovered"))
    assert list(json.loads((tmp_path / "out/metrics.json").read_text())["flux"]) == ["EH2 direct flux"]
    assert layout_faults(tmp_path / "out/index.html") == []
