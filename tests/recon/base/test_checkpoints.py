"""A checkpoint serves only the run that wrote it, and a bad one costs a warning and nothing more."""

import json
from operator import itemgetter

import pytest

import recon
from recon.base.checkpoints import Checkpoint

RESTORE = itemgetter("passes")


@pytest.fixture
def checkpoint(tmp_path):
    return Checkpoint(tmp_path / "run.checkpoint.json", "key")


@pytest.mark.filterwarnings("error")
def test_a_run_starts_from_the_default_and_resumes_from_its_last_save(checkpoint):
    assert checkpoint.load(RESTORE, "start") == "start"
    checkpoint.save({"passes": [1]})
    checkpoint.save({"passes": [1, 1 / 3]})
    assert checkpoint.load(RESTORE, "start") == [1, 1 / 3]


def test_the_file_has_the_released_layout(checkpoint):
    checkpoint.save({"passes": []})
    assert json.loads(checkpoint.path.read_text()) == {"format_version": 1, "key": "key", "passes": []}


def test_the_state_of_another_run_or_release_is_never_restored(checkpoint):
    checkpoint.path.write_text('{"format_version": 1, "key": "another", "passes": [{"unknown_field": 1}]}')
    with pytest.warns(recon.InputWarning, match="belongs to other events.*source of muonpool; starting afresh"):
        assert checkpoint.load(lambda _: pytest.fail("restored"), "start") == "start"


@pytest.mark.parametrize("content", [b"", b'{"key": "key", "pas', b"[]", b"{}", b'{"key": "key"}', b"\xff\xfe"])
def test_a_damaged_file_is_named_and_ignored(checkpoint, content):
    checkpoint.path.write_bytes(content)
    with pytest.warns(recon.InputWarning, match=r"run\.checkpoint\.json: is damaged; starting afresh"):
        assert checkpoint.load(RESTORE, "start") == "start"
