"""Input files with placeholders for the parameters."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from calibro_jax._errors import InputError, did_you_mean

_PLACEHOLDER = re.compile(rb"\{\{ *([^{}\r\n]+?)(?::([-+0-9.]*[efgd]))? *\}\}")


def _parts(found: re.Match[bytes]) -> tuple[str, str]:
    return found[1].decode(errors="replace"), (found[2] or b"").decode()


def _spell(value: Any, layout: str) -> str:
    return format(round(value) if layout.endswith("d") else value, layout)


def fill(template: bytes, values: Mapping[str, Any]) -> bytes:
    """Replace each ``{{name}}`` or ``{{name:.3f}}``. All other bytes stay as they are."""

    def spelled(found: re.Match[bytes]) -> bytes:
        name, layout = _parts(found)
        return _spell(values[name], layout).encode()

    return _PLACEHOLDER.sub(spelled, template)


def layouts_in(templates: Sequence[bytes]) -> dict[str, list[str]]:
    """The formats in which each name is written. No format is the empty one."""
    layouts: dict[str, list[str]] = {}
    found = (_parts(match) for each in templates for match in _PLACEHOLDER.finditer(each))
    for name, layout in dict.fromkeys(found):
        layouts.setdefault(name, []).append(layout)
    return layouts


def as_written(value: float, layouts: Sequence[str]) -> float:
    """The number that the program reads: of several formats, the one that rounds most."""
    written = [float(_spell(value, layout)) for layout in layouts]
    return max(written, key=lambda each: abs(each - value), default=value)


def check_placeholders(
    templates: Sequence[bytes],
    varied: Collection[str],
    fixed: Collection[str],
    named: Collection[str] = (),
) -> None:
    """Every placeholder must have a value, and every parameter a placeholder, or else be ``named``."""
    used = {*layouts_in(templates), *named}
    for name in sorted(used - {*varied, *fixed}):
        asks = (
            f"A field is named for {name!r}"
            if name in named
            else f"The template asks for {{{{{name}}}}}"
        )
        raise InputError(
            f"{asks}, which has neither a prior nor a fixed value. "
            + did_you_mean(name, [*varied, *fixed])
        )
    for name in (name for name in (*varied, *fixed) if name not in used):
        raise InputError(
            f"{name!r} would never reach the simulator. Write {{{{{name}}}}} where it belongs in the template."
        )
