"""Draw an event in three orthographic projections in the track's frame, and on the unfolded tank."""

import numpy as np
from matplotlib.axes import Axes

from recon.base.arrays import Array
from recon.geometry.directions import unit_vectors
from validation.display import detector, symbols
from validation.display.scene import Scene
from validation.plots.labels import Labels


def _frame(scene: Scene) -> Array:
    """Return the view's unit vectors x, y, z as rows: z up the track and y horizontal, or the hall's if no track."""
    if scene.found.empty:
        return np.eye(3)
    z = unit_vectors(scene.found["theta_deg"], scene.found["phi_deg"])[0]
    phi = np.radians(scene.track["phi_deg"])
    y = np.array([-np.sin(phi), np.cos(phi), 0])
    return np.array([np.cross(y, z), y, z])


def draw_projection(axes: Axes, scene: Scene, view: str) -> None:
    project = detector.projection(_frame(scene), view)
    labels = detector.draw_tank(axes, scene.hall, project)
    places = project(scene.hall.pmts.position_m[scene.rows])[:, :2]
    symbols.draw_light_paths(axes, scene, places, project)
    symbols.draw_crossings(axes, labels, scene, project, 6.5)
    symbols.draw_hits(axes, labels, scene, places, 260, 4)
    symbols.draw_tracks(axes, scene, project)
    symbols.draw_rpc_hits(axes, scene, project)
    detector.label_axes(axes, "hall" if scene.found.empty else "track", view)


def draw_unfolded(axes: Axes, scene: Scene) -> None:
    """Draw the pool from above with its walls unfolded, and light paths from the track to the unfolded PMTs."""
    places = detector.draw_net(axes, scene.hall)[scene.rows]
    symbols.draw_light_paths(axes, scene, places, np.asarray)
    labels = Labels(axes)
    symbols.draw_crossings(axes, labels, scene, np.asarray, 7.5)
    symbols.draw_hits(axes, labels, scene, places, 620, 6)
    symbols.draw_tracks(axes, scene, np.asarray)
    symbols.draw_rpc_hits(axes, scene, np.asarray)
    detector.draw_compass(axes, scene.hall)
