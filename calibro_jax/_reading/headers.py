"""The name of a column, apart from its unit."""

import re

from calibro_jax._reading.layout import UNIT
from calibro_jax._reading.numbers import plain_marks

_LAST_BRACKET = re.compile(r"\s*[\[(]([^\[()]*\([^()]*\)|[^\[(]*)[\])]$")
# As in EnergyPlus's "Name [C](Hourly)", HOBO's "Name, °C (serial numbers)", and "Name (°C)".
_SQUARE = re.compile(r"(.*?)\s*\[([^\[\]]*)\]\s*(\([^()]*\))?")
_COMMA = re.compile(r"(.*?),\s*([^,()]+?)\s*(\(.*\))?")


def split_unit(header: str) -> tuple[str, str | None]:
    """The bare name, and the unit if it states one."""
    header = plain_marks(header)
    if found := _SQUARE.fullmatch(header):
        return found[1], found[2] or None
    if (found := _COMMA.fullmatch(header)) and UNIT.fullmatch(found[2]):
        return found[1], found[2]
    if found := _LAST_BRACKET.search(header):
        return header[: found.start()], None if "S/N" in found[1] else found[1] or None
    return header, None


def without_last_bracket(header: str) -> str:
    """As a user may shorten it."""
    return _LAST_BRACKET.sub("", plain_marks(header))
