"""An EnergyPlus model, as IDF or as epJSON, whose objects can be read and changed."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from calibro_jax._errors import InputError
from calibro_jax._simulators.energyplus.idd import Layout, layout_of
from calibro_jax._simulators.templates import fill, layouts_in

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
    layout: Layout | None = None  # in epJSON, where the schema is at hand


def _check_text(value: Any) -> None:
    if re.search(r"[,;!\r\n]", str(value)):
        raise InputError(f"{value!r} cannot stand in a field of an IDF. Do without , ; and !.")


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

    def entries(self, kind: str, executable: str | None = None) -> list[Entry]:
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
        _check_text(value)
        while len(values) <= position and value != "":
            values[-1][2] = values[-1][2][:-1] + ","
            values.append([" ", "", ";"])
        if position < len(values):
            values[position][1] = str(value)

    def add(self, kind: str, fields: Mapping[str, str]) -> None:
        """A further object, with its leading fields in order."""
        self._added.append(f"{kind}, {', '.join(fields.values())};\n")

    def remove(self, kind: str) -> None:
        """Every object of one kind that the model came with."""
        for found in self._found.pop(kind.lower(), ()):
            self._opened[found.span()] = []

    def substance(self) -> str:
        """What EnergyPlus reads of it."""
        return re.sub(r"![^\r\n]*", "", self.content().decode())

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

    def entries(self, kind: str, executable: str | None = None) -> list[Entry]:
        """The objects of one kind, in order. With the ``executable``, its schema tells where their fields are."""
        found = [each for key, each in self._objects.items() if key.lower() == kind.lower()]
        layout = layout_of(kind, executable) if executable and found else None
        return [Entry(name, own, layout) for each in found for name, own in each.items()]

    def _holder(self, entry: Entry, fields: Sequence[str], key: str) -> tuple[dict[str, Any], str]:
        """The dict that holds a field, and its key there."""
        if entry.layout is None:
            return entry.values, key
        number, own = entry.layout.place(fields.index(key))
        if own == "name" and number is None:
            raise InputError(
                f"In epJSON the name of {entry.name!r} is no field. Use a placeholder."
            )
        if number is None:
            return entry.values, own
        if number >= len(groups := entry.values.get(entry.layout.array, [])):
            raise InputError(
                f"{entry.name!r} ends before its field {key!r}. Add that to the model."
            )
        return groups[number], own

    def get(self, entry: Entry, fields: Sequence[str], key: str) -> str:
        """One of the ``fields`` that its kind has, or nothing if it is blank."""
        holder, key = self._holder(entry, fields, key)
        return str(holder.get(key, ""))

    def set(self, entry: Entry, fields: Sequence[str], key: str, value: Any) -> None:
        """The inverse of `get`."""
        holder, key = self._holder(entry, fields, key)
        holder[key] = value
        if value == "":
            del holder[key]

    def add(self, kind: str, fields: Mapping[str, str]) -> None:
        """A further object."""
        others = self._objects.setdefault(kind, {})
        if kind != "Output:VariableDictionary" or not others:
            others[f"Calibration output {len(others) + 1}"] = dict(fields)

    def remove(self, kind: str) -> None:
        """Every object of one kind."""
        self._objects = {k: each for k, each in self._objects.items() if k.lower() != kind.lower()}

    def as_idf(self, executable: str) -> Idf:
        """The same model, for the preprocessors that read nothing else."""
        lines = []
        for kind in self._objects:
            keys, array, group = layout_of(kind, executable)
            for entry in self.entries(kind):
                values = [(entry.values | {"name": entry.name}).get(key, "") for key in keys]
                values += [
                    each.get(key, "") for each in entry.values.get(array, []) for key in group
                ]
                if unknown := set(entry.values) - {
                    *keys,
                    array,
                    "idf_order",
                    "idf_max_fields",
                    "idf_max_extensible_fields",
                }:
                    raise InputError(f"{kind} {entry.name!r} has no field {min(unknown)!r}.")
                for value in values:
                    _check_text(value)
                lines.append(",\n  ".join([kind, *map(str, values)]).rstrip(",\n ") + ";\n")
        return Idf("".join(lines))

    def substance(self) -> str:
        """What EnergyPlus reads of it."""
        return json.dumps(self._objects)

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


def _filled_idf(text: str, values: Mapping[str, Any]) -> str:
    """A text may be whole objects, where its placeholder stands between others. Else it is one field."""
    if texts := {name: value for name, value in values.items() if isinstance(value, str)}:
        bare = re.sub(r"![^\r\n]*", "", text)
        within = re.sub(r"(?:^|(?<=;))(?:\s*\{\{[^{}]*\}\}(?![^\S\r\n]*[,;]))+", "", bare)
        for name in sorted(layouts_in([within.encode()]).keys() & texts.keys()):
            _check_text(texts[name])
    return fill(text.encode(), values).decode()


def read_model(template: bytes, values: Mapping[str, Any] | None = None) -> Model:
    """With any ``values`` in its placeholders. In epJSON these may stand in quotes or bare."""
    text = decoded(template.removeprefix(_BYTE_ORDER_MARK))
    if not re.match(r"\s*\{(?!\{)", text):
        return Idf(text if values is None else _filled_idf(text, values))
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
