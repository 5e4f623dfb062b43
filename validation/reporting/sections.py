"""The pictures of a report on tracks."""

from collections.abc import Mapping

from validation.measure.scenario import Scenario
from validation.pages.page import Picture, picture
from validation.plots import angles, quality, spectra
from validation.plots.style import Tables


def track_pictures(scenarios: Mapping[str, Scenario]) -> list[Picture]:
    """The paper's Figs. 3 to 8, and ours, for scenarios on the same events. Without truth, those that need none."""
    events = next(iter(scenarios.values())).outcomes.events
    tables = {label: scenario.table for label, scenario in scenarios.items()}
    pictures = _pictures_with_truth(scenarios, tables) if events.has_truth else []
    caption = "Figs. 7 and 8. Reconstructed angles, and the compass bearing beside the generator's flux."
    pictures.append(picture(angles.sky(tables, events.files.hall), caption))
    if figure := quality.fit_quality(tables):
        pictures.append(picture(figure, "Checks that need no truth."))
    pictures.append(picture(spectra.charge_spectra(events), "Fig. 3. Charge of four IWS PMTs, and of each whole zone."))
    return pictures


def _pictures_with_truth(scenarios: Mapping[str, Scenario], tables: Tables) -> list[Picture]:
    caption = "Fig. 4. Efficiency is found over attempted; distortion is reconstructed over found."
    pictures = [
        picture(angles.efficiency_and_distortion(tables), caption),
        picture(quality.differences(tables), "Fig. 5. Reconstructed minus true. Tracks beyond an axis are not drawn."),
        picture(quality.profiles(scenarios), "The metrics by true theta and phi."),
    ]
    if all({"t0_iws_ns", "t0_ows_ns"} <= set(table) for table in tables.values()):
        caption = "Fig. 6. Efficiency for tracks with hits in both the IWS and the OWS."
        pictures.append(picture(angles.both_zones_efficiency(tables), caption))
    return pictures


def extra_pictures(scenarios: Mapping[str, Scenario]) -> list[Picture]:
    """Those that only some scenarios have the numbers for."""
    pictures = []
    with_truth = {label: s.table for label, s in scenarios.items() if "direction_mean_deg" in s.metrics}
    if with_truth:
        caption = "Resolution against efficiency, cutting on the stated error or on chi2. The dot has no further cut."
        pictures.append(picture(quality.resolution_against_efficiency(with_truth), caption))
    if any(scenario.profiles.get("separation_m") for scenario in scenarios.values()):
        pictures.append(bundle_picture(scenarios))
    return pictures


def bundle_picture(scenarios: Mapping[str, Scenario]) -> Picture:
    """Of those scenarios that searched for several tracks."""
    bundles = {label: s.profiles["separation_m"] for label, s in scenarios.items() if s.profiles.get("separation_m")}
    return picture(quality.bundle_efficiency(bundles), "Events with two muons in the pool, by their separation.")
