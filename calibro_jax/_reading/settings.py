"""Settings that settle what a table leaves open."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableSettings:
    """None means: work it out from the file, or stop and ask."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    year: int | None = None  # for dates that have none, as EnergyPlus writes them
    sheet: str | None = None
    missing: tuple[str, ...] = ()
