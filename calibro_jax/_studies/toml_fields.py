"""A TOML file whose tables are checked key by key, so that every error names its place."""

import datetime
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading.decoding import decode, read_bytes

# A file with an ending, or anything that starts with a drive, a server or dots.
_WINDOWS_PATH = re.compile(
    r'"[^"\n]*\\[^"\n]*\.([A-Za-z]\w{1,3}|(?i:epjson))(:\w+)?"|"([A-Za-z]:|\.\.?|\\\\[\w.-]+)\\[^"\n]*"'
)
_KINDS = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "a table",
    datetime.date: "a date",
    datetime.datetime: "a date with a time",
}


def read_toml(path: Path, notes: list[str]) -> "Fields":
    """The top table. Backslashes in paths, which TOML takes for escapes, become slashes."""
    text = decode(read_bytes(path), path, None, notes)
    text = _WINDOWS_PATH.sub(
        lambda found: re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", found[0]), text
    )
    try:
        return Fields(tomllib.loads(text), path, "")
    except tomllib.TOMLDecodeError as error:
        curly = (
            " Replace the curly quotes by straight ones."
            if re.search("[\u201c\u201d\u2018]", text)
            else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}.{curly}") from None


def _on_disk(path: Path) -> Path:
    """The path, or the only one that differs from it in case alone, as on Windows."""
    if path.exists() or path.parent == path:
        return path
    parent = _on_disk(path.parent)
    twins = (
        [p for p in parent.iterdir() if p.name.casefold() == path.name.casefold()]
        if parent.is_dir()
        else []
    )
    return twins[0] if len(twins) == 1 else parent / path.name


class Fields:
    """One table of the file."""

    def __init__(self, values: dict[str, Any], file: Path, place: str) -> None:
        self.values, self.file, self.place = values, file, place

    def error(self, problem: str) -> InputError:
        """An error about this table."""
        return InputError(f"{self.file}{f', [{self.place}]' if self.place else ''}: {problem}")

    def allow(self, keys: Iterable[str]) -> None:
        """Refuse any other key."""
        known = list(keys)
        for key in self.values:
            if key not in known:
                raise self.error(f"there is no setting {key!r}. {did_you_mean(key, known)}")

    def get(self, key: str, *kinds: type, default: Any = None, required: bool = False) -> Any:
        """A value of one of the given types. A whole number passes for a float."""
        if key not in self.values:
            if required:
                raise self.error(f"`{key}` is missing. Add it.")
            return default
        value = self.values[key]
        if type(value) not in kinds and not (type(value) is int and float in kinds):
            raise self.error(
                f"`{key}` must be {' or '.join(_KINDS[kind] for kind in kinds)}, not {value!r}."
            )
        return value

    def choice(self, key: str, choices: tuple[str, ...], default: Any = None) -> Any:
        """One of some words."""
        value = self.get(key, str, default=default)
        if key in self.values and value not in choices:
            raise self.error(f"`{key}` cannot be {value!r}. {did_you_mean(value, choices)}")
        return value

    def texts(self, key: str, required: bool = False) -> list[str]:
        """One text or a list of them, as a list."""
        value = self.get(key, str, list, default=[], required=required)
        items = [value] if isinstance(value, str) else value
        if not all(isinstance(item, str) for item in items) or required and not items:
            raise self.error(f"`{key}` must be text in quotes or a list of such, not {value!r}.")
        return items

    def resolve(self, text: str) -> Path:
        """A path relative to the file."""
        try:
            return _on_disk(self.file.parent / text.replace("\\", "/"))
        except (OSError, ValueError) as error:
            raise self.error(f"the path {text!r} cannot be used ({error}).") from None

    def path(self, key: str) -> Path:
        """A required path."""
        return self.resolve(self.get(key, str, required=True))

    def without(self, keys: Iterable[str]) -> "Fields":
        """The same table, less those keys."""
        gone = set(keys)
        return Fields(
            {k: v for k, v in self.values.items() if k not in gone}, self.file, self.place
        )

    def over(self, defaults: "Fields") -> "Fields":
        """With the values of another table wherever it has none, in the tables within it too."""
        values = defaults.values | self.values
        for key, own in self.values.items():
            if isinstance(own, dict) and isinstance(defaults.values.get(key), dict):
                values[key] = self.table(key).over(defaults.table(key)).values
        return Fields(values, self.file, self.place)

    def table(self, key: str, required: bool = False) -> "Fields":
        """A table within this one, empty if it is absent."""
        values = self.get(key, dict, default={}, required=required)
        return Fields(values, self.file, f"{self.place}.{key}".lstrip("."))
