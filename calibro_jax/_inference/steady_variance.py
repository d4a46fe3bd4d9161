"""Holding an emulator's variance constant where it is slight beside the noise.

The variance takes three quarters of a prediction's time. If it adds a tenth to the noise's, summed
over all components, it widens no sd by over 5%, and moves the evidence by about a tenth of a nat.

The robust preset checks this on the left-out runs, over the priors and over the posterior. If
all three hold, the posterior takes the left-out runs' variance everywhere, and the evidence leaves it out.
``fit.log_density`` and predictions always have the true variance.
"""

from dataclasses import replace

import numpy as np

from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._emulator.propagation import coefficient_moments
from calibro_jax._emulator.surrogate import Emulated
from calibro_jax._emulator.training import Training
from calibro_jax._inference.inputs import PairedSeries, Variant
from calibro_jax._model.observation import Observation
from calibro_jax._runtime.arrays import CHUNK, Array, pad

_SLIGHT = 0.1  # of the noise's variance


def _weighted(o: Observation, variance: Array) -> float:
    """The coefficients' variances (Q,), as a sum of squares over the weighted series."""
    return float(o.weight**2 @ o.surrogate.basis**2 @ variance)


def with_steady_variance(emulator: Emulated, training: Training) -> Emulated:
    """With the variance of the left-out runs at every z."""
    variance = pad(training.loo_variance.mean(0), emulator.basis.shape[1])
    return replace(emulator, steady_variance=variance)


def steadied(variant: Variant) -> Variant:
    """With each emulator `with_steady_variance`, if that is slight."""
    return replace(variant, series=[_steadied(each, variant) for each in variant.series])


def checked(variant: Variant, errors: list[ResidualAnalysis], draws: np.ndarray) -> Variant:
    """The very same if the variances are slight at these parameters (n, P) too, and else with the true ones."""
    series = [_checked(*each, draws) for each in zip(variant.series, errors)]
    return variant if series == variant.series else replace(variant, series=series)


def checked_over_priors(variant: Variant, errors: list[ResidualAnalysis]) -> Variant:
    """`checked` at draws of the priors, unless the emulators are trusted only near the posterior."""
    if variant.focus is not None and variant.focus.trusted_uncertainty is not None:
        return variant
    return checked(variant, errors, variant.priors.table.sample(np.random.default_rng(0), CHUNK))


def _steadied(series: PairedSeries, variant: Variant) -> PairedSeries:
    emulator, o = series.surrogate, series.observation
    if not isinstance(emulator, Emulated):
        return series
    if len(emulator.trusted_variance):
        assert variant.focus is not None
        if emulator.sensor is not None or len(variant.active) > len(variant.focus.active):
            return series
        z = variant.every_prior.table.to_parameters(np.vstack(variant.focus.particles), np)
        variance = np.median(coefficient_moments(emulator, z[:, variant.active])[1], axis=0)
        slight = _weighted(o, variance) <= _SLIGHT * o.noise_sd**2
        return replace(series, surrogate=replace(emulator, slight_where_trusted=bool(slight)))
    assert series.training is not None
    steady = with_steady_variance(emulator, series.training)
    if _weighted(o, steady.steady_variance) > _SLIGHT * o.noise_sd**2:
        return series
    return replace(series, surrogate=steady)


def _checked(series: PairedSeries, error: ResidualAnalysis, draws: np.ndarray) -> PairedSeries:
    emulator, o = series.surrogate, series.observation
    if not isinstance(emulator, Emulated) or not emulator.slight:
        return series
    some = draws[:: max(1, len(draws) // CHUNK)]
    # Under a gross error the evidence takes the emulator's mean, and the posterior is widened.
    noise = error.total_variance if error.beyond_emulator else error.white_variance
    if _weighted(o, coefficient_moments(emulator, some)[1].mean(0)) <= _SLIGHT * noise:
        return series
    return replace(
        series, surrogate=replace(emulator, steady_variance=None, slight_where_trusted=False)
    )
