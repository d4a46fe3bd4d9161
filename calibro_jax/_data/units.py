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
    r"°|deg": "degree",
    r"-|1": "dimensionless",
}
# These may stand on either side of a slash, in any case. Pint lacks them, or reads cfm as a centifermi.
_TRADE = {
    r"w(att)?[ -]?h(ours?|rs?)?": "Wh",
    r"k ?w[ -]?h(rs?|s)?|kilowatt[ -]hours?": "kWh",
    r"(?-i:(?!mW))mw[ -]?h(rs?|s)?|megawatt[ -]hours?": "MWh",
    r"gw[ -]?h": "GWh",
    r"w": "W",
    r"kw": "kW",
    r"kj": "kJ",
    r"(?-i:(?!mJ))mj": "MJ",
    r"gj": "GJ",
    r"therms?|thms?": "therm",
    r"dths?|de[ck]atherms?": "decatherm",
    r"btus?": "Btu",
    r"kbtus?": "kBtu",
    r"mmbtus?": "MBtu",
    r"btuh": "Btu/hour",
    r"mbh|kbtuh": "kBtu/hour",
    r"ton[ -]?h(ou)?rs?": "refrigeration_ton*hour",
    r"s?cf|cu\.? ?ft\.?|cubic f(ee|oo)t": "cubic_foot",
    r"[ch]cf": "hectocubic_foot",
    r"[mk]s?cf": "kilocubic_foot",
    r"mms?cf": "megacubic_foot",
    r"[ns]?m3|cbm|cubic met(er|re)s?": "meter**3",
    r"gal(lons?)?|gallons \(us\)": "gallon",
    r"kgal": "kilogallon",
    r"s?cfm": "cubic_foot/minute",
    r"s?cfh": "cubic_foot/hour",
    r"cfs": "cubic_foot/second",
    r"gpm": "gallon/minute",
    r"gph": "gallon/hour",
    r"lpm": "liter/minute",
    r"lps": "liter/second",
    r"cmh": "meter**3/hour",
    r"fpm": "foot/minute",
    r"pa": "Pa",
    r"hpa": "hPa",
    r"ach": "1/hour",
}
_MULTIPLES = {"hundred": "hecto", "thousand": "kilo", "million": "mega"}
_MULTIPLE = re.compile(rf"(?i)(?:.*\()?({'|'.join(_MULTIPLES)}) (.*?)\)?")
_BRACKETED = re.compile(r".+[\[(]([^\[(]+)[\])]\s*")
_AMOUNT_OF = re.compile(r"\s*(\d[\d.]*(?:e[-+]?\d+)?)\s*(\D.*)")
# Pint evaluates what it parses, so it is given only short text with one-digit powers.
_PLAIN = re.compile(r"(?:[^\W\d]|[%°/*·. ()]|(?<=[^\W\d])(?:\^|\*\*)?-?\d(?!\d)|^1(?=/)){1,40}")


@functools.cache
def _registry() -> Any:
    import pint  # slow to import, and seldom needed

    return pint.UnitRegistry()


def _trade_name(text: str) -> str | None:
    return next(
        (name for spelled, name in _TRADE.items() if re.fullmatch(spelled, text.strip(), re.I)),
        None,
    )


def _in_pints_words(text: str) -> str | None:
    # Words decide, as in "MCF (million cubic feet)", since letters such as M mean several things.
    found = _MULTIPLE.fullmatch(text)
    if found and (single := _trade_name(found[2]) or "").isidentifier():
        return _MULTIPLES[found[1].lower()] + single
    if known := next(
        (n for spelled, n in _SPELLINGS.items() if re.fullmatch(spelled, text.lower())), None
    ):
        return known
    if not _PLAIN.fullmatch(text):
        return None
    text = re.sub(r"/([^/()]+\d)[ .·]?K$", r"/(\1*K)", text)  # W/m2K
    parts = [f"({name})" if (name := _trade_name(part)) else part for part in text.split("/")]
    text = re.sub(r"(?<=[a-zA-Z])(-?\d)(?![A-Za-z])", r"**\1", "/".join(parts))
    return re.sub(r"(?<=\w)\.(?=[A-Za-z])", "*", text)  # as Modelica writes a product


@functools.cache
def _parse(unit: str) -> Any:
    """The pint unit, or None if the text is no more than a label."""
    text = _in_pints_words(unicodedata.normalize("NFKC", unit).replace("\u2212", "-").strip(" []"))
    if text is None:
        return None
    registry = _registry()  # A pint that cannot be loaded must not pass for an unknown unit.
    try:
        return registry.parse_units(text)
    except Exception:  # The tokenizer, the evaluator and the registry each have their own.
        return None


def is_unit(text: str) -> bool:
    """Whether pint knows it."""
    return _parse(text) is not None


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings are of one unit."""
    return one == other or is_unit(one) and _parse(one) == _parse(other)


def _measures(unit: str | None, like: str) -> bool:
    """Whether both have one dimension. A fit of temperatures is spared half a second of loading pint."""
    if unit and _in_pints_words(unit) in ("degC", "degF", "kelvin"):
        return like == "K"
    return bool(
        unit and is_unit(unit) and _parse(unit).dimensionality == _parse(like).dimensionality
    )


def is_energy(unit: str | None) -> bool:
    """Whether it is that of an energy, such as kWh or therms."""
    return _measures(unit, "J")


def is_power(unit: str | None) -> bool:
    """Whether it is that of a power, such as kW."""
    return seconds_between(unit, "J") > 0


def is_amount(unit: str) -> bool:
    """Whether values in it add up over time: an energy, a volume or a mass."""
    return any(_measures(unit, like) for like in ("J", "m3", "kg"))


def is_temperature(unit: str) -> bool:
    """Whether it is that of a temperature, or of a difference of two."""
    return _measures(unit, "K")


def is_billed_unit(text: str) -> bool:
    """Whether it is the trade's name of an amount, such as therms, and so can be nothing else in a header."""
    return bool(_trade_name(text)) and is_amount(text)


