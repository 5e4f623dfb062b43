import configparser
import tomllib

from tests.helpers import ROOT


def test_tox_pins_the_lowest_version_of_everything_that_we_declare():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["root"], *extras["cluster"]]
    tox = configparser.ConfigParser()
    tox.read(ROOT / "tox.ini")
    assert tox["testenv:lowest"]["deps"].split() == sorted(each.replace(">=", "==") for each in declared)
