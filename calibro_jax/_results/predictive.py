"""New readings, drawn from the likelihood that was fitted."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.readings import named_likelihood, readings_of
from calibro_jax._emulator.propagation import in_chunks
from calibro_jax._errors import InputError
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._likelihoods.interface import Likelihood, Predictive, Readings
from calibro_jax._sampling.estimate import ENDS_95

# Draws for a band: these fix each end to 6% of an sd, and a long series gets fewer to save memory.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 2048, 256, 1e7

Chunks = Iterable[tuple[np.ndarray, np.ndarray]]  # the output's means and variances (some draws, N)


def draws_for(steps: int) -> int:
    """How many posterior draws a band of so many steps is made from."""
    return int(np.clip(_MOST_VALUES / steps, _FEWEST_DRAWS, _MOST_DRAWS))


def _drawn(
    likelihood: Likelihood, readings: Readings, chunks: Chunks, own: np.ndarray
) -> Predictive:
    def parts() -> Iterator[Predictive]:
        generator, first = np.random.default_rng(0), 0
        for means, variances in chunks:
            yield likelihood.predictive(
                readings, means, variances, own[first : first + len(means)], generator
            )
            first += len(means)

    found = Predictive(*map(np.vstack, zip(*parts())))
    return found._replace(sample=readings.clipped(found.sample))


def predictive(model: FittedModel, series: FittedSeries, count: int) -> Predictive:
    """At ``model.sample(count)``, in the user's units. The densities are of the raw readings."""
    term, measured = model.term(series), series.measured
    chunks = in_chunks(term.surrogate, model.sample(count))
    found = _drawn(term.likelihood, term.readings, chunks, model.sample_own(series, count))
    restore, slope = measured._transform.restore, measured._transform.log_slope(measured.observed)
    density = found.log_density + np.where(measured._censored, 0, slope)
    return Predictive(restore(found.sample), density, restore(found.expected))


def _bands(found: Predictive, measured: Measurements) -> dict[str, np.ndarray]:
    """A function may put the readings on another scale than the simulator's, so it gives every column."""
    bands = dict(
        zip(("low", "high"), np.quantile(found.sample, ENDS_95, axis=0, method="inverted_cdf"))
    )
    if callable(measured.likelihood):
        expected = np.clip(found.expected, *(measured.limits or (-np.inf, np.inf)))
        bands |= dict(
            zip(("simulator_low", "simulator_high"), np.quantile(expected, ENDS_95, axis=0))
        )
        bands["mean"] = expected.mean(0)
    return bands


def with_bands(model: FittedModel) -> FittedModel:
    """With the band of each series whose likelihood is named. It is kept, since a file holds no code."""
    series = (
        replace(
            each, bands=_bands(predictive(model, each, draws_for(len(each.mean))), each.measured)
        )
        if each.measured._is_named
        else each
        for each in model.series
    )
    return replace(model, series=tuple(series))


def held_out_bands(
    series: FittedSeries,
    measured: Measurements | None,
    mean: np.ndarray,
    chunks: Chunks,
    own: np.ndarray,
) -> dict[str, np.ndarray]:
    """For other steps of a fitted series' quantity, about a simulated ``mean`` (N,).

    Held-out measurements lend only their noise level, their limits and any function of their own.
    """
    fitted, ones = readings_of(series.measured), np.ones(len(mean))
    weight, source = ones, series.measured
    if measured is not None and measured.noise_sd is not None and fitted.known:
        weight = (
            ones * fitted.noise_sd / np.nan_to_num(measured.noise_sd, nan=float(fitted.noise_sd))
        )
    if measured is not None and callable(measured.likelihood):
        source = measured
    limits = (measured and measured.limits) or series.measured.limits
    readings = replace(
        fitted, observed=mean, weight=weight, elapsed=ones, count=ones.sum(), limits=(None, None)
    )
    try:
        likelihood = named_likelihood(source, readings)
    except InputError as error:
        raise InputError(
            f"{error} If it is made for the fitted steps, give the held-out measurements their own."
        ) from None
    if likelihood.own_count != own.shape[1]:
        raise InputError(
            f"The held-out likelihood of {series.name!r} must have the parameters of the fitted one."
        )
    found, restore = _drawn(likelihood, readings, chunks, own), series.measured._transform.restore
    sample = np.clip(restore(found.sample), *(limits or (-np.inf, np.inf)))
    return _bands(
        Predictive(sample, found.log_density, restore(found.expected)), source._with(limits=limits)
    )
