"""The calendar of an EnergyPlus model: the year of each run period, leap days and weekdays."""

import calendar
import re
from datetime import date
from typing import NamedTuple

import pandas as pd

from calibro_jax._errors import Notice
from calibro_jax._simulators.energyplus.idd import leading_fields
from calibro_jax._simulators.energyplus.idf import Entry, Model

_KEYS, _WEEKDAY = leading_fields("RunPeriod"), "day_of_week_for_start_day"
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CYCLE = range(
    2001, 2029
)  # These years hold every calendar, and every pair that can follow another.


def _number(model: Model, period: Entry, key: str) -> int:
    text = model.get(period, _KEYS, key)
    return int(float(text)) if re.fullmatch(r"\d+(\.0*)?", text) else 0


def date_run_periods(model: Model, year: int | None, weather_year: int) -> dict[str, int]:
    """Write each run period's year into it, so that its weekdays are those of its dates. Gives them.

    ``year`` moves the first period there, and those with years of their own by as much. Without it, a
    period that states a weekday and no year is left as it is.
    """
    periods = model.entries("RunPeriod")
    # Before version 9, a month stood where the year does.
    stated = [
        found if (found := _number(model, each, "begin_year")) > 12 else 0 for each in periods
    ]
    first = next(filter(None, stated), 0)
    shift, years = year - first if year and first else 0, {}
    for period, own in zip(periods, stated):
        begin = own + shift if own else year or first or weather_year
        years[period.name.casefold()] = begin
        blank = not model.get(period, _KEYS, "begin_year")
        if own and shift or blank and (year or not model.get(period, _KEYS, _WEEKDAY)):
            model.set(period, _KEYS, "begin_year", begin)
            model.set(period, _KEYS, _WEEKDAY, "")
            if own and (end := _number(model, period, "end_year")):
                model.set(period, _KEYS, "end_year", end + shift)
    return years


class _Span(NamedTuple):
    """The first and the last day of a run period, each as (year, month, day)."""

    period: Entry
    first: tuple[int, int, int]
    last: tuple[int, int, int]

    def leap_days(self, shift: int = 0) -> list[int]:
        """The years whose 29 February it holds, or would hold if it lay so many years later."""
        years = range(self.first[0], self.last[0] + 1)
        return [
            y for y in years if calendar.isleap(y + shift) and self.first <= (y, 2, 29) <= self.last
        ]

    def loses_a_day(self, shift: int = 0) -> bool:
        """EnergyPlus ends a day early if a period starts after a leap day, and runs into the next year."""
        year, month, _ = self.first
        return calendar.isleap(year + shift) and month > 2 and self.last[0] > year


def _spans(model: Model, years: dict[str, int]) -> list[_Span]:
    spans = []
    for period in model.entries("RunPeriod"):
        month, day, own, *end, end_year = (_number(model, period, key) for key in _KEYS[1:7])
        if not 0 < own <= 12:
            year = years[period.name.casefold()]
            last = end_year or year + (end < [month, day])
            spans.append(_Span(period, (year, month, day), (last, end[0], end[1])))
    return spans


def leap_days(model: Model, years: dict[str, int]) -> list[int]:
    """The years whose 29 February lies in a run period."""
    return [year for span in _spans(model, years) for year in span.leap_days()]


def use_like_years(model: Model, years: dict[str, int]) -> None:
    """Where EnergyPlus would miscount a period's days, run it in a year with the same weekdays and leap days."""
    for span in _spans(model, years):
        (year, month, day), period = span.first, span.period
        if not (1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
            continue
        weekday, stated = (
            date(year, month, day).weekday(),
            model.get(period, _KEYS, _WEEKDAY).lower(),
        )
        if not model.get(period, _KEYS, "begin_year"):
            if stated not in _DAYS or not span.leap_days():
                continue
            weekday = _DAYS.index(stated)
        elif not span.loses_a_day() or model.get(period, _KEYS, _KEYS[-1]).lower() == "yes":
            continue
        for other in _CYCLE:
            same = span.leap_days(other - year) == span.leap_days() and not span.loses_a_day(
                other - year
            )
            if same and date(other, month, day).weekday() == weekday:
                model.set(period, _KEYS, "begin_year", other)
                model.set(period, _KEYS, "end_year", other + span.last[0] - year)
                break


def weekday_notices(day_types: pd.Series) -> list[Notice]:
    """From Site Day Type Index by date, in which Sunday is 1, and holidays and the like are over 7."""
    wrong = day_types[(day_types <= 7) & (day_types != (day_types.index.day_of_week + 1) % 7 + 1)]
    if wrong.empty:
        return []
    day, simulated = wrong.index[0], _DAYS[(round(wrong.iloc[0]) - 2) % 7].capitalize()
    message = (
        f"EnergyPlus ran {len(wrong)} days on another weekday than that of their date: {day:%Y-%m-%d} was a "
        f"{day.day_name()}, and ran as a {simulated}. Weekly schedules are then out of step with the "
        "measurements. Set `year`, or write the year into the RunPeriod."
    )
    return [Notice("wrong_weekday", message, float(len(wrong)))]
