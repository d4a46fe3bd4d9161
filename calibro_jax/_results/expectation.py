"""What the simulator itself should give at a fit's estimates, for all that its emulator knows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.noise import noise_prior
from calibro_jax._emulator.propagation import in_chunks
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._priors.prior_parts import Correlated
from calibro_jax._results.naming import per_series
from calibro_jax._runtime.arrays import CHUNK
from calibro_jax._runtime.threads import fitting

ROLES = ("best", "mean", "draw", "draw", "draw")  # of the confirming runs
# Where those draws rank by the emulator's variance. Three at random would miss a part of the posterior that
# only its doubt lets in, one time in eight even if that is half. The last of these meets one of a tenth.
_DOUBT_RANKS = np.array([0.2, 0.5, 0.9])
_SCENARIOS = 400  # of the emulator's error; they fix the ends of a 95% range to about a tenth
# The size of the emulator's error at one place is known only to a factor. This is the sd of its ln.
_SIZE_SPREAD = 0.5
_FAVOURABLE_SDS = 3.0  # of the emulator's error in a component, that may all be in the fit's favour
_BEST_RUNS = (
    4  # The basis keeps a run only nearly, so the best by that measure may not be the best.
)
_NEAR_THE_MODE = 12  # draws
_TOTAL_WITHIN = 0.02  # of the bills' total: well inside the 5% of ASHRAE Guideline 14


@dataclass(frozen=True, eq=False)
class ExpectedRMSE:
    """The RMSE to expect from the simulator itself. With several series, each is a dict by series.

    Attributes:
        parameters: The best estimate, by name.
        rmse: The simulator's likeliest RMSE there, in the user's units.
        interval: The range that holds it 19 times in 20.
        rmse_at_mean: Likewise at the posterior mean, which need not fit well if parameters trade off.
        runs_to_confirm: The parameters to run: the best estimate, the mean and a few draws.

    Example:
        >>> low, high = fit.expected_rmse.interval
    """

    parameters: dict[str, float]
    rmse: float | dict[str, float]
    interval: tuple[float, float] | dict[str, tuple[float, float]]
    rmse_at_mean: float | dict[str, float]
    runs_to_confirm: pd.DataFrame


def emulated(
    model: FittedModel, series: FittedSeries, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances (n, N) at parameters (n, P), on the fitted scale."""
    with fitting():
        means, variances = zip(*in_chunks(model.everywhere(series), z))
    return np.vstack(means), np.vstack(variances)


def rmse_of(series: FittedSeries, values: np.ndarray) -> np.ndarray:
    """In the user's units, of values (n, N) on the fitted scale."""
    measured = series.measured
    miss = (series.as_read(values) - measured.observed)[:, measured._usable]
    return np.sqrt(np.mean(miss**2, axis=1))


def bias_of(series: FittedSeries, values: np.ndarray) -> np.ndarray:
    """Likewise the mean of measured less simulated."""
    measured = series.measured
    return (measured.observed - series.as_read(values))[:, measured._usable].mean(1)


def misfit(series: FittedSeries, means: np.ndarray, variances: Any = 0.0) -> np.ndarray:
    """Minus twice the log likelihood (n,) of values (n, N) on the fitted scale, up to a constant."""
    weight = noise_prior(series.gaussian).weight
    if series.working is not None:
        response, precision = series.working.near
        return np.nan_to_num((means - response) ** 2 + variances) @ precision
    misses = (weight * (means - series.gaussian._transformed))[:, weight > 0]
    if (covariance := series.error.covariance) is None:
        doubt = (weight**2 * variances * np.ones_like(means))[:, weight > 0]
        return np.sum(misses**2 + doubt, axis=1) / series.error.total_variance
    typical = np.abs(series.measured.observed[weight > 0]).mean()
    cost = np.sum(misses * np.linalg.solve(covariance, misses.T).T, axis=1)
    return cost + (bias_of(series, means) / typical / _TOTAL_WITHIN) ** 2


def joint_prior_cost(model: FittedModel, z: np.ndarray) -> np.ndarray:
    """Likewise for any joint prior at parameters (n, P), since such a prior holds data of its own."""
    if not (table := model.priors.table).within(Correlated).any():
        return np.zeros(len(z))
    u = table.to_unbounded(z, np)
    return -2 * (table.log_unbounded(u, np) @ table.within(Correlated) + table.log_tilt(u, np))


def is_of_bills(model: FittedModel) -> bool:
    """Whether every series is of a few periods, which extreme parameters fit best."""
    return all(series.error.covariance is not None for series in model.series)


