import errno
from pathlib import Path

import pytest

from recon.base.errors import InputError
from recon.base.outputs import atomic_path, check_outputs, write_texts


def test_an_interrupted_write_leaves_the_earlier_output(tmp_path):
    (tmp_path / "out").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "out") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out", "earlier")]


def test_a_full_disk_leaves_all_of_an_earlier_report(tmp_path, monkeypatch):
    write_texts(tmp_path, {"a": "earlier", "b": "earlier"})
    write = Path.write_text

    def fills_up(path, text, **options):
        if path.name.startswith(".b"):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, text, **options)

    monkeypatch.setattr(Path, "write_text", fills_up)
    with pytest.raises(OSError, match="No space"):
        write_texts(tmp_path, {"a": "later", "b": "later"})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier", "earlier"]


def test_an_input_is_no_output_under_any_name(tmp_path):
    (tmp_path / "input").touch()
    (tmp_path / "link").symlink_to(tmp_path / "input")
    with pytest.raises(InputError, match="is an input"):
        check_outputs([tmp_path / "link"], [tmp_path / "input"])
