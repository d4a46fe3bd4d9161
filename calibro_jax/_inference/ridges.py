"""Rough draws along the ridges of a posterior, by randomised maximum likelihood."""

import numpy as np

from calibro_jax._emulator.propagation import output_means
from calibro_jax._model.observation import Observation
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.arrays import DIFFERENCE
from calibro_jax._runtime.least_squares import Expansion, expansion
from calibro_jax._search.particles import allowance, move_particles

_COUNT = 96  # three quarters of a compiled chunk
_BROADEST = 1.5  # times the noise, so that the draws reach the posterior's tails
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

    def expand(u: np.ndarray, rows: np.ndarray) -> Expansion:
        here, *moved = misses(u + DIFFERENCE * np.eye(width + 1, width, -1)[:, None], rows)
        jacobian = (np.array(moved) - here).transpose(1, 0, 2) / DIFFERENCE
        return expansion(here, jacobian, lambda trials: np.sum(misses(trials, rows) ** 2, axis=2))

    # Steps along a thin, curved ridge are short, so most come at it from the side.
    u = move_particles(
        expand, np.where(np.arange(count)[:, None] % 3 == 0, start, centres), centres
    )
    squares = np.sum((misses(u, np.arange(count)) - noise) ** 2, axis=1)
    return u[squares < squares.min() + allowance(width)]
