"""Choose and caption the plots of a report on tracks."""

from collections.abc import Mapping

from validation.measure.scenario import Scenario
from validation.plots import angles, quality, spectra
from validation.plots.style import Tables
from validation.reporting.page import Plot


def track_pictures(scenarios: Mapping[str, Scenario]) -> list[Plot]:
    """Return the paper's Figs. 3 to 8 and our own plots, for scenarios of one hall and one kind of light.

    If the events have no truth, the plots that need it are left out.
    """
    events = next(iter(scenarios.values())).outcomes.events
    tables = {label: scenario.table for label, scenario in scenarios.items()}
    pictures = _pictures_with_truth(scenarios, tables) if events.has_truth else []
    caption = "Figs. 7 and 8. Reconstructed angles, and the compass bearing beside the generator's flux."
    pictures.append(Plot(angles.sky(tables, events.files.hall), caption))
    if chart := quality.fit_quality(tables):
        pictures.append(Plot(chart, "Measures of fit quality that need no true track."))
    caption = f"Fig. 3. Charge of four {events.files.hall.zone_names[0]} PMTs, and of each whole zone."
    pictures.append(Plot(spectra.charge_spectra(events), caption))
    return pictures


def _pictures_with_truth(scenarios: Mapping[str, Scenario], tables: Tables) -> list[Plot]:
    caption = (
        "Fig. 4. The first three rows are shares of the triggered events: all by true angle (attempted), and those "
        "with a track by true angle (found) and by fitted angle (reconstructed). Efficiency is found / attempted, "
        "with Wilson's interval; distortion is reconstructed / found."
    )
    pictures = [
        Plot(angles.efficiency_and_distortion(tables), caption),
        Plot(quality.differences(tables), "Fig. 5. Reconstructed minus true. Tracks beyond an axis are not drawn."),
        Plot(quality.profiles(scenarios), "Resolution and bias in bins of the true theta and phi."),
    ]
    if timed := {label: table for label, table in tables.items() if {"t0_iws_ns", "t0_ows_ns"} <= set(table)}:
        caption = "Fig. 6. Efficiency for tracks with hits in both zones."
        pictures.append(Plot(angles.both_zones_efficiency(timed), caption))
    return pictures


def extra_pictures(scenarios: Mapping[str, Scenario]) -> list[Plot]:
    """Return the scan of a quality cut and the plot of bundles, as far as the scenarios have the data for them."""
    pictures = []
    with_truth = {label: s.table for label, s in scenarios.items() if "direction_mean_deg" in s.metrics}
    if with_truth:
        caption = "Resolution against efficiency, as a cut on the stated error or chi2 tightens. The dot has no cut."
        pictures.append(Plot(quality.resolution_against_efficiency(with_truth), caption))
    if any(scenario.profiles.get("separation_m") for scenario in scenarios.values()):
        pictures.append(bundle_picture(scenarios))
    return pictures


def bundle_picture(scenarios: Mapping[str, Scenario]) -> Plot:
    """Plot the rates of two-muon events by separation, for the scenarios that searched for several tracks."""
    bundles = {label: s.profiles["separation_m"] for label, s in scenarios.items() if s.profiles.get("separation_m")}
    return Plot(quality.bundle_efficiency(bundles), "Events with two muons in the pool, by their separation.")
