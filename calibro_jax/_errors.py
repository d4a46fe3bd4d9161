"""How the library complains: one error for bad input, one warning for doubtful results."""

import difflib
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass


class InputError(ValueError):
    """The input cannot be used as it is. The message names the place and the fix."""


class CalibrationWarning(UserWarning):
    """A result is doubtful. The same text is kept with it, as a `Notice`."""


@dataclass(frozen=True)
class Notice:
    """A warning that is kept with a result.

    Attributes:
        code: A stable name, such as ``"at_bound"``.
        message: What is doubtful, and the next step.
        figure: The number that raised it, or None.

    Example:
        >>> codes = {notice.code for notice in fit.warnings}
    """

    code: str
    message: str
    figure: float | None = None


def warn(notices: Iterable[Notice]) -> None:
    """Raise each notice once, on behalf of the caller of a public function.

    Only the public functions do this, so that none of our own code need silence a warning:
    Python's filters belong to the whole process, and threads leave them in disorder.
    """
    for notice in dict.fromkeys(notices):
        warnings.warn(f"[{notice.code}] {notice.message}", CalibrationWarning, stacklevel=3)


def rounded(value: float, digits: int = 3) -> str:
    """To so many significant digits, and with an exponent only if it is tiny or vast."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def printable(text: str) -> str:
    """Text without the control characters by which a name could steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def did_you_mean(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the closest of ``choices``, or else lists them."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), names, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    shown = ", ".join(repr(name) for name in list(names.values())[:12])
    return f"Choose from {shown}{', ...' if len(names) > 12 else ''}."


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a setting that is not one of ``choices``."""
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {did_you_mean(value, choices)}")


def check_whole(name: str, value: object, least: int) -> None:
    """Refuse a setting that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
