"""Which changed definitions count as run, given the functions that were called."""

from pathlib import Path, PurePosixPath

import pytest

from validation.comparison.exercised import Place, not_run
from validation.comparison.revision import Tree

SOURCES = {
    "pkg/__init__.py": "from pkg.constants import EXPORTED\n",
    "pkg/constants.py": """
EXPORTED = 1
DOTTED = 1
INNER = 1
OUTER = INNER + 0
IN_KERNEL = 1
UNREAD = 1
OF_UNCALLED = 1
FIRST, SECOND = 1, 0
""",
    "pkg/main.py": '''
from pkg import EXPORTED, constants
from .constants import FIRST, IN_KERNEL, OF_UNCALLED, OUTER


class Settings:
    read: int = 1
    unread: int = 1

    def called_method(self):
        return 1

    def __len__(self):
        return 0

    def uncalled_method(self):
        return 1


@kernel
def inner_kernel():
    return IN_KERNEL + 1


@entry_kernel
def outer_kernel():
    return inner_kernel()


@kernel
def unused_kernel():
    return 1


def uncalled():
    """It is 1."""
    return OF_UNCALLED + 1


def called(settings):
    if settings.read > 5:
        uncalled()
        settings.uncalled_method()
    return EXPORTED + constants.DOTTED + OUTER + FIRST + outer_kernel() + settings.called_method() + 1
''',
}
CALLS = [
    *((file, "<module>") for file in SOURCES),
    *(("pkg/main.py", name) for name in ("Settings", "called", "Settings.called_method")),
]


def tree_of(sources):
    return Tree(Path(), PurePosixPath(), {PurePosixPath(name): text.encode() for name, text in sources.items()})


def named(old, new):
    base, edited = tree_of(SOURCES), tree_of({name: text.replace(old, new) for name, text in SOURCES.items()})
    called = {Place(PurePosixPath(file), name) for file, name in CALLS}
    return {place.name for place in not_run(base, edited, edited.files, called)}


def test_all_that_changed_and_did_not_run_is_named_and_nothing_else():
    assert named("1", "2") == {
        "UNREAD",
        "OF_UNCALLED",
        "Settings.unread",
        "Settings.uncalled_method",
        "unused_kernel",
        "uncalled",
    }


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("It is 1.", "It is one.", set()),
        ("UNREAD = 1", "", {"UNREAD"}),
        ("    def __len__(self):\n        return 0\n", "", {"Settings.__len__"}),
        ("inner_kernel", "renamed_kernel", set()),
        ("UNREAD = 1", "UNREAD = 1\nADDED = 1", {"ADDED"}),
        ("OF_UNCALLED, OUTER", "UNREAD as OF_UNCALLED, OUTER", {"OF_UNCALLED"}),
        ("OF_UNCALLED, OUTER", "OUTER", {"OF_UNCALLED"}),
        ('def uncalled():\n    """It is 1."""\n    return OF_UNCALLED + 1\n', "", {"uncalled"}),
        ("    def uncalled_method(self):\n        return 1\n", "", {"Settings.uncalled_method"}),
    ],
    ids=[
        "a docstring",
        "a removal",
        "a removed special method",
        "a renaming",
        "an addition",
        "another import",
        "a removed import that is still read",
        "a removed function that is still called",
        "a removed method that is still called",
    ],
)
def test_kinds_of_edit(old, new, expected):
    assert named(old, new) == expected
