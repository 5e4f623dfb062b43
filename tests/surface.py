"""All that a program or a script can rely on, as lines of text.

tests/fixtures/surface.txt has those of the last release. `python -m tests.surface` prints them for the next.
"""

import dataclasses
import importlib
import inspect

import pydantic
import typer.main

import validation
from muonpool.cli.main import app

PACKAGES = ("muonpool", "recon", "recon.hall", "toymc", "validation")
_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__")


def public_objects(package):
    module = importlib.import_module(package)
    return {f"{package}.{name}": getattr(module, name) for name in module.__all__}


def is_ours(value):
    return getattr(value, "__module__", "").startswith(PACKAGES)


def members(cls):
    """The methods and properties that we wrote, by name."""
    owners = [owner for owner in reversed(cls.__mro__) if is_ours(owner)]
    found = {name: value for owner in owners for name, value in vars(owner).items()}
    return {
        name: value
        for name, value in found.items()
        if (not name.startswith("_") or name in _PROTOCOLS) and name not in fields(cls) and hasattr(value, "__get__")
    }


def fields(cls):
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    if issubclass(cls, pydantic.BaseModel):
        return list(cls.model_fields)
    return list(getattr(cls, "_fields", ()))


def _parameter_lines(name, function):
    """Describe the parameters. The line that begins with "needs" changes if one without a default is added."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    needed = [p.name for p in parameters if p.default is p.empty and p.kind in (*_BY_POSITION, *_BY_NAME)]
    yield f"{name} needs ({', '.join(needed)})"
    for place, parameter in enumerate(parameters):
        if parameter.kind in _BY_POSITION:
            yield f"{name} takes {parameter.name} in place {place}"
        if parameter.kind in _BY_NAME:
            yield f"{name} takes {parameter.name}="


def _class_lines(name, cls):
    if not issubclass(cls, BaseException) and not getattr(cls, "_is_protocol", False):
        yield from _parameter_lines(name, cls)
    for field in fields(cls):
        yield f"{name}.{field}"
    for member in members(cls):
        yield f"{name}.{member}"
        if inspect.isroutine(value := getattr(cls, member)) and callable(value):
            yield from _parameter_lines(f"{name}.{member}", value)


def python_lines(packages=PACKAGES):
    for package in packages:
        for name, value in public_objects(package).items():
            yield name
            if inspect.isclass(value):
                yield from _class_lines(name, value)
            elif callable(value):
                yield from _parameter_lines(name, value)


def _command_lines(name, command):
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    options = [parameter for parameter in command.params if parameter not in arguments]
    needed = [parameter.opts[0] for parameter in command.params if parameter.required]
    yield f"{name} needs ({', '.join(needed)})"
    for place, argument in enumerate(arguments):
        yield f"{name} takes {argument.name} in place {place}, nargs {argument.nargs}"
    for option in options:
        for spelling in (*option.opts, *option.secondary_opts):
            yield f"{name} {spelling}, nargs {0 if option.is_flag else option.nargs}"
            if option.multiple:
                yield f"{name} {spelling}, repeatable"
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _command_lines(f"{name} {word}", subcommand)


def command_lines(app):
    return _command_lines("$ muonpool", typer.main.get_command(app))


def setting_lines(section, prefix=""):
    for name, value in section:
        if isinstance(value, pydantic.BaseModel):
            yield from setting_lines(value, f"{prefix}{name}.")
        else:
            yield f"setting {prefix}{name}"


def all_lines():
    return [*python_lines(), *command_lines(app), *setting_lines(validation.Config())]


if __name__ == "__main__":
    print("\n".join(all_lines()))
