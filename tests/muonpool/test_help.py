import pytest
import typer

from muonpool.cli.main import app, fit


@pytest.mark.parametrize(("group", "words"), [(app, []), (fit, ["fit"])])
def test_the_help_has_each_commands_whole_description(muonpool, monkeypatch, group, words):
    monkeypatch.setenv("COLUMNS", "80")
    listed = "".join(muonpool(*words, "--help").out.split())
    commands = typer.main.get_group(group).commands
    assert len(commands) >= 4
    assert [name for name, command in commands.items() if name + "".join(command.help.split()) not in listed] == []
