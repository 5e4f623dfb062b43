"""Descriptions are read as people write them, refused if they cannot be, and carried by the files made in them."""

import copy
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recon
from recon.hall import HALL_NAMES
from recon.hall.daya_bay import DESCRIPTIONS, is_daya_bay, pool_shape
from recon.hall.description_files import write_hall
from recon.hall.loading import loadable_name
from recon.hall.tank import mirror_symmetries
from tests.helpers import EH1
from tests.tanks import QUARRY, SILO, drawn_tank, hall_from, pmts_in, write_tank

QUARRY_PMTS = pmts_in(QUARRY)
ABSENT = object()


def edited(values, place, value):
    """Return a copy of a description with one value changed. ``place`` is as in "zone.0.floor_m"."""
    values = table = copy.deepcopy(values)
    *path, last = (int(part) if part.isdigit() else part for part in place.split("."))
    for part in path:
        table = table[part]
    if value is ABSENT:
        del table[last]
    else:
        table[last] = value
    return values


def test_a_description_gives_its_shapes_and_its_site(tmp_path):
    hall = recon.load_hall(write_tank(tmp_path, QUARRY))
    assert (hall.name, hall.zone_names, hall.tank.lid) == ("quarry", ("core", "outer veto"), "open")
    assert hall.tank.centre_m == (7.0, 5.4, 4.0)
    assert [vessel.radius_m for vessel in hall.tank.vessels] == [1.3, 0.8, 0.6]
    assert (hall.rpc_z_m, hall.rpc_centre_m, hall.rpc_resolution_m) == (9.0, (7.0, 5.0), 0.05)
    assert hall.azimuth_deg(20) == 180
    assert np.array_equal(hall.pmts.to_frame()["detector"], QUARRY_PMTS["detector"])


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("zone.0.corners_m.2", [7.0, 4.0], r"zone\[1\].corners_m is concave at \[7.0, 4.0\]; .* move that corner"),
        ("zone.0.corners_m", [[2, 2], [9, 6], [9, 2], [2, 6]], r"zone\[1\].corners_m .* walls cross; list the corners"),
        ("zone.0.corners_m", [[2, 2], [9, 6], [2, 2]], r"zone\[1\].corners_m has fewer than three"),
        ("zone.0.corners_m", [2, 2, 9, 6], r"zone\[1\].corners_m\[1\].* as \[x, y\]"),
        ("zone.0.corners_m.1", [10, 1.5, 0], r"zone\[1\].corners_m\[2\].* as \[x, y\]"),
        ("zone.0.corners_m.1", [15.0, 1.5], r"zone\[1\].corners_m reaches beyond the wall of outer veto; list"),
        ("zone.0.radius_m", 3, r"zone\[1\]: give either radius_m"),
        ("zone.0.corners_m", ABSENT, r"zone\[1\]: give either radius_m"),
        ("zone.1.floor_m", 10.0, r"zone\[2\].floor_m = 10 leaves no water"),
        ("zone.0.floor_m", -1.0, r"zone\[1\].floor_m = -1 is below the floor of outer veto"),
        ("zone.1.name", "Core", r"zone\[2\].name = 'Core' is that of another zone"),
        ("zone.1.name", "=1+1", r"zone\[2\].name = '=1\+1': .* use letters and digits"),
        ("zone.0.trigger_multiplicity", 0, r"zone\[1\].trigger_multiplicity = 0: .*greater than 0"),
        ("zone", QUARRY["zone"][::-1], r"list the zones from the inside out"),
        ("zone", QUARRY["zone"] * 2, r"zone: there are 4; give at most 2"),
        ("vessel.0.centre_m", [2.0, 4.5], r"vessel\[1\].centre_m .* through the wall of core; move it"),
        ("vessel.0.centre_m", [40, 4.5], r"vessel\[1\].centre_m .* outside outer veto; move it"),
        ("vessel.0.centre_m", 4, r"vessel\[1\].centre_m.* as \[x, y\]"),
        ("vessel.0.centre_m", [4], r"vessel\[1\].centre_m.* as \[x, y\]"),
        ("vessel.0.bottom_m", 1.0, r"vessel\[1\].bottom_m = 1 goes through the floor of core; raise it to 1.2"),
        ("vessel.0.bottom_m", 7.0, r"vessel\[1\].bottom_m = 7 is not below"),
        ("vessel.0.top_m", 9.0, r"vessel\[1\].top_m = 9 is above the water; end the vessel at top_m = 8"),
        ("vessel.1.centre_m", [5.5, 4.5], r"vessel\[2\].centre_m puts it into vessel 1"),
        ("vessel.0.is_ad", True, r"vessel\[1\].is_ad is only for"),
        ("vessel.0.radius_m", 1300, r"vessel\[1\].radius_m has 1300, which looks like .*millimetres; give .* metres"),
        ("top_m", 8000, r"top_m has 8000, which looks like millimetres"),
        ("top_m", float("nan"), r"top_m = nan: .*finite"),
        ("rpc.resolution_m", 50, r"rpc.resolution_m has 50, which looks like millimetres"),
        ("rpc.z_m", 4, r"rpc.z_m = 4 is in the water"),
        ("lid", "closed", r"lid = 'closed': .*'open' or 'reflective'"),
        ("zone.0.flor_m", 1, r"unknown key zone\[1\].flor_m; did you mean floor_m\?"),
        ("vessel.0.radius_mm", 1300, r"unknown key vessel\[1\].radius_mm; give radius_m, in metres"),
        ("site.lid", "open", r"unknown key site.lid; move it above the first table"),
        ("vessels", QUARRY["vessel"], r"unknown key vessels; did you mean vessel\?"),
        ("lms", {"min_hit_charge": 3}, r"unknown key lms.min_hit_charge; did you mean min_hit_charge_pe\?"),
        ("vessel.0", {"center_m": [4, 4]}, r"unknown key vessel\[1\].center_m; did you mean centre_m\?"),
        ("vessel.0.diameter_m", 2, r"unknown key vessel\[1\].diameter_m; give radius_m, which is half"),
        ("simulation", {"light": "direct"}, r"unknown key simulation; .* move it to a --config file"),
        ("zone.0.trigger_multiplicity", 800, r"zone\[1\].trigger_multiplicity = 800 is more than the zone's 68 PMTs"),
        ("site.overburden_mwe", 1.4e6, r"site.overburden_mwe = 1400000.0: .*less than"),
        ("site.overburden_mwe", ABSENT, r"site.overburden_mwe is missing"),
        ("pmts", "elsewhere.csv", r"pmts names .*elsewhere.csv, which is no file"),
    ],
)
def test_a_description_that_cannot_be_is_refused_with_its_key_and_the_cure(tmp_path, place, value, message):
    path = write_tank(tmp_path, edited(QUARRY, place, value), QUARRY_PMTS)
    with pytest.raises(recon.InputError, match=f"quarry.toml: .*{message}"):
        recon.load_hall(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"x_m": 4.0, "y_m": 4.5, "z_m": 4.0},
            r"PMT 1 at \(4.0, 4.5, 4.0\) is outside the core of quarry, inside vessel 1",
        ),
        ({"z_m": 8.5}, "PMT 1 .* is outside the core"),
        ({"detector": "outer veto"}, "PMT 1 .* is outside the outer veto"),
        ({"detector": "IWS"}, "detector is 'IWS'; write core or outer veto"),
    ],
)
def test_a_pmt_outside_its_water_is_refused(tmp_path, change, message):
    pmts = QUARRY_PMTS.copy()
    pmts.loc[0, list(change)] = list(change.values())
    with pytest.raises(recon.InputError, match=message):
        recon.load_hall(write_tank(tmp_path, QUARRY, pmts))


