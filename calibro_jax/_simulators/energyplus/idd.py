"""The fields of EnergyPlus's objects, from the data dictionary and the schema that come with it."""

import functools
import json
import re
from pathlib import Path
from typing import NamedTuple

from calibro_jax._errors import InputError, did_you_mean

# What must be read where EnergyPlus is not installed.
_ALWAYS_KNOWN = {
    "runperiod": "name begin_month begin_day_of_month begin_year end_month end_day_of_month end_year "
    "day_of_week_for_start_day holidays daylight_saving weekend_rule rain snow treat_weather_as_actual",
    "schedule:file": "name schedule_type_limits_name file_name",
    "schedule:file:shading": "file_name",
    "construction:windowdatafile": "name file_name",
}


def field_key(name: str) -> str:
    """A field's name as epJSON spells it, and without any unit in braces."""
    return re.sub(r"[^a-z0-9]+", "_", name.partition("{")[0].lower()).strip("_")


def leading_fields(kind: str) -> list[str]:
    """Of the few kinds of object that are read without a dictionary."""
    return _ALWAYS_KNOWN[kind.lower()].split()


def _beside(executable: str, name: str) -> Path:
    folder = Path(executable).resolve().parent
    for path in (folder / name, folder.parent / name):
        if path.is_file():
            return path
    raise InputError(
        f"There is no {name} in {folder}, which would say where each field is. Set "
        "`executable` to the program in its own folder, or write placeholders into the model."
    )


@functools.cache
def fields_of(kind: str, executable: str) -> dict[str, str]:
    """A kind's fields in order, each with its default or with nothing."""
    text = _beside(executable, "Energy+.idd").read_text("latin-1")
    next_kind = r"^[ \t]*(?![AN]\d+ *[,;])[a-z][\w:-]* *[,;]\s*$"
    entry = re.search(rf"(?ims)^[ \t]*{re.escape(kind)} *,(.*?)(?={next_kind}|\Z)", text)
    fields: dict[str, str] = {}
    for each in re.split(r"(?m)^\s*[AN]\d+ *[,;]", entry[1] if entry else "")[1:]:
        name, default = (re.search(rf"\\{word} +(.*\S)", each) for word in ("field", "default"))
        key = field_key(name[1]) if name else ""
        key = key if key and key not in fields else f"field_{len(fields) + 1}"
        fields[key] = default[1] if default else ""
    return fields


class Layout(NamedTuple):
    """Where epJSON keeps the fields that an IDF lists in order."""

    keys: list[str]  # of the leading fields
    array: str  # the key of the list that holds the groups which may repeat
    group: list[str]  # the keys within each of those

    def place(self, position: int) -> tuple[int | None, str]:
        """Of the field at this position from 0: the number of its group, if it is in one, and its key."""
        if position < len(self.keys):
            return None, self.keys[position]
        number, member = divmod(position - len(self.keys), len(self.group))
        return number, self.group[member]


@functools.cache
def _layouts(executable: str) -> dict[str, Layout]:
    schema = json.loads(_beside(executable, "Energy+.schema.epJSON").read_bytes())
    legacy = {kind.lower(): each["legacy_idd"] for kind, each in schema["properties"].items()}
    return {
        kind: Layout(each["fields"], each.get("extension", ""), each.get("extensibles", []))
        for kind, each in legacy.items()
    }


def layout_of(kind: str, executable: str) -> Layout:
    """Raises `InputError` for a kind that this version of EnergyPlus lacks."""
    if kind.lower() not in (layouts := _layouts(executable)):
        raise InputError(f"EnergyPlus has no object {kind}. {did_you_mean(kind.lower(), layouts)}")
    return layouts[kind.lower()]
