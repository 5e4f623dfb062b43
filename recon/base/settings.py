"""Frozen, documented settings, and their TOML form."""

import json
import re
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from recon.base.errors import InputError, as_listed, nearest
from recon.base.outputs import PathLike
from recon.base.text import open_text

MOST_SETTINGS_BYTES = 1_000_000
_FROM_SETTINGS_FILE = "a path that counts from the settings file"
# A setting of this type names a file beside the settings file, so that a folder of both can be moved.
RelativePath = Annotated[str | None, _FROM_SETTINGS_FILE]
Kind = TypeVar("Kind", bound="Settings")


class SettingsError(InputError, ValidationError):
    """An unknown or invalid setting. It is also pydantic's error, which programs may catch."""

    message = ""

    def __str__(self) -> str:
        return self.message or super().__str__()

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), vars(self)


class Settings(BaseModel):
    """A frozen section of the settings file. Each field's docstring is what ``muonpool settings`` says of it.

    Raises:
        InputError: A name is unknown, or a value is out of range.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, protected_namespaces=()
    )

    def __init__(self, /, **values: Any) -> None:
        with self._explaining_errors("settings"):
            super().__init__(**self._as_stored(values))

    @field_validator("*", mode="before")
    @classmethod
    def _choice_in_any_case(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[str(info.field_name)].annotation
        return as_listed(value, get_args(kind)) if get_origin(kind) is Literal else value

    @classmethod
    def from_values(cls, values: Mapping[str, Any], origin: PathLike = "settings") -> Self:
        """Make settings from nested dictionaries. What they leave out keeps its default.

        Args:
            values: Values by name, with a dictionary for each section.
            origin: Where they come from, for error messages.

        Returns:
            The checked settings.

        Raises:
            InputError: A name is unknown, or a value is out of range.
        """
        with cls._explaining_errors(origin):
            return cls.model_validate(dict(values) if isinstance(values, Mapping) else values)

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
        return cls.from_values(read_toml(path, cls), path)

    def changed(self, **values: Any) -> Self:
        """Change some settings, in a copy.

        Args:
            **values: New values by name. A section takes a dictionary, as in ``changed(lms={"zones": "both"})``.

        Returns:
            The checked copy.

        Raises:
            InputError: A name is unknown, or a value is out of range.
        """
        return overlaid(self, values)

    def to_toml(self, section: str = "", *, only_set: bool = False) -> str:
        """Write the settings out.

        Args:
            section: The dotted name of the table that they stand in; none for a whole file.
            only_set: Leave out what was never set, and so follows the defaults.

        Returns:
            TOML text with every setting, its documentation and its value.
        """
        lines = []
        for name, field in self._plain_fields().items():
            if name in self.model_fields_set or not only_set:
                value = self.model_dump(mode="json", include={name})[name]
                lines += textwrap.wrap(field.description or "", 110, initial_indent="# ", subsequent_indent="# ")
                lines.append(f"# {name} =" if value is None else f"{name} = {_toml(value)}")
        table = "\n".join([f"[{section}]", *lines] if section and lines else lines)
        inner = [
            self._section(name).to_toml(f"{section}.{name}".lstrip("."), only_set=only_set) for name in self._sections()
        ]
        return "\n\n".join(filter(None, [table, *inner]))

    @classmethod
    def _as_stored(cls, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """Turn values from the layout of the settings file into that of the fields, where the two differ."""
        return values

    @classmethod
    def _sections(cls) -> dict[str, type["Settings"]]:
        """Return the class of each section within this one, as the settings file has them."""
        return {name: field.annotation for name, field in cls.model_fields.items() if _is_section(field)}  # type: ignore[misc]

    @classmethod
    def _section_class(cls, name: str) -> type["Settings"] | None:
        return cls._sections().get(name)

    def _section(self, name: str) -> Any:
        return getattr(self, name)

    @classmethod
    def _plain_fields(cls) -> dict[str, FieldInfo]:
        return {name: field for name, field in cls.model_fields.items() if not _is_section(field)}

    @classmethod
    def _names(cls) -> Iterator[str]:
        yield from cls._plain_fields()
        for name, kind in cls._sections().items():
            yield name
            yield from (f"{name}.{inner}" for inner in kind._names())

    @classmethod
    @contextmanager
    def _explaining_errors(cls, origin: PathLike) -> Iterator[None]:
        try:
            yield
        except ValidationError as error:
            explained = SettingsError.from_exception_data(error.title, error.errors())  # type: ignore[arg-type]
            # A misspelt key also counts as missing, and its own name says more.
            first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
            explained.message = f"{origin}: {cls._explanation(first)}"
            raise explained from None

    @classmethod
    def _explanation(cls, problem: Mapping[str, Any]) -> str:
        place = ".".join(map(str, problem["loc"]))
        if problem["type"] != "extra_forbidden":
            cause: str = problem["msg"]
            return f"{place} = {problem['input']!r}: {cause}" if place else cause.removeprefix("Value error, ")
        names = list(cls._names())
        elsewhere = [name for name in names if name.endswith(f".{problem['loc'][-1]}")]
        return f"unknown setting {place}; did you mean {nearest(place, elsewhere or names)}?"


def _is_section(field: FieldInfo) -> bool:
    return isinstance(field.annotation, type) and issubclass(field.annotation, Settings)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items() if item is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def toml_text(values: Mapping[str, Any]) -> str:
    """Return JSON values as a TOML file, with a table for each dictionary, and for each one in a list."""
    keys, tables = [], []
    for name, value in values.items():
        if isinstance(value, Mapping):
            tables.append(f"[{name}]\n{_keys_text(value)}")
        elif isinstance(value, list) and all(isinstance(item, Mapping) for item in value):
            tables += [f"[[{name}]]\n{_keys_text(item)}" for item in value]
        else:
            keys.append(_keys_text({name: value}))
    return "\n".join(["".join(keys), *tables])


def _keys_text(values: Mapping[str, Any]) -> str:
    return "".join(f"{name} = {_toml(value)}\n" for name, value in values.items())


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for name, value in changes.items():
        both_sections = isinstance(value, Mapping) and isinstance(result.get(name), Mapping)
        result[name] = merged(result[name], value) if both_sections else value
    return result


def overlaid(settings: Kind, values: Mapping[str, Any], origin: PathLike = "settings") -> Kind:
    """Return a checked copy of the settings, with these values on top. Errors name their ``origin``."""
    with settings._explaining_errors(origin):
        return settings.model_validate(merged(settings.model_dump(exclude_unset=True), settings._as_stored(values)))


def with_defaults(settings: Kind, defaults: Mapping[str, Any]) -> Kind:
    """Return the settings with these values in place of all that was not set."""
    return settings.from_values(merged(defaults, settings.model_dump(exclude_unset=True))) if defaults else settings


def read_toml(path: PathLike, kind: type[Settings]) -> dict[str, Any]:
    """Read the values of a settings file of this kind, with each ``RelativePath`` made absolute."""
    values = _parsed(path)
    _make_paths_absolute(values, kind, Path(path).absolute().parent)
    return values


def _make_paths_absolute(values: dict[str, Any], kind: type[Settings], folder: Path) -> None:
    for name, value in values.items():
        if isinstance(value, str) and _FROM_SETTINGS_FILE in getattr(kind.model_fields.get(name), "metadata", ()):
            values[name] = str(folder / value)
        elif isinstance(value, dict) and (section := kind._section_class(name)):
            _make_paths_absolute(value, section, folder)


def _parsed(path: PathLike) -> dict[str, Any]:
    with open_text(path, MOST_SETTINGS_BYTES) as file:
        text = file.read().replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        comma = re.search(r"=\s*-?\d+,\d", text)
        cure = "write decimals with a point" if comma else 'write name = value, name = "text" or # comment'
        raise InputError(f"{path}: not TOML: {error}; {cure}") from None
