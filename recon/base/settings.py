"""Frozen, documented settings, and their TOML form."""

import json
import re
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from recon.base.errors import InputError, as_listed, nearest
from recon.base.outputs import PathLike
from recon.base.text import open_text

MOST_SETTINGS_BYTES = 1_000_000


class Settings(BaseModel):
    """Each field's docstring is its documentation, which ``muonpool settings`` prints."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, protected_namespaces=()
    )

    @field_validator("*", mode="before")
    @classmethod
    def _choice_in_any_case(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[str(info.field_name)].annotation
        return as_listed(value, get_args(kind)) if get_origin(kind) is Literal else value

    @classmethod
    def from_values(cls, values: Mapping[str, Any], origin: PathLike = "settings") -> Self:
        """Settings from nested dictionaries; what they leave out keeps its default.

        Args:
            values: Values by name, with a dictionary for each section.
            origin: Where they come from, for error messages.

        Returns:
            The checked settings.

        Raises:
            InputError: A name is unknown, or a value is out of range.
        """
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            if problem["type"] != "extra_forbidden":
                raise InputError(f"{origin}: {place} = {problem['input']!r}: {problem['msg']}") from None
            names = list(cls._names())
            elsewhere = [name for name in names if name.endswith(f".{problem['loc'][-1]}")]
            raise InputError(
                f"{origin}: unknown setting {place}; did you mean {nearest(place, elsewhere or names)}?"
            ) from None

    @classmethod
    def from_toml(cls, path: PathLike) -> Self:
        """Read a settings file.

        Args:
            path: A TOML file, as ``muonpool settings`` prints one. It need name only what differs from the defaults.

        Returns:
            The checked settings.

        Raises:
            InputError: The file is missing or not TOML, a name is unknown, or a value is out of range.
        """
        return cls.from_values(read_toml(path), path)

    def changed(self, **values: Any) -> Self:
        """Change some settings, in a copy.

        Args:
            **values: New values by name. A section takes a dictionary, as in ``changed(lms={"zones": "both"})``.

        Returns:
            The checked copy.

        Raises:
            InputError: A name is unknown, or a value is out of range.
        """
        return self.from_values(merged(self.model_dump(exclude_unset=True), values))

    def to_toml(self, section: str = "", *, only_set: bool = False) -> str:
        """Write the settings out.

        Args:
            section: The dotted name of the table that they stand in; none for a whole file.
            only_set: Leave out what was never set, and so follows the defaults.

        Returns:
            TOML text with every setting, its documentation and its value.
        """
        lines = [f"[{section}]"] if section else []
        sections = []
        for name, field in type(self).model_fields.items():
            if only_set and name not in self.model_fields_set:
                continue
            value = getattr(self, name)
            if isinstance(value, Settings):
                sections.append(value.to_toml(f"{section}.{name}".lstrip("."), only_set=only_set))
                continue
            lines += textwrap.wrap(field.description or "", 110, initial_indent="# ", subsequent_indent="# ")
            lines.append(f"# {name} =" if value is None else f"{name} = {_toml(value)}")
        return "\n\n".join(part for part in ["\n".join(lines), *sections] if part)

    @classmethod
    def _names(cls) -> Iterator[str]:
        for name, field in cls.model_fields.items():
            yield name
            if isinstance(field.annotation, type) and issubclass(field.annotation, Settings):
                yield from (f"{name}.{inner}" for inner in field.annotation._names())


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for name, value in changes.items():
        both_sections = isinstance(value, Mapping) and isinstance(result.get(name), Mapping)
        result[name] = merged(result[name], value) if both_sections else value
    return result


def read_toml(path: PathLike) -> dict[str, Any]:
    """A light model's path counts from the file, so that a folder of both can be moved."""
    values = _parsed(path)
    likelihood = values.get("likelihood")
    if isinstance(likelihood, dict) and isinstance(likelihood.get("model_file"), str):
        likelihood["model_file"] = str(Path(path).absolute().parent / likelihood["model_file"])
    return values


def _parsed(path: PathLike) -> dict[str, Any]:
    with open_text(path, MOST_SETTINGS_BYTES) as file:
        text = file.read().replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        comma = re.search(r"=\s*-?\d+,\d", text)
        cure = "write decimals with a point" if comma else 'write name = value, name = "text" or # comment'
        raise InputError(f"{path}: not TOML: {error}; {cure}") from None
