"""The example in docs/own-detector.md works, and the page explains every key."""

import re

import recon
from recon.hall import description
from recon.settings import DetectorSettings
from tests.docs.own_detector import write_example
from tests.helpers import ROOT


def test_the_example_loads_without_a_warning(tmp_path, recwarn):
    hall = recon.load_hall(write_example(tmp_path))
    assert (hall.name, len(hall.pmts), hall.settings.lms.min_total_charge_pe) == ("pit", 96, 100)
    assert not recwarn.list


def test_the_page_names_every_key():
    words = set(re.findall(r"`\[*(?:site\.)?(\w+)\]*`", (ROOT / "docs/own-detector.md").read_text(encoding="utf-8")))
    tables = [kind for name, kind in vars(description).items() if name.endswith("Keys") and name != "HillKeys"]
    keys = {key for kind in (description.Description, DetectorSettings, *tables) for key in kind.model_fields}
    assert len(keys) > 25
    assert keys - words == set()
