"""An EnergyPlus model, as IDF or as epJSON, whose objects can be read and changed."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from calibro_jax._errors import InputError
from calibro_jax._simulators.templates import fill

_COMMENT_OR_OBJECT = re.compile(r"![^\r\n]*|[^\s!;](?:![^\r\n]*|[^!;])*+;")
_FIELD = re.compile(r"((?:\s|![^\r\n]*)*+)([^,;!]*?)((?:\s|![^\r\n]*)*[,;])")
_TEXT_OR_PLACEHOLDER = re.compile(r'"(?:[^"\\]|\\.)*"|(\{\{[^{}"\r\n]+\}\})')
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def decoded(content: bytes) -> str:
    """EnergyPlus takes names in UTF-8 alone, but editors on Windows save their own code page."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


@dataclass(frozen=True)
class Entry:
    """One object. ``values`` are by position in an IDF, with the kind first, and by key in epJSON."""

    name: str
    values: Any


class Idf:
    """All that is not changed stays as it was, comments included."""

    suffix = ".idf"

    def __init__(self, text: str) -> None:
        self._text = text
        self._found: dict[str, list[re.Match[str]]] = {}
        for found in _COMMENT_OR_OBJECT.finditer(self._text):
            if kind := re.match(r"[\w:-]+", found[0]):
                self._found.setdefault(kind[0].lower(), []).append(found)
        self._opened: dict[tuple[int, int], list[list[str]]] = {}
        self._added: list[str] = []

    @property
    def kinds(self) -> list[str]:
        """Of the objects that it has, in lower case."""
        return list(self._found)

    def entries(self, kind: str) -> list[Entry]:
        """The objects of one kind, in order."""
        entries = []
        for found in self._found.get(kind.lower(), ()):
            fields = self._opened.setdefault(found.span(), [*map(list, _FIELD.findall(found[0]))])
            entries.append(Entry(fields[1][1] if len(fields) > 1 else "", fields))
        return entries

    def get(self, entry: Entry, fields: Sequence[str], key: str) -> str:
        """One of the ``fields`` that its kind has, or nothing if it is blank."""
        position = 1 + fields.index(key)
        return entry.values[position][1] if position < len(entry.values) else ""

    def set(self, entry: Entry, fields: Sequence[str], key: str, value: Any) -> None:
        """The inverse of `get`."""
        position, values = 1 + fields.index(key), entry.values
        if re.search(r"[,;!\r\n]", str(value)):
            raise InputError(f"{value!r} cannot stand in an IDF. Do without , ; and !.")
        while len(values) <= position and value != "":
            values[-1][2] = values[-1][2][:-1] + ","
            values.append([" ", "", ";"])
        if position < len(values):
            values[position][1] = str(value)

    def add(self, kind: str, fields: Mapping[str, str]) -> None:
        """A further object, with its leading fields in order."""
        self._added.append(f"{kind}, {', '.join(fields.values())};\n")

    def content(self) -> bytes:
        """The file."""
        parts, done = [], 0
        for (start, end), fields in sorted(self._opened.items()):
            parts += [self._text[done:start], *map("".join, fields)]
            done = end
        return "".join([*parts, self._text[done:], "\n", *self._added]).encode()


class EpJson:
    """The same for epJSON."""

    suffix = ".epJSON"

    def __init__(self, objects: dict[str, Any]) -> None:
        self._objects = objects

    @property
    def kinds(self) -> list[str]:
        """Of the objects that it has, in lower case."""
        return [kind.lower() for kind in self._objects]

    def entries(self, kind: str) -> list[Entry]:
        """The objects of one kind, in order."""
        found = (each for key, each in self._objects.items() if key.lower() == kind.lower())
        return [Entry(*pair) for each in found for pair in each.items()]

    def get(self, entry: Entry, fields: Sequence[str], key: str) -> str:
        """One of the ``fields`` that its kind has, or nothing if it is blank."""
        return str(entry.values.get(key, ""))

    def set(self, entry: Entry, fields: Sequence[str], key: str, value: Any) -> None:
        """The inverse of `get`."""
        entry.values[key] = value
        if value == "":
            del entry.values[key]

    def add(self, kind: str, fields: Mapping[str, str]) -> None:
        """A further object."""
        others = self._objects.setdefault(kind, {})
        if kind != "Output:VariableDictionary" or not others:
            others[f"Calibration output {len(others) + 1}"] = dict(fields)

    def content(self) -> bytes:
        """The file."""
        return json.dumps(self._objects, indent=2, ensure_ascii=False).encode()


Model = Idf | EpJson


def _filled(node: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(node, dict):
        return {key: _filled(each, values) for key, each in node.items()}
    if isinstance(node, list):
        return [_filled(each, values) for each in node]
    if not isinstance(node, str) or "{{" not in node:
        return node
    text = fill(node.encode(), values).decode()
    return json.loads(text) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?", text) else text


def read_model(template: bytes, values: Mapping[str, Any] | None = None) -> Model:
    """With any ``values`` in its placeholders. In epJSON these may stand in quotes or bare."""
    text = decoded(template.removeprefix(_BYTE_ORDER_MARK))
    if not re.match(r"\s*\{(?!\{)", text):
        return Idf(text if values is None else fill(text.encode(), values).decode())
    try:
        objects = json.loads(
            _TEXT_OR_PLACEHOLDER.sub(lambda f: f'"{f[1]}"' if f[1] else f[0], text)
        )
    except json.JSONDecodeError as error:
        raise InputError(f"It is not valid epJSON, at line {error.lineno}: {error.msg}.") from None
    kinds = objects.values()
    if not all(isinstance(k, dict) and all(isinstance(o, dict) for o in k.values()) for k in kinds):
        raise InputError(
            "It is JSON, but not epJSON, which holds objects by kind and then by name."
        )
    return EpJson(objects if values is None else _filled(objects, values))
