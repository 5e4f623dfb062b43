"""The pictures of a report on tracks."""

from collections.abc import Mapping

from validation.measure.scenario import Scenario
from validation.plots import angles, quality, spectra
from validation.plots.style import Tables
from validation.reporting.page import Plot


def track_pictures(scenarios: Mapping[str, Scenario]) -> list[Plot]:
    """The paper's Figs. 3 to 8, and ours, for scenarios in one hall and light. Without truth, those that need none."""
    events = next(iter(scenarios.values())).outcomes.events
    tables = {label: scenario.table for label, scenario in scenarios.items()}
    pictures = _pictures_with_truth(scenarios, tables) if events.has_truth else []
    caption = "Figs. 7 and 8. Reconstructed angles, and the compass bearing beside the generator's flux."
    pictures.append(Plot(angles.sky(tables, events.files.hall), caption))
    if chart := quality.fit_quality(tables):
        pictures.append(Plot(chart, "Checks that need no truth."))
    pictures.append(Plot(spectra.charge_spectra(events), "Fig. 3. Charge of four IWS PMTs, and of each whole zone."))
    return pictures


def _pictures_with_truth(scenarios: Mapping[str, Scenario], tables: Tables) -> list[Plot]:
    caption = (
        "Fig. 4. The first three rows are shares of the attempted events, so that samples of any size compare. "
        "Efficiency is found over attempted, with Wilson's interval; distortion is reconstructed over found."
    )
    pictures = [
        Plot(angles.efficiency_and_distortion(tables), caption),
        Plot(quality.differences(tables), "Fig. 5. Reconstructed minus true. Tracks beyond an axis are not drawn."),
        Plot(quality.profiles(scenarios), "The metrics by true theta and phi."),
    ]
    if timed := {label: table for label, table in tables.items() if {"t0_iws_ns", "t0_ows_ns"} <= set(table)}:
        caption = "Fig. 6. Efficiency for tracks with hits in both the IWS and the OWS."
        pictures.append(Plot(angles.both_zones_efficiency(timed), caption))
    return pictures


def extra_pictures(scenarios: Mapping[str, Scenario]) -> list[Plot]:
    """Those that only some scenarios have the numbers for."""
    pictures = []
    with_truth = {label: s.table for label, s in scenarios.items() if "direction_mean_deg" in s.metrics}
    if with_truth:
        caption = "Resolution against efficiency, cutting on the stated error or on chi2. The dot has no further cut."
        pictures.append(Plot(quality.resolution_against_efficiency(with_truth), caption))
    if any(scenario.profiles.get("separation_m") for scenario in scenarios.values()):
        pictures.append(bundle_picture(scenarios))
    return pictures


def bundle_picture(scenarios: Mapping[str, Scenario]) -> Plot:
    """Of those scenarios that searched for several tracks."""
    bundles = {label: s.profiles["separation_m"] for label, s in scenarios.items() if s.profiles.get("separation_m")}
    return Plot(quality.bundle_efficiency(bundles), "Events with two muons in the pool, by their separation.")