@pytest.mark.parametrize(
    ("factors", "shift_m", "cause"),
    [
        (1000, 0, "millimetres"),
        (100, 0, "centimetres"),
        (1, -0.27 * pmts_in(SILO)[["nx", "ny", "nz"]].to_numpy(), "on their walls or just beyond"),
        (1, (0, 0, 8), "measured from the floor"),
    ],
)
def test_a_misplaced_table_gets_its_own_cause_though_the_origin_is_in_the_water(tmp_path, factors, shift_m, cause):
    pmts = pmts_in(SILO)
    pmts[["x_m", "y_m", "z_m"]] = pmts[["x_m", "y_m", "z_m"]].to_numpy() * factors + shift_m
    with pytest.raises(recon.InputError, match=cause):
        recon.load_hall(write_tank(tmp_path, SILO, pmts))


def test_a_pmt_may_look_at_a_vessel_close_by(tmp_path, recwarn):
    pmts = pmts_in(SILO)
    pmts.loc[0, ["x_m", "y_m", "z_m", "nx", "ny", "nz"]] = 1.3, 0, -4, -1, 0, 0
    assert recon.load_hall(write_tank(tmp_path, SILO, pmts)).pmts.live.all()
    assert not recwarn.list


def test_a_shipped_hall_with_another_table_is_handed_on_with_that_table(tmp_path):
    hall = EH1.with_pmts(recon.PmtTable.from_frame(EH1.pmts.to_frame()[::2]))
    assert len(recon.load_hall(loadable_name(hall, tmp_path)).pmts) == 144
    assert loadable_name(EH1, tmp_path) == "EH1"