def _best_runs(model: FittedModel) -> np.ndarray:
    """The parameters (n, P) of the few runs that fit best, as the emulators keep them."""
    if (
        model.series[0].training is None
        or is_of_bills(model)
        or model.simulator_priors.names != model.priors.names
    ):
        return np.empty((0, len(model.best_fit)))
    trainings = [(series, series.training) for series in model.series if series.training]
    cost = sum(misfit(series, t.offset + t.coefficients @ t.basis.T) for series, t in trainings)
    runs = trainings[0][1].design[np.argsort(cost)[:_BEST_RUNS]]
    return runs[
        np.all((runs >= model.priors.support[0]) & (runs <= model.priors.support[1]), axis=1)
    ]


def estimates(model: FittedModel) -> pd.DataFrame:
    """The best estimate, the posterior mean and some draws, labelled by these roles.

    The least-squares fit of a poor emulator lies where its error flatters it. So the best estimate
    is that fit, a run or a draw, whichever has the least squared error with the emulator's own counted.
    A few periods are fitted best by extreme parameters, so for them it is near the posterior's mode,
    among the draws that keep their total. The draws range from where the emulator is sure to where it is not.
    """
    fits = np.vstack([model.best_fit, _best_runs(model)])
    candidates = np.vstack([fits, model.sample(CHUNK - 1)])[:CHUNK]
    cost, doubt = joint_prior_cost(model, candidates), np.zeros(len(candidates))
    for series in model.series:
        means, variances = emulated(model, series, candidates)
        cost += misfit(series, means, variances)
        weight = noise_prior(series.gaussian).weight
        doubt += variances[:, weight > 0] @ weight[weight > 0] ** 2 / series.error.total_variance
    best = candidates[np.nanargmin(cost)]
    if is_of_bills(model):
        cost += np.sum(((candidates - model.priors.mean) / model.priors.spread) ** 2, axis=1)
        near = candidates[np.argsort(cost)[:_NEAR_THE_MODE]]
        best = model.priors.typical(near, np.full(len(near), 1 / len(near)))
    mean = model.priors.typical(model.draws, model.posterior.weights)
    ranked = candidates[len(fits) :][np.argsort(doubt[len(fits) :], kind="stable")]
    rows = np.vstack([best, mean, ranked[(_DOUBT_RANKS * len(ranked)).astype(int)]])
    roles = pd.Index(ROLES, name="role")
    return pd.DataFrame(rows, roles, list(model.priors.names))


def _scenarios(series: FittedSeries, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """What the simulator might give (n, N) where the emulator has this mean and variance (N,)."""
    training, generator = series.training, np.random.default_rng(0)
    if training is None:
        return mean[None]
    inside = training.loo_error / np.sqrt(training.loo_variance.sum(1, keepdims=True) + 1e-300)
    shapes = inside[generator.integers(len(inside), size=_SCENARIOS)] @ training.basis.T
    shapes *= np.sqrt(
        np.maximum(variance - training.truncation, 0).sum()
        / max(np.mean(np.sum(shapes**2, 1)), 1e-300)
    )
    shapes += np.sqrt(training.truncation) * generator.standard_normal(shapes.shape)
    sizes = generator.lognormal(0, _SIZE_SPREAD, (_SCENARIOS, 1)) * generator.choice(
        [-1, 1], (_SCENARIOS, 1)
    )
    return mean + sizes * shapes


def _range(
    series: FittedSeries, mean: np.ndarray, variance: np.ndarray
) -> tuple[float, float, float]:
    """The median RMSE and the ends of its range."""
    low, middle, high = np.quantile(
        rmse_of(series, _scenarios(series, mean, variance)), [0.025, 0.5, 0.975]
    )
    # The estimate was chosen to fit, so some of its miss may be the emulator's, not the simulator's.
    usable = series.measured._usable
    miss = np.where(usable, series.gaussian._transformed - mean, 0)
    if series.training is not None:
        along = miss @ series.training.basis
        unknown = series.training.loo_variance.mean(0)
        unknown = (
            unknown
            * np.maximum(variance - series.training.truncation, 0).sum()
            / max(unknown.sum(), 1e-300)
        )
        explained = (
            np.clip(along, *np.outer([-_FAVOURABLE_SDS, _FAVOURABLE_SDS], np.sqrt(unknown)))
            @ series.training.basis.T
        )
        low = min(low, rmse_of(series, (mean + explained)[None])[0])
    return float(middle), float(low), float(high)


def expected_rmse(model: FittedModel) -> ExpectedRMSE:
    """At the model's `estimates`."""
    table = estimates(model)
    ranges = [
        [_range(series, *each) for each in zip(*emulated(model, series, table.to_numpy()[:2]))]
        for series in model.series
    ]

    def each(values: Any) -> Any:
        return per_series(model.keys, values)

    return ExpectedRMSE(
        model.priors.by_name(table.to_numpy()[0]),
        each(best[0] for best, _ in ranges),
        each(best[1:] for best, _ in ranges),
        each(mean[0] for _, mean in ranges),
        model.priors.labelled(table),
    )
