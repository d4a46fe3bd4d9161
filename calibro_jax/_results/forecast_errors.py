"""The errors that a fitted series leads one to expect in a forecast, and draws of sums that have them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.readings import bills_of
from calibro_jax._data.transforms import Transform
from calibro_jax._diagnosis.error_size import ErrorSize, error_size
from calibro_jax._diagnosis.errors_in_time import ErrorModel
from calibro_jax._diagnosis.lasting_errors import DRAWS, LastingErrors, lasting_errors
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._likelihoods.bills import Bills
from calibro_jax._results.noise import own_draws
from calibro_jax._sampling.weights import resample
from calibro_jax._time import clock

_SAME_STEP = (
    1.5  # Steps within this factor of each other are of one kind, as months of 28 and 35 days are.
)
# Draws of a sum: these fix each end of its interval to 4% of an sd, and a long series gets fewer.
_MOST_SUMS, _FEWEST_SUMS, _MOST_VALUES = 4096, 256, 2e7


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """On the fitted scale, and in units of `size`."""

    process: LastingErrors
    by_value: ErrorSize
    bills: Bills | None = None
    floor: float = 0.0

    def size(self, values: np.ndarray, length: float = 1.0) -> np.ndarray:
        """At simulated values, which are sums over steps of that ``length``."""
        if self.bills is None:
            return length * self.by_value.at(values / length)
        return length * self.bills.levels(values / length, self.floor)

    def waves(self, place: np.ndarray) -> np.ndarray:
        """Columns (N, k) of the yearly error, at these times."""
        if self.bills is None:
            return np.empty((len(place), 0))
        return self.bills.harmonics(np.diff(place, prepend=0), np)


def bills_process(shares: dict[str, np.ndarray]) -> LastingErrors:
    """From draws of the own values of `Bills`."""
    return LastingErrors(
        white=shares["share"] ** 2,
        variances=shares["fading_share"][:, None] ** 2,
        memories=shares["memory"][:, None],
        yearly=shares["yearly_share"] ** 2,
    )


def forecast_errors(
    model: FittedModel, series: FittedSeries, residual: np.ndarray | None = None
) -> ForecastErrors:
    """From the fit's own residual, or from another (N,) that a correction leaves."""
    measured, error = series.gaussian, series.error
    if (bills := bills_of(measured)) and error.share:
        own, weights = own_draws(model, series)
        if "fading_share" in own:
            rows = resample(np.log(weights + 1e-300), DRAWS, np.random.default_rng(0))
            left = 1.0 if residual is None else np.nanstd(residual) / np.nanstd(error.residual)
            shares = {k: v[rows] * (left if k.endswith("share") else 1) for k, v in own.items()}
            return ForecastErrors(bills_process(shares), ErrorSize(), bills, error.floor)
    residual = error.residual if residual is None else residual
    by_value, weight = error_size(measured, residual), noise_prior(measured).weight
    values = np.nan_to_num(measured._transformed - residual)
    size = by_value.at(values)
    errors = ErrorModel.of(residual / size, weight, clock.elapsed_steps(measured._index)[0])
    effects = np.column_stack([np.ones(len(size)), values]) * (weight / size)[:, None]
    return ForecastErrors(lasting_errors(errors, effects[weight > 0]), by_value)


def step_length(measured: Measurements, index: pd.Index) -> float:
    """That of other steps, in those of a fitted series that adds up over time. Otherwise 1."""
    ours, theirs = clock.seconds_per_step(measured.time), clock.seconds_per_step(index)
    adds_up = measured.aggregate == "sum" or measured.aggregate is None and measured._is_energy
    if not (ours and theirs and adds_up) or measured.transform or len(index) < 2:
        return 1.0
    return 1.0 if 1 / _SAME_STEP < theirs / ours < _SAME_STEP else theirs / ours


def place_of(measured: Measurements, index: pd.Index) -> np.ndarray:
    """The times (N,) of some steps, in those of a fitted series. Dates count from its first."""
    fitted, (elapsed, _) = measured.time, clock.elapsed_steps(index)
    ours, theirs = clock.seconds_per_step(fitted), clock.seconds_per_step(index)
    place = (np.cumsum(elapsed) - 1) * (theirs / ours if ours and theirs else 1.0)
    if ours and all(isinstance(each, pd.DatetimeIndex) for each in (fitted, index)):
        first, own = (each[0].tz_localize(None) for each in (fitted, index))  # type: ignore[index]
        place += (own - first).total_seconds() / ours
    return place


@dataclass(frozen=True, eq=False)
class Paths:
    """What new readings are made of, on the fitted scale."""

    simulated: np.ndarray  # (n, N), equally weighted draws
    errors: ForecastErrors
    place: np.ndarray  # (N,), rising
    size: np.ndarray  # (N,), of the errors
    white: np.ndarray  # (N,), likewise of their white part
    noise: np.ndarray  # (N,), the sd of any further noise
    transform: Transform

    def followed_by(self, later: "Paths") -> "Paths":
        """Both periods as one, at the same draws. One that is not later is moved on by whole years."""
        year = later.errors.bills.per_year if later.errors.bills else np.ptp(self.place) + 1
        wait = year * max(0.0, np.floor((self.place[-1] - later.place[0]) / year) + 1)
        later = replace(later, place=later.place + wait)
        parts: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(later, name)], axis=-1)
            for name in ("simulated", "place", "size", "white", "noise")
        }
        return replace(later, **parts)

    def _errors(self, each: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
        """So many draws (each, N) under each draw of the process."""
        process, waves = self.errors.process, self.errors.waves(self.place)
        for row, variance in enumerate(process.white):
            lasting = self.size * process.lasting(row, self.place, waves, each, generator)
            sd = np.sqrt(variance * self.white**2 + self.noise**2)
            yield lasting + sd * generator.standard_normal(lasting.shape)

    def readings(self, generator: np.random.Generator) -> np.ndarray:
        """(n, N), in the user's units: one draw for each of the simulator's."""
        each = len(self.simulated) // len(self.errors.process.white)
        errors = np.vstack(list(self._errors(each, generator)))
        return np.nan_to_num(self.transform.restore(self.simulated + errors - errors.mean(0)))

    def sums(self, weights: Any) -> np.ndarray:
        """Draws (K, k) of the readings' sums under a matrix (k, N) of weights, in the user's units."""
        count = int(np.clip(_MOST_VALUES / len(self.place), _FEWEST_SUMS, _MOST_SUMS))
        each, found = count // len(self.errors.process.white) // 2, []
        for row, errors in enumerate(self._errors(each, np.random.default_rng(0))):
            drawn = self.simulated[(row * each + np.arange(each)) % len(self.simulated)]
            readings = self.transform.restore(np.vstack([drawn + errors, drawn - errors]))
            found.append((weights @ np.nan_to_num(readings).T).T)
        return np.vstack(found)
