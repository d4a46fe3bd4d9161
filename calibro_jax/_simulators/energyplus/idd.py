"""The names of the fields of EnergyPlus's objects, from the data dictionary that comes with it."""

import functools
import re
from pathlib import Path

from calibro_jax._errors import InputError

# What must be read where EnergyPlus is not installed.
_ALWAYS_KNOWN = {
    "runperiod": "name begin_month begin_day_of_month begin_year end_month end_day_of_month end_year "
    "day_of_week_for_start_day",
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


@functools.cache
def fields_of(kind: str, executable: str) -> dict[str, str]:
    """A kind's fields in order, each with its default or with nothing."""
    folder = Path(executable).resolve().parent
    paths = [each / "Energy+.idd" for each in (folder, folder.parent)]
    if not (found := [path for path in paths if path.is_file()]):
        raise InputError(
            f"There is no Energy+.idd in {folder}, which would say where each field is. Set "
            "`executable` to the program in its own folder, or write placeholders into the model."
        )
    text = found[0].read_text("latin-1")
    entry = re.search(rf"(?ims)^{re.escape(kind)} *,(.*?)(?=^[a-z][\w:-]* *[,;]\s*$|\Z)", text)
    fields: dict[str, str] = {}
    for each in re.split(r"(?m)^\s*[AN]\d+ *[,;]", entry[1] if entry else "")[1:]:
        name, default = (re.search(rf"\\{word} +(.*\S)", each) for word in ("field", "default"))
        key = field_key(name[1]) if name else ""
        fields[key if key and key not in fields else f"field_{len(fields) + 1}"] = (
            default[1] if default else ""
        )
    return fields
