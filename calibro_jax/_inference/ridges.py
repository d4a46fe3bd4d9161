"""Rough draws along the ridges of a posterior, by randomised maximum likelihood."""

import numpy as np

from calibro_jax._emulator.propagation import output_means
from calibro_jax._model.observation import Observation
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._search.particles import allowance, gauss_newton_step

_COUNT, _STEPS = 96, 12
_LENGTHS = np.array([1.0, 0.3, 0.05])  # of a Gauss-Newton step
_DIFFERENCE = 1e-6  # in prior sds
_BROADEST = 1.5  # times the noise, as in the search's particles
_SETTLED = 0.05  # the gain of a step, in twice the log density
_MOST_VALUES = 5e6  # of the Jacobians together; a larger problem gets fewer draws


def ridge_draws(
    observations: list[Observation],
    variances: list[float],
    priors: PriorTable,
    start: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Positions (n, P), some from ``start``: each fits the measurements, with noise of ``variances`` added.

    Jacobians are differences, so that the only program is one that every fit compiles anyway.
    """
    weights = np.concatenate([o.weight / np.sqrt(v) for o, v in zip(observations, variances)])
    observed, width = np.concatenate([o.observed for o in observations]), len(start)
    count = int(np.clip(_MOST_VALUES / (len(weights) * width), 2 * width, _COUNT))
    noise = generator.standard_normal((count, len(weights))) * generator.uniform(
        1, _BROADEST, (count, 1)
    )
    centres = priors.quantile_unbounded(generator.random((count, width)))

    def misses(u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        z = priors.to_parameters(u.reshape(-1, width), np)
        means = [output_means(o.surrogate, z) for o in observations]
        found = weights * (np.hstack(means) - observed)
        return (
            np.nan_to_num(found, nan=1e9).clip(-1e9, 1e9).reshape(*u.shape[:-1], -1) + noise[rows]
        )

    # Steps along a thin, curved ridge are short, so most come at it from the side.
    rows = np.arange(count)
    u = np.where(rows[:, None] % 3 == 0, start, centres)
    for _ in range(_STEPS):
        here, *moved = misses(u[rows] + _DIFFERENCE * np.eye(width + 1, width, -1)[:, None], rows)
        jacobian = (np.array(moved) - here).transpose(1, 0, 2) / _DIFFERENCE
        step = gauss_newton_step(jacobian, here, (u - centres)[rows])
        trials = u[rows] + np.append(0, _LENGTHS)[:, None, None] * step
        cost = np.sum(np.concatenate([here[None], misses(trials[1:], rows)]) ** 2, axis=2)
        cost += np.sum((trials - centres[rows]) ** 2, axis=2)
        u[rows] = trials[cost.argmin(0), np.arange(len(rows))]
        if not len(rows := rows[cost[0] - cost.min(0) > _SETTLED]):
            break
    squares = np.sum((misses(u, np.arange(count)) - noise) ** 2, axis=1)
    return u[squares < squares.min() + allowance(width)]
