"""Faults of a record that a residual may show, each as a way to mend the record and try again."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.analysis import RecordFault
from calibro_jax._diagnosis.clock_scan import Lateness
from calibro_jax._model.observation import Observation
from calibro_jax._screening.unit_slips import UnitSlip
from calibro_jax._time import clock

_FADED = 0.2  # noise sd: a transient that has fallen to this no longer moves a fit
# A real transient is several decays. A second one has this many times the memory.
_SLOWER_PART = 3.0


@dataclass(frozen=True, eq=False)
class CandidateRepair:
    """A series as it was given, and the ways in which it is being tried mended."""

    given: Observation
    as_given: Measurements
    slip: UnitSlip | None  # that the runs suggest
    open: frozenset[str]  # the codes of the faults that may yet be found
    converted: bool = False
    late: Lateness = Lateness()
    offset: bool = False
    fading: float = 0.0  # the time constant of a transient at the start, in steps

    @classmethod
    def of(
        cls,
        o: Observation,
        measured: Measurements,
        slip: UnitSlip | None,
        clock_fitted: bool,
        offset_fitted: bool,
    ) -> "CandidateRepair":
        """With nothing mended."""
        codes = {
            "clock_offset": not clock_fitted and not measured._replicates.any(),
            "sensor_offset": not offset_fitted,
            # A building forgets its first state within one bill, so months of it are a change in use.
            "warm_up": measured.aggregate != "sum" or not clock.is_monthly(measured.time),
            "unit_mismatch": slip is not None,
        }
        return cls(o, measured, slip, frozenset(code for code, is_open in codes.items() if is_open))

    @property
    def per_hour(self) -> float | None:
        """Steps, if the time has a unit."""
        seconds = clock.seconds_per_step(self.as_given.time)
        return None if seconds is None else 3600 / seconds

    @property
    def measured(self) -> Measurements:
        """Converted, and on the simulator's clock."""
        m = self.as_given
        if self.converted and self.slip is not None:
            values = (m.observed - self.slip.shift) / self.slip.scale
            m = m._with(
                observed=values if m.transform is None else np.where(values > 0, values, np.nan)
            )
        return m._read_from(self.late.sources(self.given.elapsed)) if self.late else m

    @property
    def observation(self) -> Observation:
        """As far as a least-squares fit and its analysis read one."""
        if not self.converted and not self.late:
            return self.given
        o, m = self.given, self.measured
        own = o.weight[self.late.sources(o.elapsed)]
        weight = np.where(m._usable, own, 0)
        size = np.nanstd(m._transformed) / np.nanstd(self.as_given._transformed)
        noise_sd = o.noise_sd * (size if self.converted else 1)
        return replace(
            o, observed=np.where(weight > 0, m._transformed, 0), weight=weight, noise_sd=noise_sd
        )

    def constant(self) -> np.ndarray:
        """What one of the user's units adds (N, 1) on the fitted scale."""
        m = self.measured
        stretch = np.nan_to_num(m._transform.stretch(m._transformed), nan=1.0)
        return 1 / np.maximum(stretch, np.quantile(stretch[stretch > 0], 0.1))[:, None]

    def transient(self, fading: float) -> np.ndarray:
        """Two decays (N, 2) from the first reading on."""
        place = np.cumsum(self.given.elapsed)
        since = np.maximum(place - place[np.argmax(self.given.weight > 0)], 0)
        return np.exp(-since[:, None] / (fading * np.array([1, 1 / _SLOWER_PART])))

    @property
    def free(self) -> np.ndarray:
        """The columns (N, k) of any offset and transient, whose amounts are fitted."""
        parts = [self.constant()] * self.offset + (
            [self.transient(self.fading)] if self.fading else []
        )
        return np.hstack([np.empty((len(self.as_given), 0)), *parts])

    def faults(self, amounts: np.ndarray, noise_sd: float) -> tuple[RecordFault, ...]:
        """What was mended, given the fitted ``amounts`` of the `free` columns."""
        found = []
        if self.converted and self.slip is not None:
            size = self.slip.shift or self.slip.scale
            found.append(RecordFault("unit_mismatch", size, self.slip.finding, self.slip.remedy))
        if self.late:
            found.append(_clock_fault(self.late, self.as_given.time, self.per_hour))
        if self.offset:
            found.append(_offset_fault(float(amounts[0]), self.as_given.unit))
        if self.fading:
            found.append(self._warm_up_fault(amounts, noise_sd))
        return tuple(found)

    def warm_up_steps(self, amounts: np.ndarray, noise_sd: float) -> float:
        """Until the transient has faded into the noise."""
        size = np.abs(self.transient(self.fading) @ amounts[-2:])
        last = np.flatnonzero(size >= min(_FADED * noise_sd, size.max()))[-1]
        return float(np.ceil(np.cumsum(self.given.elapsed)[last]))

    def _warm_up_fault(self, amounts: np.ndarray, noise_sd: float) -> RecordFault:
        m, transient = self.as_given, self.transient(self.fading) @ amounts[-2:]
        steps = min(
            self.warm_up_steps(amounts, noise_sd), float(np.ceil(self.given.elapsed.sum() / 2))
        )
        first = np.argmax(self.given.weight > 0)
        size = float(np.nan_to_num(m._in_own_units(transient)[first]))
        finding = (
            f"start {abs(size):.2g}{_unit(m.unit)} {'above' if size > 0 else 'below'} the model, and "
            f"that fades over {clock.spelled_steps(steps, m.time)}, as if the simulator began in another state"
        )
        remedy = (
            f"Set warm_up={_setting(steps, m.time)}, or start the simulator earlier. If it keeps no state "
            "from one step to the next, what was measured has changed since then."
        )
        return RecordFault("warm_up", steps, finding, remedy)


