"""A series in another experiment, with the errors to expect there, on the fitted scale."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibro_jax._data.measurements import DEFAULT_NAME, Measurements
from calibro_jax._data.noise import estimate_sd, noise_prior
from calibro_jax._emulator.propagation import output_draws, output_moments
from calibro_jax._errors import Notice
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.integrals import MOMENT_DRAWS
from calibro_jax._results.forecast_errors import (
    ForecastErrors,
    Paths,
    forecast_errors,
    place_of,
    step_length,
)
from calibro_jax._results.held_out import HeldOut
from calibro_jax._results.predictive import draws_for
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.threads import fitting

# Of its sd: the error in a quantity that was never fitted, of a model with a structured error in
# those that were. The parameters have been bent to hide that error, and nothing hides this one.
_UNFITTED_ERROR = 0.5
_LIKE_SIZE = 3.0  # Seasons differ by less than this factor, and units mostly by more.
_PATHS = 512  # draws of the simulator: its part of a total's sd is then known to 3%


@dataclass(frozen=True, eq=False)
class Added:
    """What a correction adds."""

    mean: np.ndarray  # (N,)
    doubt: np.ndarray  # (N, k), columns of standard normal amounts
    weight: float  # that it has earned. The simulator's own doubt counts for the rest.
    left: np.ndarray  # the errors that it leaves, at the fitted steps


def _same_quantity(series: FittedSeries, held: HeldOut, mean: np.ndarray) -> bool:
    """Whether a held-out series is evidently in the units of a fitted one.

    Stated units decide. Without them a name does, unless it is the default, which says nothing:
    then the two signals must be of like size.
    """
    if (unit := held.measured and held.measured.unit) and series.measured.unit:
        return unit == series.measured.unit
    if held.name not in (None, DEFAULT_NAME) and series.name != DEFAULT_NAME:
        return bool(held.name == series.name)
    mean = mean / step_length(series.measured, held.index)
    size = np.sqrt(np.mean(mean**2) / np.mean(series.mean**2))
    return bool(1 / _LIKE_SIZE < size < _LIKE_SIZE and mean.std() < _LIKE_SIZE * series.mean.std())


def _stated_noise(measured: Measurements | None) -> Array | None:
    if measured is None or measured.noise_sd is None:
        return None
    return np.nan_to_num(measured.noise_sd, nan=float(np.nanmean(measured.noise_sd))) ** 2


def _misses(model: FittedModel) -> bool:
    return any(series.error.structured for series in model.series)


def _own_noise(series: FittedSeries) -> float:
    """The part of a log's error that is its sensor's."""
    noise, error = noise_prior(series.gaussian), series.error
    return min(error.total_variance, noise.sd**2 if noise.stated else error.white_variance)


@dataclass(frozen=True, eq=False)
class Forecast:
    """One held-out series. Its measurements lend only their noise level."""

    model: FittedModel
    held: HeldOut
    simulated: np.ndarray  # (N,), the simulator's mean
    simulated_variance: np.ndarray
    source: FittedSeries  # the fitted series that says most about it
    alike: bool  # whether that is of the same quantity
    added: Added | None = None
    biases: tuple[np.ndarray, ...] = ()  # each (N,), that a standard normal amount of it may add

    @classmethod
    def of(cls, model: FittedModel, held: HeldOut) -> "Forecast":
        """By the simulator alone."""
        mean, variance = output_moments(held.surrogate, model.sample(MOMENT_DRAWS)[:, held.order])
        same_scale = [s for s in model.series if s.measured.transform == held.transform.kind]
        namesakes_first = sorted(same_scale, key=lambda series: series.name != held.name)
        alike = [series for series in namesakes_first if _same_quantity(series, held, mean)]
        return cls(model, held, mean, variance, (alike or namesakes_first)[0], bool(alike))

    @property
    def mean(self) -> np.ndarray:
        """(N,), with any correction."""
        return self.simulated if self.added is None else self.simulated + self.added.mean

    @property
    def variance(self) -> np.ndarray:
        """Of that mean."""
        if self.added is None:
            return self.simulated_variance
        own = np.sum(self.added.doubt**2, axis=1)
        return (1 - self.added.weight) ** 2 * self.simulated_variance + own

    @property
    def left(self) -> np.ndarray | None:
        """The errors that a correction leaves at the fitted steps, if it has any weight."""
        return self.added.left if self.added and self.added.weight else None

    @cached_property
    def length(self) -> float:
        """Of its steps, in those of the source."""
        return step_length(self.source.measured, self.held.index) if self.alike else 1.0

    @cached_property
    def errors(self) -> ForecastErrors:
        """Those of the source, at these steps."""
        found = forecast_errors(self.model, self.source, self.left)
        return (
            found if self.length == 1 else replace(found, process=found.process.over(self.length))
        )

    def _unfitted_variance(self) -> Array:
        """The source's, in proportion to the signal's sd."""
        source, measured, own = self.source, self.held.measured, _own_noise(self.source)
        scale = 1.0 if self.held.transform.kind == "log" else self.mean.var() / source.mean.var()
        error = scale * (source.error.total_variance - own)
        if _misses(self.model):
            error = max(error, _UNFITTED_ERROR**2 * self.mean.var())
        if (noise := _stated_noise(measured)) is None:
            values = np.empty(0) if measured is None else measured._transformed
            seen = values[np.isfinite(values)]
            noise = estimate_sd(seen) ** 2 if len(seen) > 3 else scale * own
        return error + noise

    @cached_property
    def error_variance(self) -> Array:
        """(N,), of a reading about the mean."""
        if not self.alike:
            return self._unfitted_variance()
        source, errors, stated = self.source, self.errors, _stated_noise(self.held.measured)
        size, noise = errors.size(self.mean, self.length), noise_prior(source.gaussian)
        if errors.bills is not None:
            own = noise.stated * noise.sd**2 * self.length if stated is None else stated
            left = (
                1.0
                if self.left is None
                else np.nanvar(self.left) / np.nanvar(source.error.residual)
            )
            return left * (source.error.share * size) ** 2 + own
        # A fit hides some of a slow error, of which the doubt about its parameters allows for only a part.
        total = max(source.error.total_variance, errors.process.variance - source.variance.mean())
        if self.left is not None:
            total = float(np.nanmean((noise.weight * self.left) ** 2))
        total = total if self.length == 1 else errors.process.variance
        if stated is None:
            return total * size**2
        return max(total - _own_noise(source) / self.length, 0) * size**2 + stated

    def notices(self) -> list[Notice]:
        """Of what the fit cannot vouch for."""
        name = self.held.name or DEFAULT_NAME
        if self.length < 1:
            message = (
                f"The steps of {name!r} are about {1 / self.length:.0f} times shorter than those that were "
                "fitted, so nothing is known of the model's error within one of those. The band of a "
                "single step is too narrow: use `total` over longer periods."
            )
            return [Notice("finer_steps", message, 1 / self.length)]
        if self.alike:
            return []
        allowance = (
            f"The model misses even what it was fitted to, so the band allows for an error of {_UNFITTED_ERROR:.0%} "
            "of the predicted series' sd. That is a convention, and the real error may be larger."
            if _misses(self.model)
            else "The band takes the model to be as right about it as about what was fitted."
        )
        message = (
            f"No measurement of the quantity {name!r} was fitted, so next to nothing is known of the "
            f"model's error in it. {allowance} To learn more, fit some of it as a further series."
        )
        return [Notice("unfitted_quantity", message)]

    def paths(self, count: int | None = None) -> Paths:
        """At ``model.sample(count)``."""
        held, count = self.held, count or min(_PATHS, draws_for(len(self.mean)))
        with fitting():
            drawn = output_draws(held.surrogate, self.model.sample(count)[:, held.order])
        place = place_of(self.source.measured, held.index)
        size = self.errors.size(self.mean, self.length)
        if not self.alike:
            size = np.sqrt(self.error_variance / self.errors.process.variance) + 0 * size
        noise = _stated_noise(held.measured) if self.alike else None
        drawn, generator = about(self.simulated, drawn, self.added), np.random.default_rng(1)
        for each in self.biases:
            amounts = generator.standard_normal((count, 1))
            drawn += (amounts - amounts.mean()) * each
        found = with_errors(self.source, self.errors, drawn, place, size, noise)
        return replace(found, transform=held.transform)


def about(mean: np.ndarray, drawn: np.ndarray, added: Added | None) -> np.ndarray:
    """Draws (n, N) of the simulator, moved to have exactly this mean, and with any correction."""
    drawn = drawn - drawn.mean(0)
    if added is None:
        return mean + drawn
    amounts = np.random.default_rng(0).standard_normal((len(drawn), added.doubt.shape[1]))
    doubt = (amounts - amounts.mean(0)) @ added.doubt.T
    return mean + added.mean + (1 - added.weight) * drawn + doubt


def with_errors(
    series: FittedSeries,
    errors: ForecastErrors,
    drawn: np.ndarray,
    place: np.ndarray,
    size: np.ndarray,
    stated: Any = None,
) -> Paths:
    """``stated`` is the variance of a noise that replaces the fitted series' own."""
    noise, white = noise_prior(series.gaussian), size
    if errors.bills is not None:
        stated = noise.stated * noise.sd**2 if stated is None else stated
    elif stated is not None:
        white = size * np.sqrt(
            max(1 - _own_noise(series) / (errors.process.white.mean() or np.inf), 0)
        )
    sd = np.sqrt(0.0 if stated is None else stated) + 0 * size
    return Paths(drawn, errors, place, size, white, sd, series.measured._transform)


def fitted_paths(
    model: FittedModel,
    series: FittedSeries,
    count: int | None = None,
    added: Added | None = None,
) -> Paths:
    """New readings at the fitted steps, at ``model.sample(count)``."""
    count = count or min(_PATHS, draws_for(len(series.mean)))
    if model.can_simulate:
        with fitting():
            drawn = output_draws(model.surrogate(series), model.sample(count))
    else:  # Only each step's variance is known, so the steps are taken to move together.
        drawn = np.random.default_rng(0).standard_normal((count, 1)) * np.sqrt(series.variance)
    errors = forecast_errors(model, series, added.left if added and added.weight else None)
    drawn, place = (
        about(series.mean, drawn, added),
        place_of(series.measured, series.measured._index),
    )
    return with_errors(series, errors, drawn, place, errors.size(drawn.mean(0)))