def is_volume(unit: str | None) -> bool:
    """Whether it is that of a volume, such as ccf."""
    return _measures(unit, "m3")


def is_share(unit: str) -> bool:
    """Whether it is that of a pure number, such as per cent. An angle is none."""
    return is_unit(unit) and _registry().get_root_units(_parse(unit))[1] == _parse("1")


def difference_of(unit: str) -> str:
    """That of a difference between two values in this unit."""
    scales = {"delta_degC": ("degC", "K"), "delta_degF": ("degF", "degR")}
    return next(
        (n for n, own in scales.items() if any(same_unit(unit, each) for each in own)), unit
    )


def heat_content_of(text: Any) -> tuple[float, Any]:
    """The number and the pint unit of a text such as ``"1037 Btu/ft3"``."""
    found = _AMOUNT_OF.fullmatch(text) if isinstance(text, str) else None
    if found and found[1].count(".") <= 1 and float(found[1]) > 0 and is_unit(found[2]):
        per = (_parse("J") / _parse(found[2])).dimensionality
        if per in (_parse("m3").dimensionality, _parse("kg").dimensionality):
            return float(found[1]), _parse(found[2])
    raise InputError(
        f'heat_content must be an energy per volume or per mass, such as "1037 Btu/ft3", "1.037 therm/ccf" '
        f'or "11.2 kWh/m3", not {text!r}.'
    )


def _readings(source: str, heat_content: str | None) -> list[tuple[float, Any]]:
    """The source as it is, and as the energy of a fuel or the fuel of an energy, each with its factor."""
    if heat_content is None:
        return [(1.0, _parse(source))]
    size, per = heat_content_of(heat_content)
    return [(1.0, _parse(source)), (size, _parse(source) * per), (1 / size, _parse(source) / per)]


def seconds_between(source: str | None, target: str | None, heat_content: str | None = None) -> int:
    """1 if the source is a rate of the target, as W is of kWh; -1 for the reverse; else 0."""
    if not (source and target and is_unit(source) and is_unit(target)):
        return 0
    theirs = _parse(target).dimensionality
    ratios = [dict(theirs / ours.dimensionality) for _, ours in _readings(source, heat_content)]
    return next((n for n in (1, -1) if {"[time]": n} in ratios), 0)


def _refusal(source: str, target: str) -> InputError:
    for fuel, energy in ((source, target), (target, source)):
        heat = "1 J/m3" if seconds_between(fuel, "m3") or is_volume(fuel) else "1 J/kg"
        burns = (is_energy(energy) or is_power(energy)) and (
            _readings(fuel, heat)[1][1].dimensionality
            in (_parse("J").dimensionality, _parse("W").dimensionality)
        )
        if burns and not (is_energy(fuel) or is_power(fuel)):
            return InputError(
                f"To convert {source!r} to {target!r}, give the measurements the fuel's `heat_content`, such as "
                '"1037 Btu/ft3" or "11.2 kWh/m3". A gas bill usually states it.'
            )
    return InputError(
        f"{source!r} cannot be converted to {target!r}. Check the columns, or correct `unit`."
    )


def conversion(
    source: str, target: str, seconds: int = 0, heat_content: str | None = None
) -> tuple[float, float]:
    """The scale and the shift that turn one unit, times this power of a second, into the other."""
    if source.strip() == target.strip():
        return 1.0, 0.0
    for unit in (source, target):
        if not is_unit(unit):
            raise InputError(
                f'{unit!r} is no known unit. Spell it like "degC", "kWh" or "W/m2", or give both '
                "sides the same `unit`."
            )
    theirs = _parse(target)
    for factor, ours in _readings(source, heat_content):  # noqa: B007
        ours = ours * _parse("s") ** seconds if seconds else ours
        if ours.dimensionality == theirs.dimensionality:
            break
    else:
        raise _refusal(source, target)

    def in_base(unit: Any) -> tuple[float, float]:
        zero, far = (_registry().Quantity(v, unit).to_base_units().magnitude for v in (0.0, 1e6))
        return (far - zero) / 1e6, zero

    (size, zero), (their_size, their_zero) = in_base(ours), in_base(theirs)
    shift = 0.0 if "delta_" in f"{ours} {theirs}" else (zero - their_zero) / their_size
    return float(f"{factor * size / their_size:.13g}"), float(f"{shift:.12g}")


def unit_of(values: Any) -> str | None:
    """The unit that a pint, xarray or pandas value carries, or that its name has in brackets."""
    if hasattr(values, "magnitude") and hasattr(values, "units"):
        return f"{values.units:~P}" or None
    attributes = getattr(values, "attrs", None) or {}
    unit = attributes.get("unit") or attributes.get("units")
    if unit is None and (named := _BRACKETED.fullmatch(str(getattr(values, "name", "")))):
        unit = named[1] if is_unit(named[1]) else None
    return unit if isinstance(unit, str) else None
