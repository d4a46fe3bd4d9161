"""A paired record with its settings applied, and its suspect readings set aside."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import Paired, gap_notices, pair, replicate_notices
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._errors import InputError, Notice
from calibro_jax._screening.conditions import judge_conditions
from calibro_jax._screening.neighbours import local_level
from calibro_jax._screening.record import SUSPECT_REASONS, LeftOut, Record, bridged, without
from calibro_jax._screening.target import judge_target
from calibro_jax._screening.warnings import interpolation_notices, suspect_notices
from calibro_jax._time import clock

_WHOLE = 0.01  # An offset this near to a whole number of steps is that number.


@dataclass(frozen=True, eq=False)
class Prepared:
    """One series as it is fitted, with a gap for whatever is left out."""

    measured: Measurements
    outputs: np.ndarray  # (M, N), in its units
    record: Record
    notices: list[Notice]


class _Readings:
    """The readings on the simulator's clock, each knowing where in the record it came from."""

    def __init__(self, paired: Measurements, late: int) -> None:
        self._paired, self._source = paired, np.arange(len(paired))
        self.measured = paired
        if late:
            self._source = clock.steps_later(clock.elapsed_steps(paired._index)[0], late)
            self.measured = paired._read_from(self._source)
        self.left_out: list[LeftOut] = []

    def marked(self, chosen: np.ndarray, reason: str, column: str | None = None) -> list[LeftOut]:
        values = self.measured.observed if column is None else self.measured.boundary[column]
        rows = np.flatnonzero(chosen & np.isfinite(values))
        source = self._source[rows] if column is None else rows
        place = self._paired._steps[source], self._paired._index[source]
        return [LeftOut(column, reason, rows, *place, values[rows])] if len(rows) else []

    def leave_out(self, groups: list[LeftOut]) -> None:
        self.left_out += groups
        self.measured = without(self.measured, groups)

    def leave_out_as_asked(self, given: Measurements, late: tuple[float, float]) -> None:
        settings, paired = given._settings, self._paired
        excluded = settings.excluded(given.time, len(given))[paired._steps][self._source]
        self.leave_out(self.marked(excluded, "excluded"))
        place = np.cumsum(clock.elapsed_steps(paired._index)[0]) - 1
        self.leave_out(self.marked(place < settings.warm_up_steps(given.time) - _WHOLE, "warm-up"))
        unsimulated = (place < late[1] - _WHOLE) | (place > place[-1] + late[0] + _WHOLE)
        self.leave_out(self.marked(unsimulated, "clock"))

    def screen(self, outputs: np.ndarray) -> np.ndarray:
        """Leave out what is suspect. Gives the rows that only the runs bear out."""
        for column, reasons in judge_conditions(self.measured).items():
            self.leave_out(
                [g for each in SUSPECT_REASONS for g in self.marked(reasons == each, each, column)]
            )
        m = self.measured
        rows = np.flatnonzero(np.isfinite(m.observed))
        # These stand-ins only help to judge the readings beside them. Nothing is fitted to them.
        filled = {
            key: np.interp(np.arange(len(m)), np.flatnonzero(known), column[known])
            for key, column in m.boundary.items()
            if (known := np.isfinite(column)).any()
        }
        verdict = judge_target(m._with(boundary=filled)._at(rows), outputs[:, rows])
        for reason in SUSPECT_REASONS:
            chosen = np.isin(np.arange(len(m)), rows[verdict.reasons == reason])
            self.leave_out(self.marked(chosen, reason))
        return rows[verdict.borne_out]


def _notes(readings: _Readings, settings: RecordSettings, late: int) -> list[str]:
    notes, time = [], readings.measured.time
    if late:
        way = "earlier" if late > 0 else "later"
        notes.append(f"The readings were moved {clock.spelled_steps(abs(late), time)} {way}.")
    if settings.sensor[0] == settings.sensor[1] != 0:
        notes.append(f"The sensor's offset of {settings.sensor[0]:g} was subtracted.")
    if readings.measured.limits:
        notes.append(
            f"{readings.measured._censored.sum()} readings are at a limit, and so are censored."
        )
    if (again := readings.measured._replicates).any():
        notes.append(
            f"The {len(again)} readings are replicates at {np.sum(~again)} distinct times."
        )
    why = {
        "excluded": "by `exclude`",
        "warm-up": "as warm-up",
        "clock": "at the ends, where `clock_offset` may reach beyond the runs",
    }
    return notes + [
        f"{len(each.rows)} readings were left out {why[each.reason]}."
        for each in readings.left_out
        if each.reason in why
    ]


