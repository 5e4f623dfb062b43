"""Inject noise and known faults into a table of tracks, for the false alarms and the power in ``trust_study``."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from recon.geometry.directions import angles_deg, unit_vectors, wrapped_deg

# A fault takes the tracks, their outcomes, and for each event a number between 0 and 1 that all scenarios share.
Fault = Callable[[pd.DataFrame, pd.DataFrame, Array], pd.DataFrame]
_SMEAR_DEG = 1.0
_SMEAR_M = 0.05
# After a harmless change, a few fits end in another minimum. This share is ruined on each side, and as many are lost.
_UNSTABLE_SHARE = 0.0005


def _pointing(tracks: pd.DataFrame, vectors: Array) -> pd.DataFrame:
    theta_deg, phi_deg = angles_deg(vectors)
    return tracks.assign(theta_deg=theta_deg, phi_deg=phi_deg)


def _turned_round(tracks: pd.DataFrame, chosen: Array) -> pd.DataFrame:
    return tracks.assign(phi_deg=wrapped_deg(tracks["phi_deg"] + 180 * chosen))


def _without(tracks: pd.DataFrame, chosen: Array) -> pd.DataFrame:
    return tracks.assign(status=tracks["status"].mask(chosen, "dropped"))


def smeared(tracks: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Add Gaussian noise to the tracks' directions and positions."""
    noise = rng.normal(0, np.radians(_SMEAR_DEG), (len(tracks), 3))
    moved = tracks.assign(**{name: tracks[name] + rng.normal(0, _SMEAR_M, len(tracks)) for name in ("x0_m", "y0_m")})
    return _pointing(moved, unit_vectors(tracks["theta_deg"], tracks["phi_deg"]) + noise)


def with_noise(tracks: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Smear the tracks, and ruin and lose a few. Two calls give two equally good trackers."""
    ruined, lost = rng.random((2, len(tracks))) < _UNSTABLE_SHARE
    return _without(_turned_round(smeared(tracks, rng), ruined), lost)


def _shifted(name: str, amount: float) -> Fault:
    """Return the fault that shifts a parameter in the direction of its present bias, so that the bias grows."""
    return lambda tracks, outcome, _: tracks.assign(
        **{name: tracks[name] + np.copysign(amount, outcome[f"d_{name}"].clip(-5, 5).mean())}
    )


def _dropped(share: float) -> Fault:
    return lambda tracks, _, uniform: _without(tracks, uniform < share)


def _ruined(share: float) -> Fault:
    return lambda tracks, _, uniform: _turned_round(tracks, uniform < share)


def _widened(tracks: pd.DataFrame, outcome: pd.DataFrame, _: Array) -> pd.DataFrame:
    """Widen each direction error by 10%, by spherical interpolation beyond the track, away from the truth."""
    true = unit_vectors(outcome["true_theta_deg"], outcome["true_phi_deg"])
    found = unit_vectors(tracks["theta_deg"], tracks["phi_deg"])
    angle = np.radians(outcome["miss_deg"].to_numpy())[:, None]
    return _pointing(tracks, np.sin(1.1 * angle) * found - np.sin(0.1 * angle) * true)


FAULTS: dict[str, Fault] = {
    "theta bias of 0.5 degrees": _shifted("theta_deg", 0.5),
    "x0 shifted by 5 cm": _shifted("x0_m", 0.05),
    "2% of tracks dropped": _dropped(0.02),
    "direction error 10% wider": _widened,
    "1% of tracks dropped": _dropped(0.01),
    "1% of tracks ruined": _ruined(0.01),
    "0.5% of tracks ruined": _ruined(0.005),
}
