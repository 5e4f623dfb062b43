"""Read the functions, classes and constants of a source tree, and what each one refers to, without running it."""

import ast
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from pathlib import PurePosixPath
from typing import NamedTuple

# The name under which a module's other statements stand, as in a traceback.
MODULE_BODY = "<module>"
_COMPILING_DECORATOR = re.compile(r"kernel|jit|intrinsic|overload|vectorize")


class Role(Enum):
    FUNCTION = auto()
    # A function that numba compiles, so that Python never sees it run.
    KERNEL = auto()
    # A constant, a class, a field of one, or the module's body.
    VALUE = auto()
    IMPORT = auto()


class Definition(NamedTuple):
    """A function, class, constant or import of a module.

    Attributes:
        label: Its name in reports.
        code: Text that changes whenever its behaviour may.
        names, attributes: The identifiers that it reads.
        origin: The dotted path of what an import imports.
    """

    label: str
    role: Role
    code: str
    names: frozenset[str] = frozenset()
    attributes: frozenset[str] = frozenset()
    origin: str = ""


@functools.lru_cache(maxsize=1024)
def parsed(source: bytes) -> ast.Module | None:
    """Parse a module and drop its docstrings. Returns None for one that is not valid Python."""
    try:
        module = ast.parse(source)
    except (SyntaxError, ValueError):
        return None
    for node in ast.walk(module):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = [s for s in node.body if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))]
    return module


@functools.lru_cache(maxsize=1024)
def imports_of(module: str, file: PurePosixPath, source: bytes) -> list[tuple[str, str]]:
    """List the name that each import binds, anywhere in a module, and the dotted path of what it imports."""
    package = module.split(".") if file.name == "__init__.py" else module.split(".")[:-1]
    imports = []
    for node in ast.walk(parsed(source) or ast.Module([], [])):
        if isinstance(node, ast.Import):
            imports += [(alias.asname or alias.name.partition(".")[0], alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else []
            origin = [*above, *filter(None, [node.module])]
            imports += [(alias.asname or alias.name, ".".join([*origin, alias.name])) for alias in node.names]
    return imports


@functools.lru_cache(maxsize=1024)
def definitions_of(module: str, file: PurePosixPath, source: bytes) -> Mapping[str, Definition]:
    """Map each qualified name in a module to its definition. A nested function is part of the one around it."""
    definitions = {
        name: Definition(name, Role.IMPORT, origin, origin=origin) for name, origin in imports_of(module, file, source)
    }
    nodes: dict[str, list[ast.AST]] = {}
    labels: dict[str, str] = {}
    if tree := parsed(source):
        for names, node in _bindings(tree.body, MODULE_BODY, ""):
            for name in names:
                nodes.setdefault(name, []).append(node)
                labels[name] = "/".join(names)
    return definitions | {name: _definition(labels[name], own) for name, own in nodes.items()}


def _bindings(body: Sequence[ast.stmt], owner: str, prefix: str) -> Iterator[tuple[list[str], ast.AST]]:
    """Yield the names that each statement binds. One that binds none belongs to the ``owner``."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield [prefix + node.name], node
        elif isinstance(node, ast.ClassDef):
            name = prefix + node.name
            yield [name], ast.Tuple([*node.bases, *node.decorator_list, ast.Constant(_field_order(node))])
            yield from _bindings(node.body, name, f"{name}.")
        elif not isinstance(node, ast.Import | ast.ImportFrom):
            yield [prefix + name for name in _assigned_names(node)] or [owner], node


def _assigned_names(node: ast.stmt) -> list[str]:
    targets = node.targets if isinstance(node, ast.Assign) else [node.target] if isinstance(node, ast.AnnAssign) else []
    parts = (part for target in targets for part in ast.walk(target))
    return [part.id for part in parts if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)]


def _field_order(node: ast.ClassDef) -> str:
    return " ".join(name for statement in node.body for name in _assigned_names(statement))


def _definition(label: str, nodes: Sequence[ast.AST]) -> Definition:
    role = Role.VALUE
    if isinstance(last := nodes[-1], ast.FunctionDef | ast.AsyncFunctionDef):
        is_compiled = any(_COMPILING_DECORATOR.search(ast.unparse(each)) for each in last.decorator_list)
        role = Role.KERNEL if is_compiled else Role.FUNCTION
    parts = [part for node in nodes for part in ast.walk(node)]
    names = {part.id for part in parts if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Load)}
    attributes = {part.attr for part in parts if isinstance(part, ast.Attribute)}
    # A string may be handed to getattr.
    attributes |= {part.value for part in parts if isinstance(part, ast.Constant) and isinstance(part.value, str)}
    return Definition(label, role, "\n".join(map(ast.dump, nodes)), frozenset(names), frozenset(attributes))