def _noise_of_the_rest(given: Measurements, record: Record) -> float | None:
    """A noise level that was bootstrapped from raw rows, without those of any suspect average."""
    raw, bins = given._raw, given._bins
    steps = [each.steps for each in record.suspects if each.column is None]
    if raw is None or bins is None or raw.noise_sd is not None or not steps:
        return None
    suspect = np.isin(bins.of_row, np.concatenate(steps))
    return bins.bootstrap_sd(np.where(suspect, np.nan, raw._transformed))


def prepare_record(name: str, runs: Ensemble, key: str | None, given: Measurements) -> Prepared:
    """Pair a series with the outputs ``key``, and apply what its settings ask for."""
    return _prepare(name, pair(runs, key, given), given)


def prepare_alone(name: str, given: Measurements) -> Prepared:
    """Likewise, for a series that has no runs yet. Its own local level stands in for them."""
    known = np.flatnonzero(np.isfinite(given.observed))
    level = np.interp(np.arange(len(given)), known, local_level(given.observed[known]))
    rough = ndimage.gaussian_filter1d(level, 2)[None]
    return _prepare(name, Paired(given, rough, list(given._notices), []), given)


def _prepare(name: str, pairing: Paired, given: Measurements) -> Prepared:
    paired, outputs, notices, notes = pairing
    settings = given._settings
    (first, last), (low, high) = settings.clock_steps(given.time), settings.sensor
    late = round(first) if first == last else 0
    rest = (
        (first - late, last - late) if max(abs(first - late), abs(last - late)) > _WHOLE else None
    )
    if given._as_published and (rest or low < high):
        raise InputError(
            f"The paper's method cannot fit an offset of {name!r}, nor move it by part of a step. "
            'Give one value, in whole steps, or use method="robust".'
        )
    if (first or last) and paired._replicates.any():
        raise InputError(
            f"{name!r} has replicates, so it cannot take a clock_offset. Correct its times instead."
        )
    readings, borne_out = _Readings(paired, late), np.empty(0, int)
    readings.leave_out_as_asked(given, rest or (0, 0))
    if not np.isfinite(readings.measured.observed).any():
        raise InputError(f"`warm_up` and `exclude` leave no reading of {name!r}. Leave out less.")
    screened = (
        settings.outliers == "set_aside" if settings.outliers else given._allows_for_model_error
    )
    # Counts and limits are those of the readings as they are, so there the model takes the offset.
    subtracted = low if low == high and not given._is_named else 0.0
    if screened and given._agreed is not None:
        readings.leave_out(list(given._agreed))
    elif screened:
        borne_out = readings.screen(outputs + subtracted)
    record = Record(
        tuple(readings.left_out),
        screened,
        tuple(borne_out.tolist()),
        (*notes, *_notes(readings, settings, late)),
        subtracted,
        rest or (0.0, 0.0),
        (low - subtracted, high - subtracted),
        degree_days=given._bases,
    )
    measured = readings.measured
    # Bills are too few to lose one to a few days' gap in the weather.
    sparse = measured.periods is not None and not given._as_published
    lacking = {key: np.flatnonzero(np.isnan(c)) for key, c in measured.boundary.items() if sparse}
    for key, rows in lacking.items():
        measured = bridged(measured, key, rows)
    if given.noise_sd is not None and (noise_sd := _noise_of_the_rest(given, record)):
        measured, record = measured._with(noise_sd=noise_sd), replace(record, new_noise=True)
    measured = measured._with(
        observed=measured.observed - subtracted,
        _settings=RecordSettings("keep"),
        _steps=np.arange(len(measured)),
        _agreed=None,
        _raw=None,
        _bins=None,
    )
    notices = [
        *suspect_notices(name, record),
        *notices,
        *gap_notices(name, paired, any(map(len, lacking.values()))),
    ]
    notices += (
        replicate_notices(name, paired)
        if paired._replicates.any()
        else interpolation_notices(name, paired)
    )
    return Prepared(measured, outputs, record, notices)
