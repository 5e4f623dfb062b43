"""Plot the quality of tracks: histograms of residuals (the paper's Fig. 5), profiles, and scans of a quality cut."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from recon.base.arrays import Array
from validation.measure.bundles import BUNDLE_LABELS
from validation.measure.scenario import Scenario, known_metrics
from validation.plots.axis import Axis
from validation.plots.chart import Chart
from validation.plots.panel import Panel
from validation.plots.style import GUIDE, Tables, coloured, profile, shares_in

DIFFERENCES = {
    "d_theta_deg": ("theta error (deg)", np.linspace(-30, 30, 61)),
    "d_phi_deg": ("phi error (deg)", np.linspace(-45, 45, 61)),
    "miss_deg": ("direction error (deg)", np.linspace(0, 40, 61)),
    "d_x0_m": ("x0 error (m)", np.linspace(-3, 3, 61)),
    "d_y0_m": ("y0 error (m)", np.linspace(-3, 3, 61)),
}
_PROFILES = {
    "direction_median_deg": "median error (deg)",
    "x0_rms_m": "x0 RMS (m)",
    "theta_bias_deg": "theta bias (deg)",
    "phi_bias_deg": "phi bias (deg)",
}
known_metrics(*_PROFILES)
_FIT_QUALITY = {
    "chi2_per_dof": ("chi2 per degree of freedom", np.linspace(0, 6, 41)),
    "beta": ("beta", np.linspace(-2, 2.5, 61)),
    "direction_error_deg": ("stated direction error (deg)", np.linspace(0, 12, 41)),
    "telescope_angle_deg": ("angle to telescope line (deg)", np.linspace(0, 40, 21)),
}


def _shares_panel(tables: Tables, column: str, label: str, edges: Array, *, log: bool = False) -> Panel:
    """Histogram one column of each table that has it, normalised to the number of its values."""
    panel = Panel(Axis(label), Axis("Share of tracks", None if log else 0, log=log))
    for table, style in coloured(tables):
        if column in table and table[column].notna().any():
            panel.steps(edges, shares_in(table[column].to_numpy(), edges), style)
    return panel


def differences(tables: Tables) -> Chart:
    """Histogram the residuals, reconstructed minus true, in angle and position."""
    angles = [_shares_panel(tables, name, *DIFFERENCES[name]) for name in ("d_theta_deg", "d_phi_deg", "miss_deg")]
    positions = [_shares_panel(tables, name, *DIFFERENCES[name], log=True) for name in ("d_x0_m", "d_y0_m")]
    whole = _shares_panel(tables, "miss_deg", "direction error, whole range (deg)", np.linspace(0, 180, 46), log=True)
    return Chart([angles, [*positions, whole]])


def profiles(scenarios: Mapping[str, Scenario]) -> Chart:
    """Plot the resolutions and biases in bins of the true theta and phi."""
    rows = [
        [_profile_panel(scenarios, angle, step_deg, name) for name in _PROFILES]
        for angle, step_deg in (("theta", 45), ("phi", 90))
    ]
    return Chart(rows, 180)


def _profile_panel(scenarios: Mapping[str, Scenario], angle: str, step_deg: float, name: str) -> Panel:
    panel = Panel(Axis(f"true {angle} (deg)", step=step_deg), Axis(_PROFILES[name]))
    panel.level(0, GUIDE)
    for scenario, style in coloured(scenarios):
        if name in (by_metric := scenario.profiles[f"true_{angle}_deg"]):
            profile(panel, by_metric[name], style)
    return panel


def fit_quality(tables: Tables) -> Chart | None:
    """Histogram the measures of fit quality that need no truth, or return None if the tracks have none."""
    panels = [_shares_panel(tables, column, *binning) for column, binning in _FIT_QUALITY.items()]
    filled = [panel for panel in panels if panel.marks]
    return Chart([filled]) if filled else None


def resolution_against_efficiency(tables: Tables) -> Chart:
    """Plot the direction error against the efficiency as a cut on the stated error, or else on chi2, tightens."""
    median, mean = (
        Panel(Axis("efficiency", 0, 1), Axis(f"{name} direction error (deg)", 0)) for name in ("Median", "Mean")
    )
    for table, style in coloured(tables):
        found = table["miss_deg"].notna().to_numpy()
        if not found.any():
            continue
        miss_deg = table["miss_deg"].to_numpy()[found]
        cut = next((name for name in ("direction_error_deg", "chi2_per_dof") if name in table), None)
        if cut:
            miss_deg = miss_deg[np.argsort(table[cut].to_numpy()[found])]
        kept = np.ceil(np.linspace(0.1 if cut else 1, 1, 25) * len(miss_deg)).astype(int)
        efficiency = kept / table["attempted"].sum()
        for panel, statistic in ((median, np.median), (mean, np.mean)):
            values = [statistic(miss_deg[:count]) for count in kept]
            panel.line(efficiency, values, style)
            panel.dots(efficiency[-1:], values[-1:], style, size_px=8)
    return Chart([[median, mean]], 260)


def bundle_efficiency(bundles: Mapping[str, Mapping[str, pd.DataFrame]]) -> Chart:
    panels = {
        name: Panel(Axis("separation (m)"), Axis("Share of events", 0, 1), BUNDLE_LABELS[name])
        for rates in bundles.values()
        for name in rates
    }
    for rates, style in coloured(bundles):
        for name, bins in rates.items():
            profile(panels[name], bins, style)
    return Chart([list(panels.values())])
