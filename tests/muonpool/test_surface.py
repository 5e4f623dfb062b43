"""A program written against a release keeps working, and can learn from the docstrings how to call it."""

import inspect
import re

import pytest

from recon.base.settings import Settings
from tests import surface
from tests.helpers import ROOT

PUBLIC = {
    name: value
    for package in ("muonpool", "recon.hall")
    for name, value in surface.public_objects(package).items()
    if callable(value)
}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if name not in CLASSES} | {
    f"{name}.{member}": getattr(cls, member)
    for name, cls in CLASSES.items()
    for member in surface.members(cls)
    if member == "__call__" or not member.startswith("_")
}


def needs_of(lines):
    """Return the required parameters of each function and command. A later release may require fewer."""
    matches = (re.fullmatch(r"(.*) needs \((.*)\)", line) for line in lines)
    return {match[1]: set(match[2].replace(",", " ").split()) for match in matches if match}


def test_all_that_was_released_still_exists():
    now = set(surface.all_lines())
    released = (ROOT / "tests/fixtures/surface.txt").read_text().splitlines()
    assert len(released) > 1000
    assert [line for line in released if line not in now and " needs (" not in line] == []
    needs_now, needed_then = needs_of(now), needs_of(released)
    assert [name for name, needed in needed_then.items() if not needs_now[name] <= needed] == []


def documented(docstring, *headings):
    """The names that are explained under these headings."""
    blocks = re.findall(rf"^(?:{'|'.join(headings)}):\n((?:    .*\n?)+)", docstring, re.MULTILINE)
    return set(re.findall(r"^    \**([\w.]+): \S", "".join(blocks), re.MULTILINE))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_parameters_result_and_errors(name):
    value = FUNCTIONS[name]
    docstring = inspect.getdoc(value)
    assert docstring
    function = getattr(value, "fget", None) or getattr(value, "func", value)
    signature = inspect.signature(function)
    assert documented(docstring, "Args") == set(signature.parameters) - {"self"}
    if function is value and signature.return_annotation is not None:
        assert re.search(r"^(Returns|Yields):\n    \S", docstring, re.MULTILINE)
    assert set(re.findall(r"raise (\w+)\(", inspect.getsource(function))) <= documented(docstring, "Raises")


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_documents_what_it_is_made_from(name):
    cls = CLASSES[name]
    ours = [owner for owner in cls.__mro__ if surface.is_ours(owner) and owner is not Settings]
    assert all(vars(owner).get("__doc__") for owner in ours)
    takes = set(surface.fields(cls))
    if not takes and surface.is_ours(cls.__init__):
        takes = set(inspect.signature(cls).parameters)
    assert takes <= documented("\n\n".join(map(inspect.getdoc, ours)), "Args", "Attributes")