def test_only_a_tank_of_two_zones_needs_the_column_detector(tmp_path):
    assert recon.load_hall(write_tank(tmp_path, SILO, pmts_in(SILO).drop(columns="detector"))).pmts.in_pool.all()
    with pytest.raises(recon.InputError, match="detector"):
        recon.load_hall(write_tank(tmp_path, QUARRY, QUARRY_PMTS.drop(columns="detector")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_description_that_was_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = write_tank(tmp_path, QUARRY)
    clean = recon.load_hall(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert recon.load_hall(path) == clean


def test_an_outline_may_run_clockwise_and_be_closed():
    corners_m = QUARRY["zone"][0]["corners_m"]
    other = hall_from(edited(QUARRY, "zone.0.corners_m", [corners_m[0], *corners_m[::-1]]))
    assert other.tank.inner.area_m2() == pytest.approx(hall_from(QUARRY).tank.inner.area_m2())
    assert pool_shape(other) == pool_shape(hall_from(QUARRY))


@given(st.integers(0, 10**6))
def test_any_description_is_written_as_it_was_read(tmp_path_factory, seed):
    hall = recon.load_hall(write_tank(tmp_path_factory.mktemp("given"), drawn_tank(np.random.default_rng(seed))))
    again = recon.load_hall(write_hall(hall, tmp_path_factory.mktemp("written")))
    assert replace(again, pmts=hall.pmts) == hall
    pd.testing.assert_frame_equal(again.pmts.to_frame(), hall.pmts.to_frame())


@pytest.mark.parametrize("name", HALL_NAMES)
def test_a_copy_of_a_shipped_description_is_that_hall(tmp_path, name):
    shutil.copytree(DESCRIPTIONS, tmp_path / "copy")
    assert recon.load_hall(tmp_path / "copy" / f"{name}.toml") == recon.load_hall(name)


def test_a_hall_is_known_by_its_shapes_and_not_by_its_name():
    assert pool_shape(replace(EH1, name="EH3")) == "near"
    impostor = hall_from(SILO | {"name": "EH1"})
    assert not is_daya_bay(impostor)
    assert pool_shape(impostor) == pool_shape(hall_from(SILO)) != "near"


@pytest.mark.parametrize(
    ("centre_m", "mirrors"), [([0, 0], (True, True)), ([1, 0], (False, True)), ([1, 0.01], (False, False))]
)
def test_only_the_symmetries_of_the_description_are_found(centre_m, mirrors):
    assert mirror_symmetries(hall_from(edited(SILO, "vessel.0.centre_m", centre_m)).tank) == mirrors


def test_a_description_replaces_defaults_and_yields_to_the_users_settings():
    hall = hall_from(QUARRY | {"time_walk": {"at_2_pe_ns": 1.0}, "lms": {"min_hit_charge_pe": 2.5}})
    completed = hall.completed(recon.ReconSettings())
    assert (completed.time_walk.at_2_pe_ns, completed.lms.min_hit_charge_pe) == (1.0, 2.5)
    assert completed.lms.rpc_resolution_m == completed.likelihood.rpc_resolution_m == 0.05
    papers = {"time_walk": {"at_2_pe_ns": recon.ReconSettings().time_walk.at_2_pe_ns}}
    assert hall.completed(recon.ReconSettings().changed(**papers)).time_walk.at_2_pe_ns == 6.8
