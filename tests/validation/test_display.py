import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import recon
from tests.helpers import BRIGHT, DIRECT, EH1, NOISELESS, generator, track_table, true_offsets
from tests.seeds import assert_between
from validation import draw_event
from validation.display.figure import text_block
from validation.display.scene import build_scene, surface_crossings
from validation.display.symbols import CROSSING_COLOUR


@pytest.mark.statistical
def test_the_scene_shows_the_track_where_it_is():
    made, truth = generator(optics=BRIGHT, **NOISELESS), track_table((3.0, 3.0, 30, 90))
    events, _ = made.along(truth)
    tracks = truth.assign(event_id=0, status="ok")
    scene = build_scene(events[0], EH1, true_offsets(made), tracks, truth, DIRECT)
    assert {crossing.label for crossing in surface_crossings(scene)} == {"top", "AD2t", "AD2b", "9iws", "9ows"}
    assert_between(scene.used.sum(), low=8)
    np.testing.assert_allclose(scene.timed_m, scene.emission_m, atol=1e-6)
    np.testing.assert_allclose(scene.emission_m[:, 1], 3 + np.tan(np.radians(30)) * scene.emission_m[:, 2])
    assert "azimuth 237" in text_block(scene)[0][0]


@pytest.mark.statistical
@pytest.mark.parametrize("track", [(7.9, 1.5, 45, 3), (3.0, 0.5, 4, 90)], ids=["slanted", "steep"])
def test_no_label_of_a_crossing_is_overprinted(track):
    made, truth = generator(**NOISELESS), track_table(track)
    events, _ = made.along(truth)
    figure = draw_event(events[0], EH1, true_offsets(made), truth.assign(event_id=0, status="ok"), truth, DIRECT)
    renderer = FigureCanvasAgg(figure).get_renderer()
    for axes in figure.axes[1:4]:
        crossings = [text for text in axes.texts if text.get_color() == CROSSING_COLOUR]
        assert {"top", "9iws", "9ows"} < {text.get_text() for text in crossings}
        boxes = {text: text.get_window_extent(renderer) for text in axes.texts}
        names = [text for text in axes.texts if text.get_zorder() < 3]
        pairs = itertools.product(crossings + names, axes.texts)
        assert [(one, other) for one, other in pairs if one is not other and boxes[one].overlaps(boxes[other])] == []


@pytest.mark.statistical
def test_both_tracks_of_a_pair_have_their_hits_and_crossings():
    made, truth = generator(optics=BRIGHT, **NOISELESS), track_table((3.0, 3.0, 30, 90), (-6.0, 3.0, 30, 90))
    events, _ = made.along(truth[:1].assign(extra_x0_m=[[-6.0]], extra_y0_m=[[3.0]]))
    tracks = truth[::-1].assign(event_id=0, status="ok", track_index=[0, 1], rpc_used=[True, False])
    scene = build_scene(events[0], EH1, true_offsets(made), tracks, truth, DIRECT)
    assert sorted(c.point_m[0].round() for c in surface_crossings(scene) if c.label == "top") == [-6, 3]
    x_m, hits = np.unique(scene.emission_m[:, 0].round(3), return_counts=True)
    assert x_m.tolist() == [-6, 3]
    assert_between(hits, low=5)
    text = "\n".join(line for line, _ in text_block(scene))
    assert all(part in text for part in ("1 of 2 RPC hits used", "Further track: x0 = 3.00", "1 of 2: x0 = -6.00"))


@pytest.mark.parametrize(("name", "magic"), [("e.png", b"\x89PNG"), ("e.svg", b"<?xml"), ("e.pdf", b"%PDF")])
def test_each_format(muonpool, events_file, tmp_path, name, magic):
    assert muonpool("display", events_file, "--event", 3, "-o", name).status == 0
    assert (tmp_path / name).read_bytes().startswith(magic)


def test_a_pdf_has_a_page_for_each_event(muonpool, refused, events_file, tracks_file, tmp_path):
    assert (
        muonpool("display", events_file, "--first", 3, "--event", 2000, "--tracks", tracks_file, "-o", "e.pdf").status
        == 0
    )
    assert b"/Count 4" in (tmp_path / "e.pdf").read_bytes()
    assert "holds one event" in refused("display", events_file, "--first", 2, "-o", "e.png")
    assert "no event with id 9999" in refused("display", events_file, "--event", 9999, "-o", "e.png")


@pytest.mark.statistical
def test_the_zones_option_is_that_of_reconstruct(muonpool, events_file, tracks_file, tmp_path):
    # An event with a track in neither zone would look the same in both.
    event = pd.read_parquet(tracks_file).set_index("event_id")["hits_used"].idxmax()
    (tmp_path / "zones.toml").write_text("[lms]\nzones = 'ows'\n")
    pictures = []
    for options in (["--zones", "ows"], ["--config", "zones.toml"], ["--zones", "iws"]):
        assert muonpool("display", events_file, "--event", event, *options, "-o", "e.png").status == 0
        pictures.append((tmp_path / "e.png").read_bytes())
    assert pictures[0] == pictures[1] != pictures[2]


def test_an_event_without_hits_is_drawn_in_the_halls_frame():
    events, offsets = recon.EventBatch.from_events([recon.Event(5, [], [], [])]), recon.Offsets.zero(EH1)
    figure = draw_event(events[0], EH1, offsets, recon.reconstruct(events, EH1, offsets))
    assert figure.axes[0].get_xlabel() == "hall x (m)"
    assert "No track: no_hits" in [text.get_text() for text in figure.texts]
