"""One measured series with its boundary conditions and what is known of its noise."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data import degree_days as degrees
from calibro_jax._data.aggregation import ENOUGH_FOR_A_MEAN, condition_over, mean_over
from calibro_jax._data.arrays import as_columns, as_floats, as_vector, from_xarray, own_index
from calibro_jax._data.likelihood_settings import (
    AUTO,
    FUNCTION,
    at_limits,
    check_likelihood,
    checked_limits,
)
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._data.transforms import TRANSFORMS, Transform
from calibro_jax._data.units import (
    heat_content_of,
    is_amount,
    is_energy,
    is_power,
    is_temperature,
    unit_of,
)
from calibro_jax._errors import InputError, Notice, check_choice, did_you_mean
from calibro_jax._likelihoods.interface import Limits
from calibro_jax._likelihoods.registry import family
from calibro_jax._runtime.limits import check_limit
from calibro_jax._time.alignment import Stamped, over_steps
from calibro_jax._time.clock import STAMPS, as_time, clock_change_notices, replicates
from calibro_jax._time.meters import meter_differences
from calibro_jax._time.periods import (
    AGGREGATES,
    Overlap,
    as_periods,
    calendar_periods,
    months_in,
    period_notices,
    steps_of,
)
from calibro_jax._time.resampling import Bins, make_bins

DEFAULT_NAME = "y"


class Measurements:
    """A measured series. NaN marks a gap, which is left out of the likelihood and never filled.

    Args:
        observed: The series, (N,). A pandas or xarray index becomes its time.
        boundary: Boundary conditions, as a DataFrame or a mapping of columns. Columns with time
            stamps are aligned by them, and finer or offset ones are averaged over each step.
        noise_sd: The noise's standard deviation, one number or one per step. By default it is
            estimated from the series, under a wide prior.
        noise_confidence: The paper's c, in (0, 1]: the share of N that the stated noise level
            counts for. The default is 0.1.
        angles: Names of the boundary conditions that are directions, in degrees.
        time: Dates or numbers, (N,), where ``observed`` carries none, or the periods as a pandas
            ``IntervalIndex``. Only ``closed="both"`` includes the last day. Times that repeat are
            replicates.
        name: What to call the series in results.
        unit: Its unit, to which runs that state another are converted. By default, any that
            ``observed`` carries from pint or xarray.
        transform: ``"log"`` for noise in proportion to the signal, or ``"sqrt"`` for counts.
            ``noise_sd`` is then on that scale: 0.1 under ``"log"`` is about 10%.
        stamp: ``"start"`` or ``"end"``, where each value describes the step that its time starts
            or ends. By default, times mean what those of the runs do.
        aggregate: What each value is over its period: the ``"sum"``, ``"mean"`` or ``"peak"`` of the
            runs' steps. ``"cumulative"`` takes a meter's readings, and turns them into sums.
            ``"instant"`` confirms that sparse readings are of single steps.
        degree_days: ``{"Te": 15.5}`` adds that condition's heating and cooling degree days about that
            base to the conditions of sums over weeks or months, and ``{}`` adds none. By default they
            are added about 18 °C or 65 °F, if a dated condition is evidently the outdoor temperature.
        outliers: ``"set_aside"`` keeps spikes, dropouts, filled gaps, stuck stretches and clipped
            readings from the fit, and lists them in its ``suspect``. ``"keep"`` fits them. The
            default is the first under the robust preset, and the second under the paper's.
        clock_offset: By how much the readings' stamps run late, as ``"1h"`` or in steps, or a
            range ``(low, high)`` to fit. The boundary conditions keep the simulator's clock.
        sensor_offset: What the sensor adds to the true value, or a range to fit.
        warm_up: The time, or the number of steps, to leave out at the start.
        exclude: Stretches ``(start, end)`` to leave out, both ends included: times, or on a record
            of dates also steps counted from 0.
        likelihood: ``"auto"`` allows for a model that is wrong. ``"normal"``, ``"proportional"``,
            ``"drift"``, ``"student_t"``, ``"poisson"`` and ``"negative_binomial"`` are taken as they
            are: nothing is widened or set aside, and a ``noise_sd`` is exact unless it comes with a
            ``noise_confidence``. So is a JAX function from the simulated series to a NumPyro
            distribution, which may ``numpyro.sample`` parameters of its own.
        limits: ``(low, high)``, either of which may be None. A reading at a limit is censored: it
            stands for any value at or beyond it. With limits, ``"auto"`` means ``"normal"``.
        heat_content: The energy in a volume or a mass of fuel, such as ``"1037 Btu/ft3"``, where one
            side is in energy and the other is not.

    Attributes:
        periods: The ``IntervalIndex`` of measurements over periods, whose starts are ``time``. Else None.

    Raises:
        InputError: A value is not a number, the lengths disagree, the time runs backwards, the
            transform cannot take a value, or a setting does not suit the record.

    Example:
        >>> cj.Measurements(measured.observed, weather[["Te", "Wd"]], 0.1, angles=["Wd"])
        Measurements('y', 384 steps, boundary=['Te', 'Wd'])
    """

    likelihood: str | Callable[[Any], Any] = AUTO
    limits: Limits | None = None
    heat_content: str | None = None
    _as_published = False  # whether the paper's method fits them
    _bootstrapped: float | None = None  # the noise_sd that `resample` gave them, if it did

    def __init__(
        self,
        observed: Any,
        boundary: Any = None,
        noise_sd: Any = None,
        noise_confidence: float | None = None,
        angles: Iterable[str] = (),
        *,
        time: Any = None,
        name: str | None = None,
        unit: str | None = None,
        transform: str | None = None,
        stamp: str | None = None,
        aggregate: str | None = None,
        degree_days: Mapping[str, float] | None = None,
        outliers: str | None = None,
        clock_offset: Any = None,
        sensor_offset: Any = None,
        warm_up: Any = None,
        exclude: Any = (),
        likelihood: str | Callable[[Any], Any] = AUTO,
        limits: tuple[float | None, float | None] | None = None,
        heat_content: str | None = None,
    ) -> None:
        own_name = getattr(observed, "name", None)
        self.unit, self._stamp = unit or unit_of(observed), stamp
        self._states_unit = bool(unit)  # One that it carries may be a mere label, from a header.
        if heat_content is not None:
            heat_content_of(heat_content)
            self.heat_content = heat_content
        if stamp is not None:
            check_choice("stamp", stamp, STAMPS)
        observed = from_xarray(observed)
        self.name = str(name or own_name or DEFAULT_NAME)
        self.observed = as_vector(observed, "observed")
        _refuse_infinite(self.observed, "observed")
        if not np.isfinite(self.observed).any():
            raise InputError(f"The measurements {self.name!r} hold no number. Check the column.")
        if transform is not None:
            check_choice("transform", transform, TRANSFORMS)
        columns = {} if boundary is None else as_columns(boundary, "boundary", "x")
        check_limit("boundary conditions", len(columns))

        index = own_index(observed) if time is None else from_xarray(time)
        if index is None:  # Borrow the time of a boundary condition of the same length.
            indexes = (own_index(c) for c in columns.values() if len(c) == len(self.observed))
            index = next((i for i in indexes if isinstance(i, pd.DatetimeIndex)), None)
        if index is not None and len(index) != len(self.observed):
            raise InputError(f"time has {len(index)} steps, but observed has {len(self.observed)}.")
        self.aggregate = "sum" if aggregate == "cumulative" else aggregate
        self._notices: list[Notice] = []
        self.periods: Any = self._take_periods(index, aggregate, outliers != "keep")
        index = index if self.periods is None else self.periods.left.rename("time")
        self.time = None if index is None else as_time(index, "The time of the measurements", True)
        self.transform, self._transform = transform, Transform.of(transform, self.observed)
        self.angles = (angles,) if isinstance(angles, str) else tuple(map(str, angles or ()))
        for angle in self.angles:
            if angle not in columns:
                hint = did_you_mean(angle, columns) if columns else "Pass it in `boundary`."
                raise InputError(f"The angle {angle!r} is not a boundary condition. {hint}")
        self._sources: dict[str, Stamped] = {}  # the conditions that have stamps of their own
        self._pairings: dict[str, str] = {}  # how each condition's rows were paired, in words
        self._condition_units = {key: unit_of(column) for key, column in columns.items()}
        self.boundary = {key: self._condition(key, column) for key, column in columns.items()}
        self._bases = degrees.checked_bases(degree_days, columns)
        self._add_degree_days(self._sources)
        self.noise_sd = None if noise_sd is None else self._checked_noise(from_xarray(noise_sd))
        self.noise_confidence = None
        if noise_confidence is not None:
            confidence = as_floats(noise_confidence, "noise_confidence")
            if confidence.ndim or not 0 < confidence <= 1:
                raise InputError(f"noise_confidence must lie in (0, 1], not {noise_confidence!r}.")
            self.noise_confidence = float(confidence)
        self._settings = RecordSettings(outliers, clock_offset, sensor_offset, warm_up, exclude)
        self._settings.check(self.time, len(self))
        if limits is not None or not (isinstance(likelihood, str) and likelihood == AUTO):
            self.likelihood, self.limits = likelihood, checked_limits(limits)
            self.observed = at_limits(self.observed, self.limits)
            self._check_likelihood()
        self._bins: Bins | None = None
        self._raw: Measurements | None = None  # that these are the averages of
        self._steps = np.arange(len(self))  # the position of each step in the record as given
        self._agreed: tuple[Any, ...] | None = None  # suspect readings, where variants share them

    def _check_likelihood(self) -> None:
        names = "noise_sd", "noise_confidence", "transform", "limits"
        check_likelihood(
            self.likelihood, self.observed, self.name, {n: getattr(self, n) for n in names}
        )
        if self.limits and np.sum(np.isfinite(self.observed) & ~self._censored) < 2:
            raise InputError(
                f"Next to all readings of {self.name!r} are at a limit. Check `limits`."
            )

    def _take_periods(
        self, index: Any, aggregate: str | None, screened: bool
    ) -> pd.IntervalIndex | None:
        if isinstance(getattr(index, "dtype", None), pd.IntervalDtype | pd.PeriodDtype):
            index = pd.Index(index)
        if aggregate is not None:
            check_choice("aggregate", aggregate, AGGREGATES)
        if isinstance(index, pd.IntervalIndex) and aggregate not in ("sum", "mean", "peak"):
            raise InputError(
                f"{self.name!r} is measured over periods. Say what each value is with `aggregate`: "
                '"sum", "mean" or "peak".'
            )
        if aggregate in (None, "instant"):
            return None
        if aggregate == "cumulative":
            self.observed, index, self._notices = meter_differences(
                self.observed, index, self.name, screened
            )
        periods, self._stamp = as_periods(index, self._stamp), "start"
        self._given_time = index
        self._notices += period_notices(
            periods, self.name, not isinstance(index, pd.IntervalIndex | pd.PeriodIndex)
        )
        return periods

    def _stamped(self, column: Any, what: str) -> Stamped | None:
        """A column whose time is not that of the measurements."""
        index, stamp = own_index(column), getattr(column, "attrs", {}).get("stamp")
        if (
            index is None
            or self.time is None
            or self.periods is not None
            and index.equals(self._given_time)
        ):
            return None
        if index.equals(self.time) and (not stamp or self._stamp in (None, stamp)):
            return None
        if isinstance(index, pd.IntervalIndex):
            raise InputError(
                f"The periods of {what} are not those of the measurements. Give it dates instead."
            )
        return Stamped(as_vector(column, what), as_time(index, f"The time of {what}"), stamp)

    def _condition(self, key: str, column: Any) -> np.ndarray:
        what = f"the boundary condition {key!r}"
        timed = self.time is not None and own_index(column) is not None
        self._pairings[key] = "by time stamp" if timed else "row by row"
        if (source := self._stamped(column, what)) is None:
            return self._per_step(column, what)
        _refuse_infinite(source.values, what)
        self._sources[key] = source
        self._notices += clock_change_notices(self.time, source.time, "the boundary conditions")
        if self.periods is not None:
            self._pairings[key] = "by averaging over each period"
            return condition_over(self.periods, source, key in self.angles, what)
        values, self._pairings[key] = over_steps(
            source, self.time, self._stamp, key in self.angles, what
        )
        return self._per_step(values, what)

    def _add_degree_days(self, sources: dict[str, Stamped]) -> None:
        if self.aggregate != "sum" or self.periods.length.median() < degrees.SHORTEST_PERIOD:
            return
        bases = self._bases
        if bases is None:
            usual = (
                (key, degrees.usual_base(key, self._condition_units.get(key), each.values))
                for key, each in sources.items()
            )
            bases = {key: base for key, base in usual if base is not None}
        for key, base in list(bases.items())[:1]:
            found = key in sources and degrees.degree_days_over(
                self.periods, sources[key], base, repr(key)
            )
            if self._bases and not found:
                raise InputError(
                    f"Degree days need {key!r} with dates, daily or finer. Pass it so."
                )
            for kind, column in (found or {}).items():
                if kind not in self.boundary:
                    self.boundary[kind] = column
                    self._pairings[kind] = (
                        f"by summing the daily means of {key} about a base of {base:g}"
                    )

    def _per_step(self, column: Any, what: str) -> np.ndarray:
        values = as_vector(column, what)
        _refuse_infinite(values, what)
        if (source := self._stamped(column, what)) is not None:
            values = over_steps(source, self.time, self._stamp, False, what)[0]
        if len(values) != len(self.observed):
            raise InputError(
                f"There are {len(self.observed)} measurements, but {len(values)} values of {what}. "
                "Give one per step, or give both time stamps to align them by."
            )
        if not np.isfinite(values).any():
            raise InputError(f"There is no number in {what}. Leave it out.")
        return values

    def _checked_noise(self, noise_sd: Any) -> Any:
        values = as_floats(noise_sd, "noise_sd")
        if values.ndim == 0:
            if not 0 < values < np.inf:
                raise InputError(f"noise_sd must be positive, not {noise_sd!r}. None estimates it.")
            return float(values)
        values = self._per_step(noise_sd, "noise_sd")
        bad = np.isfinite(self.observed) & ~(values > 0)
        if bad.any():
            raise InputError(
                f"noise_sd must be positive, but is {values[bad][0]} at row {bad.argmax() + 1}."
            )
        return values

    def __len__(self) -> int:
        return len(self.observed)

    def __repr__(self) -> str:
        return f"Measurements({self.name!r}, {len(self)} steps, boundary={list(self.boundary)})"

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(len(self), name="step") if self.time is None else self.time

    @property
    def _own_steps(self) -> pd.IntervalIndex:
        """What each value covers, on a record of dates."""
        return steps_of(self.time, self._stamp) if self.periods is None else self.periods

    def _dated_steps(self) -> pd.IntervalIndex | None:
        return self._own_steps if isinstance(self.time, pd.DatetimeIndex) else None

    @property
    def _is_metered(self) -> bool:
        """Whether it is an amount, an energy or a power."""
        return (
            self.aggregate == "sum"
            or self._is_energy
            or is_power(self.unit)
            or bool(self.heat_content)
        )

    @property
    def _is_amount(self) -> bool:
        """Whether it evidently cannot be negative: no reading is, and it is metered or has zero for a floor.

        Readings that gather just above zero and never cross it show such a floor.
        """
        values = self.observed[np.isfinite(self.observed)]
        if values.min(initial=0) < 0 or self.unit and is_temperature(self.unit):
            return False
        near = len(values) and np.quantile(values, 0.05) < values.std()
        return self._is_metered or bool(near)

    @property
    def _is_energy(self) -> bool:
        """Whether it is one, or an amount of fuel. Such values add up over time."""
        return is_energy(self.unit) or bool(
            self.heat_content and self.unit and is_amount(self.unit)
        )

    @property
    def _likelihood_name(self) -> str:
        if callable(self.likelihood):
            return FUNCTION
        return "normal" if self.likelihood == AUTO and self.limits else self.likelihood

    @property
    def _is_named(self) -> bool:
        """Whether the user chose the likelihood."""
        return self._likelihood_name != AUTO

    @property
    def _allows_for_model_error(self) -> bool:
        """Whether the posterior is widened, and suspect readings are set aside by default."""
        return not (self._is_named or self._as_published)

    @property
    def _censored(self) -> np.ndarray:
        return np.isin(self.observed, [each for each in self.limits or () if each is not None])

    @property
    def _replicates(self) -> np.ndarray:
        """True at each reading whose time, or whole period, is that of the one before."""
        again = replicates(self._index)
        if self.periods is not None and again.any():
            again[1:] &= self.periods.right[1:] == self.periods.right[:-1]
        return again

    def _under(self, method: str) -> "Measurements":
        """As a preset fits them."""
        if method != "paper":
            if self._bootstrapped:  # That counts the signal's own swing in a period as noise.
                return self._with(noise_sd=None, _as_published=False)
            return self._with(_as_published=False) if self._as_published else self
        if self._is_named:
            raise InputError(
                f"The paper's method has a likelihood of its own. Leave `likelihood` and `limits` out of "
                f'{self.name!r}, or use method="robust".'
            )
        noise = self._bootstrapped if self.noise_sd is None else self.noise_sd
        return self._with(noise_sd=noise, _as_published=True)

    @property
    def _transformed(self) -> np.ndarray:
        """The measurements on the scale that is fitted."""
        return self._transform.measured(self.observed)

    def _in_own_units(self, residual: np.ndarray) -> np.ndarray:
        """A residual (N,) on the fitted scale, in the user's units."""
        if self.transform is None:
            return residual
        return self.observed - self._transform.restore(self._transformed - residual)

    @property
    def _usable(self) -> np.ndarray:
        """True where the measurement and all its boundary conditions are known."""
        return np.all(np.isfinite([self.observed, *self.boundary.values()]), axis=0)

    def _with(self, **changes: Any) -> "Measurements":
        """A copy with other attributes, which are not checked."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        changed._transform = Transform.of(self.transform, changed.observed)
        return changed

    def _at(self, steps: np.ndarray) -> "Measurements":
        noise = self.noise_sd[steps] if isinstance(self.noise_sd, np.ndarray) else self.noise_sd
        return self._with(
            observed=self.observed[steps],
            boundary={key: column[steps] for key, column in self.boundary.items()},
            noise_sd=noise,
            time=self._index[steps],
            periods=None if self.periods is None else self.periods[steps],
            _steps=self._steps[steps],
            _bins=None,
            _raw=None,
        )

    def _read_from(self, source: np.ndarray) -> "Measurements":
        """With the reading of position ``source`` (N,) at each step, and a gap where that is -1."""
        noise = self.noise_sd[source] if isinstance(self.noise_sd, np.ndarray) else self.noise_sd
        observed = np.where(source >= 0, self.observed[source], np.nan)
        return self._with(observed=observed, noise_sd=noise)

    def resample(self, period: str) -> "Measurements":
        """Averages over periods such as ``"15min"`` or ``"month"``, each stamped with its start.

        Dated energies are summed, and values with an ``aggregate`` are combined as that says. A sum
        or a peak of a period that the record covers only in part is a gap.
        Angles are averaged as directions, and an empty period is a gap. Unless ``noise_sd`` was
        stated, it becomes the bootstrap standard error of the averages, which only the paper's
        preset uses: the default estimates the noise from the fit. One stated number is
        taken to describe the averages; one per raw row is propagated to them. Times that are
        numbers are seconds, unless their index has a name such as ``"time [h]"``.

        Args:
            period: A fixed length of time or a number of months, no shorter than the record's step.

        Returns:
            New measurements, with a step per period.

        Raises:
            InputError: The record has no times, or the period is not such a length.

        Example:
            >>> len(measured.resample("1h"))
            96
        """
        if not self._is_named:
            return self._resampled(period)
        coarser = self._resampled(period)
        name = self._likelihood_name
        if self.limits or name != FUNCTION and family(name).counts and coarser.aggregate != "sum":
            raise InputError(
                f"Averages of {self.name!r} would not be {'censored at its limits' if self.limits else 'counts'}. "
                "Leave `resample` out"
                + "." * bool(self.limits)
                + ', or sum them with aggregate="sum".' * (not self.limits)
            )
        return coarser if self.noise_sd is not None else coarser._with(noise_sd=None)

    def _resampled(self, period: str) -> "Measurements":
        summed = self.aggregate is None and self._is_energy
        if isinstance(self.time, pd.DatetimeIndex) and (
            summed or self.periods is not None or months_in(period)
        ):
            return self._over(
                period, "sum" if summed else "mean" if self.periods is None else str(self.aggregate)
            )
        bins = make_bins(self.time, period, self._stamp)
        noise = self.noise_sd
        if noise is None:
            noise = bins.bootstrap_sd(self._transformed)
        elif isinstance(noise, np.ndarray):
            variance = bins.mean(np.where(np.isfinite(self.observed), noise**2, np.nan))
            noise = np.sqrt(variance / np.maximum(bins.counts(self.observed), 1))
        boundary = {
            key: bins.mean_angle(column) if key in self.angles else bins.mean(column)
            for key, column in self.boundary.items()
        }
        pairings = dict(self._pairings)
        for key, source in self._sources.items():
            if (source.time.dtype.kind == "M") == (bins.time.dtype.kind == "M"):
                if source.stamp is None and self._stamp == "end":
                    source = replace(source, stamp="end")
                what, angle = f"the boundary condition {key!r}", key in self.angles
                boundary[key], pairings[key] = over_steps(source, bins.time, "start", angle, what)
        return self._with(
            observed=bins.mean(self.observed),
            boundary=boundary,
            noise_sd=noise,
            time=bins.time,
            _stamp="start",
            _pairings=pairings,
            _bins=bins,
            _bootstrapped=noise if self.noise_sd is None else self._bootstrapped,
            _raw=self,
            _steps=np.arange(len(bins.time)),
        )

    def _over(self, period: str, how: str) -> "Measurements":
        steps = self._own_steps
        periods = calendar_periods(steps, period)
        overlap, share = (
            Overlap(periods, steps, "the record"),
            ENOUGH_FOR_A_MEAN if how == "mean" else 1 - 1e-9,
        )
        observed = overlap.combine(self.observed[None], how, share)[0]
        if overlap.too_coarse or not np.isfinite(observed).any():
            raise InputError(
                f"The steps of {self.name!r} do not make up whole periods of {period!r}. Choose another, or "
                "leave `resample` out."
            )
        noise = self.noise_sd
        if isinstance(noise, np.ndarray):
            count = overlap.combine(np.ones((1, len(self))), "sum", 0)[0]
            power = {"sum": 1, "mean": -1, "peak": 0}[how]
            noise = np.sqrt(overlap.combine(noise[None] ** 2, "mean", 0)[0] * count**power)
        boundary = {
            key: condition_over(periods, self._sources[key], key in self.angles, repr(key))
            if key in self._sources
            else mean_over(periods, steps, column, key in self.angles, repr(key))
            for key, column in self.boundary.items()
            if key in self._condition_units  # Degree days are made anew.
        }
        coarser = self._with(
            observed=observed,
            boundary=boundary,
            _pairings={key: self._pairings[key] for key in boundary},
            noise_sd=noise,
            time=periods.left.rename("time"),
            periods=periods,
            aggregate=how,
            _stamp="start",
            _bins=None,
            _raw=self,
            _steps=np.arange(len(periods)),
        )
        rows = {key: Stamped(self.boundary[key], self.time, self._stamp) for key in boundary}
        coarser._add_degree_days(rows | self._sources)
        return coarser


def _refuse_infinite(values: np.ndarray, what: str) -> None:
    if np.isinf(values).any():
        row = np.isinf(values).argmax() + 1
        raise InputError(f"Row {row} of {what} is infinite. Use NaN for a missing value.")
