"""From a path to text, whatever wrote it."""

import codecs
import unicodedata
from pathlib import Path

from calibro_jax._errors import InputError, did_you_mean

LARGEST_FILE = 256 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949"]


def check_size(path: Path, size: int) -> None:
    """Refuse a file past the limit."""
    if size > LARGEST_FILE:
        raise InputError(
            f"{path} holds {size / 2**20:,.0f} MB, and the limit is {LARGEST_FILE >> 20} MB. Keep only "
            "the columns that are needed, save fewer digits, or pass arrays from Python."
        )


def read_bytes(path: Path) -> bytes:
    """A file's content, once its size has been checked."""
    try:
        if not path.exists():
            others = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
            hint = did_you_mean(path.name, others) if others else "Check the path."
            raise InputError(f"There is no file {path}. {hint}")
        check_size(path, path.stat().st_size)
        with open(path, "rb") as file:
            content = file.read(LARGEST_FILE + 1)  # A pipe or a device states no size.
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    check_size(path, len(content))
    return content


def _code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    telling = b"\n".join(
        [line for line in content[:1_000_000].splitlines() if not line.isascii()][:50]
    )
    high = [byte > 127 for byte in telling]
    # A stray °, ² or é is too little for a detector, and is nearly always Western European.
    if not any(all(high[i : i + 3]) for i in range(len(high) - 2)):
        return "cp1252"
    best = from_bytes(telling, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def decode(content: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    """Text with plain line ends. A guessed code page is recorded in ``notes``."""
    chosen = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if chosen is None and content[:200].count(0) > len(content[:200]) / 4:
        chosen = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        try:
            text = content.decode(chosen or "utf-8")
        except UnicodeDecodeError:
            if chosen is not None:
                raise
            chosen = _code_page(content)
            text = content.decode(chosen)
            notes.append(
                f"{path} is not UTF-8 and was read as {chosen}. If names look wrong, set `encoding`."
            )
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path} is not text in {chosen} ({error}). Set `encoding`, or save it as UTF-8."
        ) from None
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV or xlsx.")
    return unicodedata.normalize(
        "NFC", text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )
