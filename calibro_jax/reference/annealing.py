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
    """Anneal from a standard normal prior (Monari, section 2.1.2; Neal, 2001).

    Args:
        log_likelihood: From positions (chains, dimension) to values (chains,).
        dimension: Of a position.
        generator: The source of randomness.
        chains: How many.
        temperatures: From 0 to 1, with one move at each.
        step_sizes: One per move. By default they follow the chains' spread, and are scaled to
            accept about three moves in ten.

    Returns:
        Draws (chains, dimension), and their log weights (chains,).

    Example:
        >>> generator, ladder = np.random.default_rng(0), np.linspace(0, 1, 50)
        >>> draws, log_weights = reference.ais(lambda x: -x[:, 0] ** 2, 1, generator, 100, ladder)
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
