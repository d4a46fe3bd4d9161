"""Numbers and missing values, as they are spelled."""

import re
from collections.abc import Iterable

MISSING = frozenset(
    [
        "",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        "?",
        ".",
        "*",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "nat",
    ]
    + ["null", "none", "nil", "missing", "no data", "nd", "<na>", "\\n", "#n/a", "#na", "#nv"]
    + ["unavailable", "unknown"]
    + ["#value!", "#div/0!", "#num!", "#null!", "#ref!", "1.#qnan", "-1.#ind", "-nan(ind)"]
)
# Loggers write these for a reading that they lack.
SENTINELS: tuple[float, ...] = (
    -999.0,
    -999.9,
    -9999.0,
    -9999.9,
    -99999.0,
    -32768.0,
    9999.0,
    99999.0,
)
SENTINELS += (-7999.0, 7999.0, -6999.0, 6999.0, -888.88, -999.99, -9999.99, -999999.0, 999999.0)
SENTINELS += (999.9, 9999.9, -32767.0, 32767.0, 65535.0)
OVERFLOW = 1e30  # Instruments write 9.9e37 or the largest float32 for a reading out of range.

_WIDE_DIGITS = {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # and letters and marks
_WIDE = _WIDE_DIGITS | {0xA0: " ", 0x3000: " "}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(\D|$))")
OTHER_MARK = {".": ",", ",": "."}


def parse(cell: str, decimal: str) -> float | None:
    """The number in a cell, NaN if it is missing, or None if it is text."""
    cell = (cell if cell.isascii() else cell.translate(_WIDE_DIGITS)).lower()
    if cell in MISSING:
        return float("nan")
    cell = re.sub(r"(?<=\d)d(?=[+-]?\d)", "e", _SPACED.sub("", cell).replace("\u2212", "-"))
    whole, mark, rest = cell.partition(decimal)
    if OTHER_MARK[decimal] in whole:
        if not _GROUPED[OTHER_MARK[decimal]].fullmatch(whole):
            return None
        whole = whole.replace(OTHER_MARK[decimal], "")
    plain = whole + "." * bool(mark) + rest
    return float(plain) if _NUMBER.fullmatch(plain) else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark. A missing value is not."""
    return cell.lower() not in MISSING and any(parse(cell, mark) is not None for mark in ".,")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells prove: those under which alone some cell is a number."""
    marks = set()
    for cell in cells:
        if "." in cell or "," in cell:
            readable = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(readable) == 1:
                marks.add(readable[0])
    return marks


def plain_marks(text: str) -> str:
    """With full-width characters and unbreakable spaces as the ordinary ones."""
    return text if text.isascii() else text.translate(_WIDE)
