"""What is changed in an EnergyPlus model before it runs: fields, files and outputs."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading.decoding import read_bytes
from calibro_jax._simulators.energyplus.idd import field_key, fields_of, leading_fields
from calibro_jax._simulators.energyplus.idf import Entry, Model

_READ_FILES = ("Schedule:File", "Schedule:File:Shading", "Construction:WindowDataFile")
# The first would move the stamps in eplusout.eso, and the second may turn that file off.
_CONTROLS = ("OutputControl:Timestamp", "OutputControl:Files")
_REPORTS = ("output:variable", "output:meter", "output:table:", "output:sqlite", "output:json")


class Field(NamedTuple):
    """A field of the objects whose name fits a pattern, in which ``*`` stands for anything."""

    kind: str
    name: str
    field: str


def checked_fields(given: Mapping[str, Any] | None, what: str) -> dict[str, list[Field]]:
    """From a triple, or a list of triples, for each parameter."""
    checked = {}
    for name, value in (given or {}).items():
        several = isinstance(value, list | tuple) and value and not isinstance(value[0], str)
        triples = value if several else [value]
        if not all(
            isinstance(each, list | tuple) and list(map(type, each)) == [str] * 3
            for each in triples
        ):
            raise InputError(
                f"`{what}` must give {name!r} a kind of object, its name and a field, as in "
                f'["Material", "Brick", "Conductivity"], or a list of such. It has {value!r}.'
            )
        checked[name] = [Field(*each) for each in triples]
    return checked


def _named(model: Model, field: Field, executable: str) -> list[Entry]:
    if not (entries := model.entries(field.kind, executable)):
        hint = did_you_mean(field.kind.lower(), model.kinds)
        raise InputError(f"The model has no {field.kind} object. {hint}")
    pattern = ".*".join(map(re.escape, field.name.casefold().split("*")))
    if found := [entry for entry in entries if re.fullmatch(pattern, entry.name.casefold())]:
        return found
    hint = did_you_mean(field.name, [entry.name for entry in entries])
    raise InputError(f"The model has no {field.kind} named {field.name!r}. {hint}")


def set_fields(
    model: Model,
    fields: Mapping[str, list[Field]],
    multipliers: Mapping[str, list[Field]],
    values: Mapping[str, Any],
    executable: str,
) -> None:
    """Values first, and then multipliers, so that a field may have both."""
    taken: dict[tuple[int, str], str] = {}
    for multiplies, group in enumerate((fields, multipliers)):
        for name, field in [(key, field) for key, each in group.items() for field in each]:
            entries, defaults = _named(model, field, executable), fields_of(field.kind, executable)
            key, keys = field_key(field.field), list(defaults)
            if key not in keys:
                raise InputError(
                    f"{field.kind} has no field {field.field!r}. {did_you_mean(key, keys)}"
                )
            for entry in entries:
                value, place = values[name], f"{field.field!r} of {field.kind} {entry.name!r}"
                if multiplies:
                    own = model.get(entry, keys, key) or defaults[key]
                    value = _multiplied(own, value, f"{name!r} cannot multiply {place}")
                elif (other := taken.setdefault((id(entry.values), key), name)) != name:
                    raise InputError(f"Both {other!r} and {name!r} set {place}. Keep one.")
                model.set(entry, keys, key, value)


def _multiplied(own: str, factor: Any, problem: str) -> float:
    try:
        return float(own) * float(factor)
    except ValueError:
        raise InputError(
            f"{problem}, which is {own or 'blank'}. Give it a number, or name only the objects that have one."
        ) from None


def _file_names(model: Model) -> Iterable[tuple[Entry, list[str], str]]:
    for kind in _READ_FILES:
        for entry in model.entries(kind):
            keys = leading_fields(kind)
            yield entry, keys, model.get(entry, keys, "file_name")


def gather_named_files(
    model: Model, base: Path, given: Mapping[str, bytes]
) -> tuple[dict[str, str], dict[str, bytes]]:
    """Where each file that the model names goes in a run's folder, and those that are not ``given``.

    A name that is found nowhere is left to EnergyPlus, which may run on another machine.
    """
    places: dict[str, str] = {}
    files: dict[str, bytes] = {}
    for name in dict.fromkeys(name for *_, name in _file_names(model)):
        path = Path(name.replace("\\", "/"))
        within = not path.is_absolute() and ".." not in path.parts and ":" not in name
        place = path.as_posix() if within else path.name
        if within and place in given:
            places[name] = place
        elif (base / path).is_file():
            content = read_bytes(base / path)
            while {**given, **files}.get(place, content) != content:
                place = f"other/{place}"
            places[name], files[place] = place, content
        elif path.name in given:
            places[name] = path.name
    return {name: place for name, place in places.items() if name != place}, files


def move_named_files(model: Model, places: Mapping[str, str]) -> None:
    """Point it at the copies."""
    for entry, keys, name in _file_names(model):
        if name in places:
            model.set(entry, keys, "file_name", places[name])


def remove_output_controls(model: Model, reports: bool) -> None:
    """With ``reports``, also the model's own requests for output, which take time to write."""
    for kind in (
        *_CONTROLS,
        *(kind for kind in model.kinds if reports and kind.startswith(_REPORTS)),
    ):
        model.remove(kind)


def request_outputs(model: Model, names: Iterable[str], frequency: str, meters: bool) -> None:
    """Only EnergyPlus knows which names are ``meters``, so where any may be, each is asked as both."""
    for name in names:
        key, _, variable = name.rpartition(":")
        how = {"reporting_frequency": frequency.capitalize()}
        # Any other key would be taken for a regular expression, or be compared in the wrong case.
        plain = key if re.fullmatch(r"[\w :.-]+", key, re.ASCII) else "*"
        model.add("Output:Variable", {"key_value": plain, "variable_name": variable} | how)
        if meters:
            model.add("Output:Meter", {"key_name": _as_the_model_spells(model, name)} | how)


def _as_the_model_spells(model: Model, meter: str) -> str:
    """EnergyPlus ignores the case of ASCII letters alone."""
    kinds = () if meter.isascii() else ("Meter:Custom", "Meter:CustomDecrement", "Zone")
    for entry in (entry for kind in kinds for entry in model.entries(kind)):
        if meter.casefold().endswith(entry.name.casefold()):
            return meter[: len(meter) - len(entry.name)] + entry.name
    return meter
