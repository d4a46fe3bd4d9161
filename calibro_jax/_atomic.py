"""Writing a file so that it is either whole or not there."""

import os
import re
import uuid
from hashlib import sha256
from pathlib import Path

_SCRAP = ".calibro-part"


def write_atomically(
    path: str | os.PathLike[str], content: bytes | str, *, durable: bool = True
) -> None:
    """Write beside ``path``, flush to the disk, and rename. A failure leaves any old file as it was.

    A file that is checked when read, and can be made again, need not be ``durable``: waiting for
    the disk can take longer than a cheap run.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scrap = path.with_name(f".{uuid.uuid4().hex}{_SCRAP}")
    try:
        with open(scrap, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(scrap, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        scrap.unlink(missing_ok=True)


def sweep(folder: Path) -> None:
    """Remove the scraps that a killed writer left in a folder."""
    for scrap in folder.glob(f".*{_SCRAP}"):
        scrap.unlink(missing_ok=True)


def file_stem(name: str) -> str:
    """A name as a file name that stays in its folder, on any system. Distinct names stay distinct."""
    safe = re.sub(r"[^\w .+()-]", "_", name).strip(" .")[:60]
    reserved = re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?", safe)
    if safe == name and safe and not reserved:
        return name
    return f"{safe.replace('.', '_')}-{sha256(name.encode()).hexdigest()[:8]}"
