"""The light model's inputs mean what their names say, and a model fitted to other ones is refused."""

import numpy as np
import pytest

import recon
from recon.base.jit import entry_kernel
from recon.geometry import water
from recon.geometry.solids import solids_of
from recon.geometry.trajectory import Trajectory
from recon.hall import IWS, OWS, PMT_RADIUS_M
from recon.likelihood.light_model import density, model_file
from recon.likelihood.light_model.features import fill_inputs
from recon.likelihood.light_model.inputs import INPUT, INPUT_COUNT, Inputs
from recon.likelihood.light_model.model import live_rows, padded_count, predict, zone_evaluators, zone_record
from recon.likelihood.light_model.model_file import MODEL_FILE, ModelFile, save_models
from tests.helpers import EH1
from tests.tanks import moved

ALPHA = np.arccos(1 / 1.333)


@entry_kernel
def fill(solids, pmts, track, inputs):
    return fill_inputs(solids, pmts[0], track, inputs)


predicted = entry_kernel(predict)


def inputs_by_name(zone, point, travel, mirrors=(True, True)):
    """Return the light model's inputs for a track, after checking that every row is written."""
    values = np.full((INPUT_COUNT, len(live_rows(EH1, zone))), np.nan, np.float32)
    assert fill(solids_of(EH1.tank), zone_record(EH1, zone, mirrors), Trajectory(point, travel), values)
    assert np.isfinite(values).all()
    return Inputs(*values)


@pytest.mark.kernels
def test_the_inputs_of_one_pmt_beside_a_vertical_track():
    place = np.array([0.0, -3.692, -5.5])
    pmt = np.argmin(np.linalg.norm(EH1.pmts.position_m[live_rows(EH1, IWS)] - place, axis=1))
    off = np.hypot(2.0, 0.12)
    distance = off / np.sin(ALPHA)
    source_z = -5.5 + off / np.tan(ALPHA)
    after, before = -0.1 - source_z, source_z + 8.908
    incidence = np.sin(ALPHA) * 2 / off
    direct_pe = 18 * (1 + incidence) / (off * (1 + distance / 34) ** 2)

    def soft_sign(value, width):
        return value / np.hypot(value, width)

    def glow(centre_z, scale):
        z = np.linspace(-8.908, -0.1, 20_001)
        return np.trapezoid((off + scale) / np.hypot(z - centre_z, off + scale) ** 3, z) ** 0.25

    expected = Inputs(
        direct_light=np.sqrt(direct_pe / (direct_pe + 4)),
        track_nearness=off**-0.5,
        source_nearness=distance**-0.5,
        after_begin_sharp=soft_sign(after, 0.3 + 0.2 * off),
        before_end_sharp=soft_sign(before, 0.3 + 0.2 * off),
        after_begin_broad=soft_sign(after, 2 + off),
        before_end_broad=soft_sign(before, 2 + off),
        in_shadow=soft_sign(-0.3, 0.25),
        near_glow=glow(-5.5, 0.3),
        cone_glow=glow(source_z + 1.5, 1.5),
        far_glow=glow(source_z + 1.5, 5),
        incidence=incidence,
        facing_track=2 / off,
        shadow_depth_m=-0.3,
        source_distance_m=distance,
        pmt_x_m=0,
        pmt_y_m=3.692,
        facing_x=0,
        facing_y=-1,
        pmt_z_m=-5.5,
        facing_z=0,
        to_source_x=0,
        to_source_y=-2 / distance,
        to_source_z=np.cos(ALPHA),
        stretch_length=8.808**0.25,
        emission_cosine=np.cos(ALPHA),
        first_light_ns=(after + 1.385 * distance) / 0.299792458,
        log_water_path=np.log(8.808 + 0.02),
        interruption_m=0,
        travel_x=0,
        travel_y=0,
        travel_z=-1,
        entry_x_m=0,
        entry_y_m=1.692,
        entry_z_m=-0.1,
        exit_x_m=0,
        exit_y_m=1.692,
        exit_z_m=-8.908,
    )
    found = inputs_by_name(IWS, (0.0, -1.692, -5.0), (0.0, 0.0, -1.0))
    assert {name: row[pmt] for name, row in found._asdict().items()} == pytest.approx(expected._asdict(), abs=2e-4)


@pytest.mark.kernels
@pytest.mark.parametrize("mirrors", [(True, True), (False, True), (False, False)])
def test_the_inputs_of_a_slanted_track_through_both_zones_are_folded_in_the_mirrors_alone(mirrors):
    found = inputs_by_name(OWS, (1.0, -0.5, -5.0), (0.36, 0.0, -np.sqrt(1 - 0.36**2)), mirrors)
    x, y, _ = EH1.pmts.position_m[live_rows(EH1, OWS)].T
    x_sign, y_sign = np.where(mirrors[0] & (x < 0), -1, 1), np.where(mirrors[1] & (y < 0), -1, 1)
    slope = 0.36 / np.sqrt(1 - 0.36**2)
    np.testing.assert_allclose(found.pmt_x_m, x * x_sign, atol=1e-5)
    np.testing.assert_allclose(found.travel_x, 0.36 * x_sign, atol=1e-5)
    np.testing.assert_allclose(found.entry_x_m, (1 - 4.9 * slope) * x_sign, atol=1e-5)
    np.testing.assert_allclose(found.exit_x_m, (1 + 4.912 * slope) * x_sign, atol=1e-5)
    np.testing.assert_allclose(found.exit_y_m, -0.5 * y_sign, atol=1e-5)
    np.testing.assert_allclose(found.interruption_m, 8.808 * np.hypot(1, slope), atol=1e-4)


@pytest.mark.kernels
def test_both_forms_of_the_direct_light_law_are_the_published_one():
    for distance_m, incidence in ((0.5, 1.0), (2.0, 0.3), (4.0, -0.5)):
        path_m = distance_m / np.sin(ALPHA)
        seen_m2 = np.pi * PMT_RADIUS_M**2 * (1 + incidence) / 2
        published = 4770 * seen_m2 * np.exp(-path_m / 17) / (2 * np.pi * path_m * np.sin(ALPHA) ** 2)
        assert water.direct_pe(distance_m, path_m, incidence) == pytest.approx(published, rel=0.005)
        assert water.direct_pe_simd(distance_m, path_m, incidence) == pytest.approx(published, rel=0.03)


@pytest.mark.kernels
@pytest.mark.parametrize("zone", [IWS, OWS])
def test_a_prediction_is_the_networks_plain_matrix_product_and_brightest_beside_the_track(zone):
    model = ModelFile.read(MODEL_FILE).model(EH1)
    track = Trajectory((0.3, 3.0, -5.0), (0.06, -0.08, -np.sqrt(0.99)))
    layer = np.array(inputs_by_name(zone, *track))
    for matrix in model.sharp[zone]:
        expected = matrix[:, :-1] @ layer + matrix[:, -1:]
        layer = np.maximum(expected, 0)

    position_m = EH1.pmts.position_m[live_rows(EH1, zone)]
    prediction = np.zeros((density.PREDICTION_ROWS, padded_count(len(position_m))), np.float32)
    assert predicted(solids_of(EH1.tank), zone_evaluators(EH1, model, sharp=True)[zone], track, prediction)
    np.testing.assert_allclose(prediction[: density.OUTPUT_COUNT, : len(position_m)], expected, atol=2e-4)
    brightest = np.argmax([density.mean_charge(prediction, i) for i in range(len(position_m))])
    assert np.linalg.norm(position_m[brightest, :2] - (0.3, 3)) < 1.5


def test_the_starting_model_of_a_moved_pool_predicts_the_same_there():
    shift_m = np.array([30.0, -20.0, 10.0])
    hall = moved(EH1, shift_m)
    model_file, travel = ModelFile.read(MODEL_FILE), (0.06, -0.08, -np.sqrt(0.99))
    predictions = np.zeros((2, density.PREDICTION_ROWS, padded_count(121)), np.float32)
    for prediction, each, point_m in zip(
        predictions, (EH1, hall), np.add((0.3, 3, -5), [0 * shift_m, shift_m]), strict=True
    ):
        model = model_file.starting_model(each)._replace(mirrors=(False, False))
        evaluator = zone_evaluators(each, model, sharp=True)[IWS]
        assert predicted(solids_of(each.tank), evaluator, Trajectory(tuple(point_m), travel), prediction)
    np.testing.assert_allclose(*predictions[:, : density.OUTPUT_COUNT], atol=0.01)


def stored_with(path, **changes):
    """The shipped file with some arrays changed, or left out for None."""
    with np.load(MODEL_FILE) as shipped:
        np.savez(path, **{name: values for name, values in (dict(shipped) | changes).items() if values is not None})
    return path


def test_a_saved_model_has_the_names_and_reads_back(tmp_path):
    model = ModelFile.read(MODEL_FILE).model(recon.load_hall("EH3"))
    save_models({"far": [model]}, tmp_path / "model.npz")
    for path in (tmp_path / "model.npz", MODEL_FILE):
        with np.load(path) as stored:
            assert stored["input_names"].tolist() == list(Inputs._fields)
    np.testing.assert_array_equal(
        ModelFile.read(tmp_path / "model.npz").model(recon.load_hall("EH3")).sharp[OWS].last, model.sharp[OWS].last
    )


def test_a_model_of_other_inputs_is_refused(tmp_path):
    swapped = list(Inputs._fields)
    swapped[INPUT.pmt_x_m], swapped[INPUT.pmt_y_m] = "pmt_y_m", "pmt_x_m"
    for changes, cause in [
        ({"input_names": swapped}, "pmt_y_m in place 15, and ours pmt_x_m"),
        ({"input_names": Inputs._fields[:-1]}, "nothing in place 37, and ours exit_z_m"),
        ({"error_term_names": ["constant", "age"]}, "age in place 1"),
    ]:
        with pytest.raises(recon.InputError, match=f"{cause}.*muonpool fit likelihood"):
            ModelFile.read(stored_with(tmp_path / "model.npz", **changes)).model(EH1)


@pytest.mark.parametrize("units", [31, 114])
def test_a_layer_that_the_kernels_have_no_room_for_is_refused(tmp_path, units):
    with pytest.raises(recon.InputError, match="a layer is not a multiple of 6 up to 108"):
        ModelFile.read(stored_with(tmp_path / "model.npz", near_sharp_0_first=np.zeros((units, 39)))).model(EH1)


def test_a_model_of_the_first_release_opens_until_the_inputs_change(tmp_path, monkeypatch):
    nameless = stored_with(tmp_path / "model.npz", input_names=None, error_term_names=None)
    np.testing.assert_array_equal(
        ModelFile.read(nameless).model(EH1).error_weights, ModelFile.read(MODEL_FILE).model(EH1).error_weights
    )
    monkeypatch.setitem(model_file._NAMES, "input_names", Inputs._fields[::-1])
    with pytest.raises(recon.InputError, match="first release"):
        ModelFile.read(nameless).model(EH1)
