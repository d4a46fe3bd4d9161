"""The lines of an IDF that start with ``##``, which EnergyPlus leaves to its preprocessor, EP-Macro."""

import re
from pathlib import Path

from calibro_jax._errors import InputError
from calibro_jax._reading.decoding import read_bytes
from calibro_jax._simulators.energyplus.idf import decoded

_DIRECTIVE = re.compile(r"(?m)^[ \t]*##(\w*)[ \t]*([^!\r\n]*)[^\r\n]*")
# These only shape EP-Macro's listing. With no word, the line is a comment.
_IDLE = ("", "list", "nolist", "show", "noshow", "showdetail", "noshowdetail", "expandcomment")


def with_includes(path: Path) -> bytes:
    """A model's file, with each file that it includes written in. With no macro, it is as it was."""
    content = read_bytes(path)
    return (
        _expanded(path, path.parent, [""], ()).encode()
        if _DIRECTIVE.search(decoded(content))
        else content
    )


def _expanded(path: Path, base: Path, prefix: list[str], parents: tuple[Path, ...]) -> str:
    def replaced(found: re.Match[str]) -> str:
        word, argument = found[1].lower(), found[2].strip().strip('"').replace("\\", "/")
        if word == "fileprefix":
            prefix[0] = argument
        elif word in ("include", "includesilent"):
            other = (base / prefix[0] / argument).resolve()
            if not other.is_file() or other in (*parents, path.resolve()):
                problem = "which includes it in turn" if other.is_file() else "which is not there"
                raise InputError(f"{path} includes {other}, {problem}. Correct that line.")
            return _expanded(other, base, prefix, (*parents, path.resolve()))
        elif word not in _IDLE:
            raise InputError(
                f"{path} uses the macro ##{found[1]}, and only ##include and ##fileprefix are read. Run "
                "EPMacro on it, and pass the IDF that it writes."
            )
        return ""

    return _DIRECTIVE.sub(replaced, decoded(read_bytes(path)).removeprefix("\ufeff"))
