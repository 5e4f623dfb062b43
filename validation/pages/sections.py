"""The pictures of a report on tracks."""

from collections.abc import Mapping

import numpy as np

from validation.display.files import event_pictures
from validation.measure.scenario import Scenario
from validation.pages.page import Picture, picture
from validation.plots import angles, quality, spectra

_WORST_SHOWN = 2


def track_pictures(scenarios: Mapping[str, Scenario]) -> list[Picture]:
    """The paper's Figs. 3 to 8, and ours, for scenarios on the same events. Without truth, those that need none."""
    facts = next(iter(scenarios.values())).outcomes.facts
    tables, hall = {label: scenario.table for label, scenario in scenarios.items()}, facts.files.hall
    pictures = []
    if facts.has_truth:
        pictures += [
            picture(
                angles.efficiency_and_distortion(tables),
                "Fig. 4. Efficiency is found over attempted; distortion is reconstructed over found.",
            ),
            picture(
                quality.differences(tables), "Fig. 5. Reconstructed minus true. Tracks beyond an axis are not drawn."
            ),
            picture(quality.profiles(scenarios), "The metrics by true theta and phi."),
        ]
        if all({"t0_iws_ns", "t0_ows_ns"} <= set(table) for table in tables.values()):
            pictures.append(
                picture(
                    angles.both_zones_efficiency(tables),
                    "Fig. 6. Efficiency for tracks with hits in both the IWS and the OWS.",
                )
            )
    pictures.append(
        picture(
            angles.sky(tables, hall),
            "Figs. 7 and 8. Reconstructed angles, and the compass bearing beside the generator's flux.",
        )
    )
    if figure := quality.fit_quality(tables):
        pictures.append(picture(figure, "Checks that need no truth."))
    pictures.append(picture(spectra.charge_spectra(facts), "Fig. 3. Charge of four IWS PMTs, and of each whole zone."))
    return pictures


def extra_pictures(scenarios: Mapping[str, Scenario]) -> list[Picture]:
    """Those that only some scenarios have the numbers for."""
    pictures = []
    with_truth = {label: s.table for label, s in scenarios.items() if "direction_mean_deg" in s.metrics}
    if with_truth:
        caption = "Resolution against efficiency, cutting on the stated error or on chi2. The dot has no further cut."
        pictures.append(picture(quality.resolution_against_efficiency(with_truth), caption))
    if bundles := {
        label: s.profiles["separation_m"] for label, s in scenarios.items() if s.profiles.get("separation_m")
    }:
        pictures.append(
            picture(quality.bundle_efficiency(bundles), "Events with two muons in the pool, by their separation.")
        )
    return pictures


def typical_and_worst(scenario: Scenario) -> list[Picture]:
    """By direction error; without truth by chi2, or else just the first track."""
    found = scenario.table[scenario.table["found"]]
    if found.empty:
        return []
    measures = {"miss_deg": "direction error {:.1f} degrees", "chi2_per_dof": "chi2 per degree of freedom {:.1f}"}
    column = next((name for name in measures if name in found and found[name].notna().any()), None)
    if column is None:
        return event_pictures(scenario.outcomes, {int(found["event_id"].iloc[0]): "The first track."})
    ranked = found.dropna(subset=column).sort_values(column)
    places = {len(ranked) // 2: "A typical event"} | dict.fromkeys(
        np.arange(len(ranked))[::-1][:_WORST_SHOWN], "One of the worst"
    )
    captions = {
        int(
            ranked["event_id"].iloc[place]
        ): f"{what} of {scenario.name}: {measures[column].format(ranked[column].iloc[place])}."
        for place, what in places.items()
    }
    return event_pictures(scenario.outcomes, captions)
