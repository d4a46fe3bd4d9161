"""Units as loggers and simulators spell them, converted by pint."""

import functools
import re
import unicodedata
from typing import Any

from calibro_jax._errors import InputError

# To pint, C is a coulomb and F a farad.
_SPELLINGS = {
    r"(°|o|deg(rees?)?[._ ]*)? ?c(elsius)?": "degC",
    r"(°|o|deg(rees?)?[._ ]*)? ?f(ahrenheit)?": "degF",
    r"(°|deg(rees?)?[._ ]*)? ?k(elvin)?": "kelvin",
    r"delta[_ ]?(°|deg)?c": "delta_degC",
    r"delta[_ ]?(°|deg)?f": "delta_degF",
    r"%( ?rh)?|pct": "percent",
    r"kw[ -]?h": "kWh",
    r"kw": "kW",
    r"therms?": "therm",
    r"kbtu": "kBtu",
    r"mmbtu": "MBtu",
    r"ach": "1/hour",
    r"°|deg": "degree",
    r"-": "dimensionless",
}
# Pint evaluates what it parses, so it is given only short text with one-digit powers.
_PLAIN = re.compile(r"(?:[^\W\d]|[%°/*·. ()]|(?<=[^\W\d])(?:\^|\*\*)?-?\d(?!\d)|^1(?=/)){1,40}")


@functools.cache
def _registry() -> Any:
    import pint  # slow to import, and seldom needed

    return pint.UnitRegistry()


@functools.cache
def _parse(unit: str) -> Any:
    """The pint unit, or None if the text is no more than a label."""
    text = unicodedata.normalize("NFKC", unit).replace("\u2212", "-").strip(" []")
    known = (name for spelled, name in _SPELLINGS.items() if re.fullmatch(spelled, text.lower()))
    text = next(known, text)
    if not _PLAIN.fullmatch(text):
        return None
    text = re.sub(r"(?<=[a-zA-Z])(-?\d)(?![A-Za-z])", r"**\1", text)
    text = re.sub(r"/([^/()]+\d)[ .·]?K$", r"/(\1*K)", text)  # W/m2K
    try:
        return _registry().parse_units(text)
    except Exception:  # The tokenizer, the evaluator and the registry each have their own.
        return None


def is_unit(text: str) -> bool:
    """Whether pint knows it."""
    return _parse(text) is not None


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings are of one unit."""
    return one == other or is_unit(one) and _parse(one) == _parse(other)


def is_energy(unit: str | None) -> bool:
    """Whether it is that of an energy, such as kWh or therms."""
    return bool(
        unit and is_unit(unit) and _parse(unit).dimensionality == _parse("J").dimensionality
    )


def is_power(unit: str | None) -> bool:
    """Whether it is that of a power, such as kW."""
    return seconds_between(unit, "J") > 0


def is_amount(unit: str) -> bool:
    """Whether values in it add up over time: an energy, a volume or a mass."""
    kinds = [_parse(each).dimensionality for each in ("J", "m3", "kg")]
    return is_unit(unit) and _parse(unit).dimensionality in kinds


def seconds_between(source: str | None, target: str | None) -> int:
    """1 if the source is a rate of the target, as W is of kWh; -1 for the reverse; else 0."""
    if not (source and target and is_unit(source) and is_unit(target)):
        return 0
    ratio = _parse(target).dimensionality / _parse(source).dimensionality
    return next((n for n in (1, -1) if dict(ratio) == {"[time]": n}), 0)


def conversion(source: str, target: str, seconds: int = 0) -> tuple[float, float]:
    """The scale and the shift that turn one unit, times this power of a second, into the other."""
    if source.strip() == target.strip():
        return 1.0, 0.0
    for unit in (source, target):
        if not is_unit(unit):
            raise InputError(
                f'{unit!r} is no known unit. Spell it like "degC", "kWh" or "W/m2", or give both '
                "sides the same `unit`."
            )
    ours, theirs = _parse(source), _parse(target)
    ours = ours * _parse("s") ** seconds if seconds else ours
    if ours.dimensionality != theirs.dimensionality:
        raise InputError(
            f"{source!r} cannot be converted to {target!r}. Check the columns, or correct `unit`."
        )

    def in_base(unit: Any) -> tuple[float, float]:
        zero, far = (_registry().Quantity(v, unit).to_base_units().magnitude for v in (0.0, 1e6))
        return (far - zero) / 1e6, zero

    (size, zero), (their_size, their_zero) = in_base(ours), in_base(theirs)
    return float(f"{size / their_size:.13g}"), float(f"{(zero - their_zero) / their_size:.12g}")


def unit_of(values: Any) -> str | None:
    """The unit that a pint, xarray or pandas value carries."""
    if hasattr(values, "magnitude") and hasattr(values, "units"):
        return f"{values.units:~P}" or None
    attributes = getattr(values, "attrs", None) or {}
    unit = attributes.get("unit") or attributes.get("units")
    return unit if isinstance(unit, str) else None
