"""How good the tracks are: the paper's Fig. 5, and plots of our own."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation.measure.bundles import BUNDLE_LABELS
from validation.measure.scenario import Scenario, known_metrics
from validation.plots.style import Tables, coloured, histogram, legend, log_scale, panels, profile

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
    "telescope_angle_deg": ("angle to the telescope line (deg)", np.linspace(0, 40, 21)),
}


def differences(tables: Tables) -> Figure:
    figure, axes = panels(2, 3)
    for panel, (column, (label, edges)) in zip(axes.flat, DIFFERENCES.items(), strict=False):
        for table, style in coloured(tables):
            histogram(panel, table[column], edges, **style)
        panel.set(xlabel=label, ylabel="Tracks")
    for table, style in coloured(tables):
        histogram(axes[1, 2], table["miss_deg"], np.linspace(0, 180, 46), **style)
    axes[1, 2].set(xlabel="direction error, whole range (deg)", ylabel="Tracks")
    for panel in axes[1]:
        log_scale(panel)
    legend(axes[0, 2])
    return figure


def profiles(scenarios: Mapping[str, Scenario]) -> Figure:
    figure, axes = panels(2, len(_PROFILES), 2.5)
    for row, binning in zip(axes, ("true_theta_deg", "true_phi_deg"), strict=True):
        for panel, (name, label) in zip(row, _PROFILES.items(), strict=True):
            for scenario, style in coloured(scenarios):
                if name in scenario.profiles[binning]:
                    profile(panel, scenario.profiles[binning][name], **style)
            panel.axhline(0, color="grey", linewidth=0.8)
            panel.set(xlabel=f"true {binning.split('_')[1]} (deg)", ylabel=label)
    legend(axes[0, 0])
    return figure


def fit_quality(tables: Tables) -> Figure | None:
    columns = [name for name in _FIT_QUALITY if any(name in t and t[name].notna().any() for t in tables.values())]
    if not columns:
        return None
    figure, axes = panels(1, len(columns))
    for panel, column in zip(axes.flat, columns, strict=True):
        for table, style in coloured(tables):
            if column in table:
                histogram(panel, table[column], _FIT_QUALITY[column][1], **style)
        panel.set(xlabel=_FIT_QUALITY[column][0], ylabel="Tracks")
    legend(axes[0, 0])
    return figure


def resolution_against_efficiency(tables: Tables) -> Figure:
    figure, ((median, mean),) = panels(1, 2, 3.6)
    for table, style in coloured(tables):
        cut = next((name for name in ("direction_error_deg", "chi2_per_dof") if name in table), None)
        found = table[["miss_deg", cut] if cut else ["miss_deg"]].dropna(subset="miss_deg")
        miss_deg = (found.sort_values(cut) if cut else found)["miss_deg"].to_numpy()
        kept = np.ceil(np.linspace(0.1 if cut else 1, 1, 25) * len(miss_deg)).astype(int)
        for panel, statistic in ((median, np.median), (mean, np.mean)):
            values = [statistic(miss_deg[:count]) for count in kept]
            panel.plot(kept / table["attempted"].sum(), values, marker="o", markevery=[-1], **style)
    for panel, name in ((median, "Median"), (mean, "Mean")):
        panel.set(xlabel="efficiency", ylabel=f"{name} direction error (deg)", xlim=(0, 1), ylim=(0, None))
    legend(median)
    return figure


def bundle_efficiency(bundles: Mapping[str, Mapping[str, pd.DataFrame]]) -> Figure:
    figure, axes = panels(1, 2, 3)
    for rates, style in coloured(bundles):
        for panel, (name, bins) in zip(axes.flat, rates.items(), strict=True):
            profile(panel, bins, **style)
            panel.set(xlabel="separation (m)", ylabel="Share of events", title=BUNDLE_LABELS[name], ylim=(0, 1))
    legend(axes[0, 1])
    return figure
