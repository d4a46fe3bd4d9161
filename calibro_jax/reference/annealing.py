"""Annealed importance sampling from the prior, with random-walk Metropolis moves."""

from collections.abc import Callable

import numpy as np


def ais(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    dimension: int,
    generator: np.random.Generator,
    chains: int,
    temperatures: np.ndarray,
    step_sizes: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws (chains, dimension) and their log weights, under a standard normal prior.

    ``temperatures`` run from 0 to 1, with one move at each. Unless ``step_sizes`` gives one per
    move, steps follow the chains' spread and are scaled to accept about three in ten.
    """
    position = generator.standard_normal((chains, dimension))
    value, log_weights, scale = log_likelihood(position), np.zeros(chains), 1.5 / np.sqrt(dimension)
    for index, (before, temperature) in enumerate(zip(temperatures, temperatures[1:])):
        log_weights += (temperature - before) * value
        step = scale * position.std(0) if step_sizes is None else step_sizes[index]
        trial = position + step * generator.standard_normal(position.shape)
        trial_value = log_likelihood(trial)
        with np.errstate(invalid="ignore"):
            gain = temperature * (trial_value - value) - np.sum(trial**2 - position**2, axis=1) / 2
        accept = np.log(generator.random(chains)) < gain
        position[accept], value[accept] = trial[accept], trial_value[accept]
        scale *= np.exp(0.5 * (accept.mean() - 0.3))
    return position, log_weights
