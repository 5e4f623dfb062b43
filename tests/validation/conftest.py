import pytest

import recon
from validation.measure.event_summary import summarise_events


@pytest.fixture(scope="session")
def events(events_file):
    """A row for each event of ``events_file``, with its truth."""
    return summarise_events(recon.EventFiles(events_file)).table
