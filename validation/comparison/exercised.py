"""Find the changed functions and constants that no scenario ran.

The runner traces which Python functions are called. A constant, a class or a field counts as run if something that ran
refers to it. So does a kernel, with all that it calls, since compiled code cannot be traced. What was removed counts
as run if the base's version of something that ran refers to it, and its file no longer does.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import PurePosixPath
from typing import NamedTuple

from validation.comparison.definitions import MODULE_BODY, Definition, Role, definitions_of
from validation.comparison.revision import Tree


class Place(NamedTuple):
    """A file of the repository, and a qualified name in it."""

    file: PurePosixPath
    name: str

    def __str__(self) -> str:
        return f"{self.name} in {self.file}"


def not_run(base: Tree, new: Tree, files: Iterable[PurePosixPath], called: Collection[Place]) -> list[Place]:
    """List what was changed or removed in these files and did not run, given the functions that were ``called``."""
    files = sorted(files)
    changed = [place for file in files for place in _changed_in(file, base, new) if place not in called]
    removed = [place for file in files for place in _removed_from(file, base, new)]
    dangling = [place for file in files for place in _dangling_in(file, base, new)]
    not_reached = [*_not_reached(changed, new, called), *_not_reached(removed, base, called, are_removed=True)]
    return list(dict.fromkeys([*not_reached, *dangling]))


def _not_reached(
    places: list[Place], tree: Tree, called: Collection[Place], *, are_removed: bool = False
) -> list[Place]:
    if not places:
        return []
    run = {_labelled(place, tree) for place in _References(tree, called, places if are_removed else ()).reached()}
    return [labelled for place in places if (labelled := _labelled(place, tree)) not in run]


def identifiers_in(files: Iterable[PurePosixPath], tree: Tree) -> set[str]:
    """Collect the names and attributes that these files read."""
    definitions = [definition for file in files for definition in _definitions(file, tree).values()]
    return {name for definition in definitions for name in definition.names | definition.attributes}


def _definitions(file: PurePosixPath, tree: Tree) -> Mapping[str, Definition]:
    if file.suffix != ".py" or file not in tree.files:
        return {}
    path = file.relative_to(tree.home) if file.is_relative_to(tree.home) else file
    return definitions_of(".".join(path.with_suffix("").parts).removesuffix(".__init__"), file, tree.files[file])


def _labelled(place: Place, tree: Tree) -> Place:
    """Return a place under its label, which all the names that one statement binds have in common."""
    return place._replace(name=_definitions(place.file, tree)[place.name].label)


def _changed_in(file: PurePosixPath, base: Tree, new: Tree) -> Iterator[Place]:
    """Yield a file's changed and new definitions, but no new import, since whatever reads that has changed too."""
    before = _definitions(file, base)
    for name, definition in _definitions(file, new).items():
        is_changed = before[name].code != definition.code if name in before else definition.role is not Role.IMPORT
        if is_changed:
            yield Place(file, name)


def _removed_from(file: PurePosixPath, base: Tree, new: Tree) -> Iterator[Place]:
    after = _definitions(file, new)
    for name, definition in _definitions(file, base).items():
        if name not in after and definition.role is not Role.IMPORT and name != MODULE_BODY:
            yield Place(file, name)


def _dangling_in(file: PurePosixPath, base: Tree, new: Tree) -> Iterator[Place]:
    """Yield the definitions and imports that are gone, though their file still reads them."""
    after = _definitions(file, new)
    defined = {name.rpartition(".")[2] for name in after}
    for name in _definitions(file, base):
        owner, _, identifier = name.rpartition(".")
        is_read = (identifier in (each.attributes if owner else each.names) for each in after.values())
        if identifier not in defined and any(is_read):
            yield _labelled(Place(file, name), base)


class _References:
    """The graph of references among the definitions in the files that were imported, and those that were removed."""

    def __init__(self, tree: Tree, called: Collection[Place], removed: Collection[Place]) -> None:
        self._tree, self._removed = tree, set(removed)
        self._files = {file: _definitions(file, tree) for file in {place.file for place in (*called, *removed)}}
        self._called = [place for place in called if self._is_called_function(place)]
        self._members: dict[str, list[Place]] = {}
        for file, definitions in self._files.items():
            for name in (name for name in definitions if "." in name):
                self._members.setdefault(name.rpartition(".")[2], []).append(Place(file, name))

    def _is_called_function(self, place: Place) -> bool:
        """Tell whether a traced call was of a function. A class's body runs on import, whether or not it is used."""
        definition = self._files[place.file].get(place.name)
        return definition is not None and (definition.role is not Role.VALUE or not place.name[0].isidentifier())

    def reached(self) -> set[Place]:
        seen: set[tuple[Place, bool]] = set()
        waiting = [(place, False) for place in self._called]
        while waiting:
            if (visit := waiting.pop()) in seen:
                continue
            seen.add(visit)
            place, is_compiled = visit
            is_compiled |= self._at(place).role is Role.KERNEL
            for other in self._referred_to(place):
                is_traced = self._at(other).role is Role.FUNCTION and (not is_compiled or "." in other.name)
                if not is_traced or other in self._removed:
                    waiting.append((other, is_compiled))
        return {place for place, _ in seen}

    def _at(self, place: Place) -> Definition:
        return self._files[place.file][place.name]

    def _referred_to(self, place: Place) -> Iterator[Place]:
        definition = self._at(place)
        owner = place.name.rpartition(".")[0]
        module, _, imported = definition.origin.rpartition(".")
        yield from self._in_module(module, [imported], place.file)
        for name in self._files[place.file].keys() & {owner, *definition.names}:
            yield Place(place.file, name)
            # If the name is a module's, the attributes may be its definitions.
            yield from self._in_module(self._files[place.file][name].origin, definition.attributes, place.file)
        for attribute in definition.attributes:
            yield from self._members.get(attribute, ())

    def _in_module(self, module: str, names: Iterable[str], reader: PurePosixPath) -> Iterator[Place]:
        file = self._tree.file_of(module, [self._tree.home, *reader.parents])
        if file is not None and file in self._files:
            yield from (Place(file, name) for name in names if name in self._files[file])
