"""What was done to a record before it was fitted, as a fit keeps it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements

SUSPECT_REASONS = ("spike", "dropout", "stuck", "clipped", "interpolated")


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Readings of one column that were kept from the fit for one reason."""

    column: str | None  # a boundary condition, or None for the measured series
    reason: str  # one of `SUSPECT_REASONS`, "warm-up", "excluded" or "clock"
    rows: np.ndarray  # among the fitted steps
    steps: np.ndarray  # in the record as it was given
    time: pd.Index
    values: np.ndarray

    def where(self, kept: np.ndarray) -> "LeftOut":
        """Only some of them."""
        parts = self.rows[kept], self.steps[kept], self.time[kept], self.values[kept]
        return LeftOut(self.column, self.reason, *parts)


@dataclass(frozen=True, eq=False)
class Record:
    """The default is that of a record that was fitted as it came."""

    left_out: tuple[LeftOut, ...] = ()
    screened: bool = False  # whether suspect readings were looked for
    borne_out: tuple[int, ...] = ()  # rows that look suspect, but which the runs bear out
    notes: tuple[str, ...] = ()  # how its rows and units were paired, and what was corrected
    subtracted: float = 0.0  # a known offset of the sensor
    # What is left to the model, as ranges: the steps by which the stamps run late, and the offset.
    clock: tuple[float, float] = (0.0, 0.0)
    sensor: tuple[float, float] = (0.0, 0.0)
    new_noise: bool = (
        False  # whether a bootstrapped noise level was found again without the suspects
    )
    degree_days: dict[str, float] | None = field(default=None, repr=False)  # their base, if stated

    @property
    def suspects(self) -> tuple[LeftOut, ...]:
        """Those that the user did not ask to leave out."""
        return tuple(each for each in self.left_out if each.reason in SUSPECT_REASONS)


def _written(measured: Measurements, groups: Iterable[LeftOut], add: float) -> Measurements:
    observed, boundary = measured.observed.copy(), dict(measured.boundary)
    for each in groups:
        if each.column is None:
            observed[each.rows] = each.values + add
        else:
            boundary[each.column] = boundary[each.column].copy()
            boundary[each.column][each.rows] = each.values + 0 * add
    return measured._with(observed=observed, boundary=boundary)


def bridged(measured: Measurements, column: str, rows: np.ndarray) -> Measurements:
    """With a condition at these rows on the line between its other values, for the tests of causes."""
    values, angle = measured.boundary[column].copy(), column in measured.angles
    known = np.setdiff1d(np.flatnonzero(np.isfinite(values)), rows)
    if len(known):
        course = np.unwrap(values[known], period=360) if angle else values[known]
        values[rows] = (
            np.interp(rows, known, course) % 360 if angle else np.interp(rows, known, course)
        )
    return measured._with(boundary=measured.boundary | {column: values})


def without(measured: Measurements, groups: Sequence[LeftOut]) -> Measurements:
    """With gaps for these readings. A doubtful condition is `bridged`, so that it costs no measurement."""
    measured = _written(measured, groups, np.nan)
    for each in groups:
        measured = measured if each.column is None else bridged(measured, each.column, each.rows)
    return measured


def with_suspects(measured: Measurements, record: Record) -> Measurements:
    """With the suspect readings put back."""
    return _written(measured, record.suspects, -record.subtracted)


def agreed_suspects(records: Sequence[Record]) -> tuple[LeftOut, ...]:
    """For variants of one series: what any finds suspect, unless another's runs bear it out."""
    taken: dict[str | None, list[int]] = {None: [row for r in records for row in r.borne_out]}
    merged: dict[tuple[str | None, str], LeftOut] = {}
    for each in (group for record in records for group in record.suspects):
        new = each.where(~np.isin(each.rows, taken.setdefault(each.column, [])))
        taken[each.column] += new.rows.tolist()
        if old := merged.get((each.column, each.reason)):
            new = replace(
                new,
                rows=np.append(old.rows, new.rows),
                steps=np.append(old.steps, new.steps),
                time=old.time.append(new.time),
                values=np.append(old.values, new.values),
            )
        merged[each.column, each.reason] = new.where(np.argsort(new.rows))
    return tuple(each for each in merged.values() if len(each.rows))


def suspect_table(name: str, groups: Iterable[LeftOut]) -> pd.DataFrame:
    """A row per suspect reading, in the order of the record."""
    rows = [
        (name, name if each.column is None else each.column, int(step), time, value, each.reason)
        for each in groups
        for step, time, value in zip(each.steps, each.time, each.values)
    ]
    table = pd.DataFrame(rows, columns=["series", "column", "step", "time", "value", "reason"])
    table = table.astype({"step": int, "value": float})
    return table.sort_values("step", kind="stable", ignore_index=True)
