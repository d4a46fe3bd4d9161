"""Settings that settle what a table leaves open."""

from dataclasses import dataclass, field, fields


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
    # Kept runs are known by a digest of the repr, so these stay out of it and go into `further`.
    stamp: str | None = field(default=None, repr=False)
    origin: str | None = field(default=None, repr=False)  # the date from which numbers count
    time_unit: str | None = field(default=None, repr=False)
    sensor_column: str | None = field(default=None, repr=False)  # "" for a table that has none

    @property
    def further(self) -> list[tuple[str, str]]:
        """The settings that are made, of those that the repr leaves out."""
        values = ((each.name, getattr(self, each.name)) for each in fields(self) if not each.repr)
        return [(name, value) for name, value in values if value is not None]
