"""Draw event displays for the pages of reports."""

from collections.abc import Mapping

import numpy as np

from recon.offsets import Offsets
from recon.settings import ReconSettings
from validation.display.files import event_figures
from validation.measure.outcomes import Outcomes
from validation.measure.scenario import Scenario
from validation.reporting.page import Picture, picture

_WORST_SHOWN = 2
_RANKED_BY = {"miss_deg": "direction error {:.1f} degrees", "chi2_per_dof": "chi2 per degree of freedom {:.1f}"}


def event_pictures(outcomes: Outcomes, captions: Mapping[int, str]) -> list[Picture]:
    """Draw the events whose ids are the keys of ``captions``, without the hits' times if no file gives offsets."""
    if not captions:
        return []
    events = outcomes.events.files
    note = ""
    offsets = None if events.offsets_given else outcomes.files.offsets_for(events.hall)
    if offsets is None and events.has_offsets:
        offsets = events.offsets
    elif offsets is None:
        offsets = Offsets(events.hall.pmts.pmt, np.full(len(events.hall.pmts), np.nan))
        note = " No offsets were given, so times and light paths are not shown."
    keys = [outcomes.events.key_of(event_id) for event_id in captions]
    figures = event_figures(events, keys, offsets, outcomes.files, ReconSettings())
    return [picture(figure, caption + note, dpi=85) for figure, caption in zip(figures, captions.values(), strict=True)]


def typical_and_worst(scenario: Scenario) -> list[Picture]:
    """Draw the event with the median direction error, and those with the largest.

    Without truth the events are ranked by chi2, and without that too only the first track is drawn.
    """
    table = scenario.table
    if not table["found"].any():
        return []
    column = next((name for name in _RANKED_BY if name in table and table[name].notna().any()), None)
    if column is None:
        first = table["event_id"].iloc[table["found"].argmax()]
        return event_pictures(scenario.outcomes, {int(first): "The first track."})
    values = table[column].to_numpy()
    ranked = np.argsort(values)[: table[column].count()]
    worst = ranked[::-1][:_WORST_SHOWN]
    shown = {ranked[len(ranked) // 2]: "A typical event"} | dict.fromkeys(worst, "One of the worst")
    captions = {
        int(table["event_id"].iloc[row]): f"{what} of {scenario.name}: {_RANKED_BY[column].format(values[row])}."
        for row, what in shown.items()
    }
    return event_pictures(scenario.outcomes, captions)
