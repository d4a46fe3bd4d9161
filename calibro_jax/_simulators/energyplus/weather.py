"""The weather file that EnergyPlus is given."""

import re
from dataclasses import dataclass
from pathlib import Path

from calibro_jax._errors import InputError
from calibro_jax._reading.decoding import read_bytes

_FIRST_ROW = 8
_LEAP_YEARS = re.compile(rb"(?im)^(HOLIDAYS/DAYLIGHT SAVINGS? *,)(?! *y)[^,]*")


def _rows_of(day: int) -> re.Pattern[bytes]:
    """All the rows of one day of February."""
    return re.compile(rb"(?m)(?:^ *\d+, *0?2, *%d,.*\n)+" % day)


@dataclass(frozen=True)
class Weather:
    """An EPW file."""

    name: str
    content: bytes
    year: int  # of its first row

    @classmethod
    def read(cls, path: Path) -> "Weather":
        """Raises `InputError` if it is none."""
        content = read_bytes(path)
        if not (year := re.match(rb"\s*(\d{4}),", content.split(b"\n", _FIRST_ROW)[-1])):
            raise InputError(f"{path} is no EPW file: its ninth line should start with a year.")
        return cls(path.name, content, int(year[1]))

    @property
    def has_leap_day(self) -> bool:
        """Whether it has rows for a 29 February."""
        return bool(_rows_of(29).search(self.content))

    def for_leap_years(self) -> "Weather":
        """With a header that allows them, and with 28 February's weather again if it has no 29th."""

        def twice(day: re.Match[bytes]) -> bytes:
            return day[0] + re.sub(rb"(?m)^( *\d+, *0?2, *)28,", rb"\g<1>29,", day[0])

        content = _LEAP_YEARS.sub(rb"\1Yes", self.content, count=1)
        content = content if self.has_leap_day else _rows_of(28).sub(twice, content)
        if content == self.content:
            return self
        return Weather(f"{Path(self.name).stem}-leap.epw", content, self.year)