def _unit(unit: str | None) -> str:
    return f" {unit}" if unit else ""


def _setting(steps: float, time: pd.Index | None) -> str:
    """A length as `Measurements` and a study file take it."""
    unit = None if time is None else clock.seconds_per_unit(time)
    if unit is not None:
        seconds = round(steps * clock.elapsed_steps(time)[1] * unit, 3)
        for name, size in (("D", 86400), ("h", 3600), ("min", 60), ("s", 1)):
            if seconds % size == 0:
                return f'"{seconds / size:.0f}{name}"'
    return f"{steps:.0f}"


def _running(steps: int, time: pd.Index | None) -> str:
    if not steps:
        return "on time"
    return f"{clock.spelled_steps(abs(steps), time)} {'late' if steps > 0 else 'early'}"


def _clock_fault(late: Lateness, time: pd.Index | None, per_hour: float | None) -> RecordFault:
    size = max(late.before, late.after, key=abs)
    if late.before == late.after:
        wider = ", ".join(_setting(size + side * max(2, abs(size) // 2), time) for side in (-1, 1))
        remedy = f"Set clock_offset={_setting(size, time)}, or fit it with clock_offset=[{wider}]."
        if abs(size) == 1:
            remedy += " One step is also the slip between stamps that start and end a step:"
            remedy += " give `stamp` to both the measurements and the runs."
        return RecordFault("clock_offset", float(size), f"run {_running(size, time)}", remedy)
    when = f"step {late.cut}" if time is None else str(time[late.cut])
    finding = f"run {_running(late.before, time)} until about {when}, and {_running(late.after, time)} after it"
    remedy = "The clock was reset there: correct the stamps on one side, or `exclude` that side."
    if per_hour is not None and abs(abs(late.after - late.before) - per_hour) < 0.5:
        remedy = (
            "That is a change of daylight saving on one side only. Give the logger's `timezone`, such "
            'as "Europe/Madrid", and the simulator\'s, such as "Etc/GMT-1" (in Python, by tz_localize).'
        )
    return RecordFault("clock_offset", float(size), finding, remedy)


def _offset_fault(size: float, unit: str | None) -> RecordFault:
    finding = (
        f"lie a constant {abs(size):.2g}{_unit(unit)} {'above' if size > 0 else 'below'} what the model "
        "can give: an offset of the sensor, or a steady load that the model lacks"
    )
    low, high = sorted(float(f"{end:.2g}") for end in (-size, 3 * size))
    remedy = f"Check the sensor, or fit the offset with sensor_offset=[{low:g}, {high:g}]."
    return RecordFault("sensor_offset", size, finding, remedy)
