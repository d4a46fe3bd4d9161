"""EnergyPlus's standard output, ``eplusout.eso``, as series with dates."""

import calendar
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from calibro_jax._errors import did_you_mean
from calibro_jax._simulators.processes import RunFailed

_DECLARED = re.compile(r"(\d+),\d+,(?:(.*),)?(.*?) ?\[(.*)\] ?!(\w+)")
_LAST_STAMP_CODE = 6  # The codes up to this one are of periods and time stamps.
_DAY = 1440  # minutes
_MONTH = np.timedelta64(1, "M")
# The day of the simulation, the month, the day of the month, and the minutes of a step's start and end.
Step = tuple[int, int, int, int, int]


def _step(code: str, fields: list[str]) -> Step:
    day, month = int(fields[0]), int(fields[1])
    if code == "4":
        return day, month, 0, 0, 0
    if code == "3":
        return day, month, int(fields[2]), 0, _DAY
    hour = 60 * (int(fields[4]) - 1)
    return (
        day,
        month,
        int(fields[2]),
        hour + round(float(fields[5])),
        hour + round(float(fields[6])),
    )


def _dated(values: Mapping[Step, float], year: int, stamp: str) -> pd.Series:
    """Of one run period. A month that it covers in part is left out."""
    elapsed, months, days, starts, ends = np.array(list(values)).T
    years = year + np.cumsum(np.diff(32 * months + days, prepend=0) < 0)
    for each in years[(months == 2) & (days == 29)]:
        if not calendar.isleap(each):
            raise RunFailed(f"It simulated 29 February, which {each} lacks. Set `year`.")
    first = np.array(12 * (years - 1970) + months - 1, "M8[M]")
    if not days.any():
        lengths = ((first + _MONTH).astype("M8[D]") - first.astype("M8[D]")).astype(int)
        series = pd.Series(
            list(values.values()), (first + _MONTH * (stamp == "end")).astype("M8[ns]")
        )
        return series[np.diff(elapsed, prepend=0) == lengths]
    minutes = _DAY * (days - 1) + (ends if stamp == "end" else starts)
    return pd.Series(list(values.values()), first.astype("M8[ns]") + minutes.astype("m8[m]"))


class Eso:
    """The run periods of one run, without design days and warm-up. ``years`` are theirs, by name."""

    def __init__(self, path: Path, years: Mapping[str, int]) -> None:
        self._years = years
        self._codes: dict[str, dict[str, tuple[str, str | None]]] = {}  # by frequency and name
        head, _, body = path.read_text("utf-8", "replace").partition("End of Data Dictionary")
        for line in head.splitlines():
            if (found := _DECLARED.match(line)) and int(found[1]) > _LAST_STAMP_CODE:
                name = f"{found[2]}:{found[3]}" if found[2] else found[3]
                self._codes.setdefault(found[5].lower(), {})[name] = found[1], found[4] or None
        self._lines = body.split("\n")

    def _find(self, wanted: str, frequency: str) -> tuple[str, str | None]:
        """The code and the unit of a meter, or of a variable with or without its key."""
        declared, text = self._codes.get(frequency, {}), wanted.casefold()
        found = [name for name in declared if name.casefold() == text] or [
            name for name in declared if name.casefold().endswith(":" + text)
        ]
        if len(found) > 1:
            raise RunFailed(f"{wanted!r} could be any of {found}. Write it as KEY:Variable.")
        if not found:
            raise RunFailed(
                f"It reported no {wanted!r} for a run period. {did_you_mean(wanted, declared) if declared else ''} "
                "eplusout.rdd and eplusout.mdd in the run's folder list the variables and the meters."
            )
        return declared[found[0]]

    def _read(self, codes: set[str]) -> dict[str, dict[str, dict[Step, float]]]:
        values: dict[str, dict[str, dict[Step, float]]] = {code: {} for code in codes}
        period, step = "", None
        for line in self._lines:
            code, _, rest = line.partition(",")
            if code == "1":
                period = rest.partition(",")[0].strip().casefold()
            elif code in ("2", "3", "4"):
                step = _step(code, rest.split(","))
            elif code in codes and period in self._years and step and step[0] > 0:
                # Warm-up repeats the first day, and the last repeat, which is the real one, wins.
                values[code].setdefault(period, {})[step] = float(rest.partition(",")[0])
        return values

    def series(self, wanted: list[tuple[str, str]], stamp: str) -> list[pd.Series]:
        """For names with their frequencies."""
        found = [self._find(*each) for each in wanted]
        values, read = self._read({code for code, _ in found}), []
        for (name, _), (code, unit) in zip(wanted, found):
            parts = [
                _dated(each, self._years[period], stamp) for period, each in values[code].items()
            ]
            if not sum(map(len, parts)):
                raise RunFailed(
                    f"It reported no whole step of {name!r}. Turn the run periods on in "
                    "SimulationControl, and let them cover one."
                )
            series = pd.concat(parts).sort_index(kind="stable").rename_axis("time")
            if (twice := series.index[series.index.duplicated()]).size:
                raise RunFailed(
                    f"Two run periods cover {twice[0]:%Y-%m-%d}. Give each its year, or remove one."
                )
            series.attrs = {"unit": unit, "stamp": stamp}
            read.append(series)
        return read
