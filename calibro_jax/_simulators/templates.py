"""Input files with placeholders for the parameters."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from calibro_jax._errors import InputError, did_you_mean

_PLACEHOLDER = re.compile(rb"\{\{ *([^{}\r\n]+?)(?::([-+0-9.]*[efgd]))? *\}\}")


def fill(template: bytes, values: Mapping[str, Any]) -> bytes:
    """Replace each ``{{name}}`` or ``{{name:.3f}}``. All other bytes stay as they are."""

    def spelled(found: re.Match[bytes]) -> bytes:
        value, layout = values[found[1].decode(errors="replace")], (found[2] or b"").decode()
        return format(round(value) if layout.endswith("d") else value, layout).encode()

    return _PLACEHOLDER.sub(spelled, template)


def check_placeholders(
    templates: Sequence[bytes], varied: Collection[str], fixed: Collection[str]
) -> None:
    """Every placeholder must have a value, and every parameter a placeholder."""
    used = {
        found[1].decode(errors="replace")
        for each in templates
        for found in _PLACEHOLDER.finditer(each)
    }
    for name in sorted(used - {*varied, *fixed}):
        raise InputError(
            f"The template asks for {{{{{name}}}}}, which has neither a prior nor a fixed value. "
            + did_you_mean(name, [*varied, *fixed])
        )
    for name in (name for name in (*varied, *fixed) if name not in used):
        raise InputError(
            f"{name!r} would never reach the simulator. Write {{{{{name}}}}} where it belongs in the template."
        )
