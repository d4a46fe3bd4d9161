"""Pushing draws of the parameters through a surrogate."""

from collections.abc import Iterator

import jax
import numpy as np

from calibro_jax._emulator.surrogate import Blended, Direct, Surrogate
from calibro_jax._runtime.arrays import Array, pad
from calibro_jax._runtime.programs import Program

_CHUNK = 128


def _outputs(surrogate: Surrogate, draws: Array) -> tuple[Array, Array]:
    return jax.vmap(surrogate.mean)(draws), jax.vmap(surrogate.variance)(draws)


def _program(surrogate: Surrogate | Blended) -> Program:
    # An emulator's time goes to matrix products, which the compiler does not touch.
    return Program(_outputs, optimised=isinstance(surrogate, Direct))


def compile_moments_ahead(surrogate: Surrogate) -> None:
    """Start on the program of `output_moments`."""
    _program(surrogate).compile_ahead(surrogate, np.zeros((_CHUNK, surrogate.width)))


def in_chunks(
    surrogate: Surrogate | Blended, draws: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Means and emulator variances (some draws, N), a few draws at a time to bound the memory."""
    width, on_device = surrogate.width, jax.device_put(surrogate)
    for first in range(0, len(draws), _CHUNK):
        taken = np.minimum(np.arange(first, first + _CHUNK), len(draws) - 1)
        means, variances = jax.device_get(
            _program(surrogate)(on_device, pad(draws[taken], _CHUNK, width))
        )
        yield means[: len(draws) - first], variances[: len(draws) - first]


def output_moments(surrogate: Surrogate, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output's mean and variance (N,) over equally weighted draws, with the emulator's own."""
    centre, total, square = None, np.zeros(()), np.zeros(())
    for means, variances in in_chunks(surrogate, draws):
        centre = means.mean(0) if centre is None else centre
        total = total + (means - centre).sum(0)
        square = square + ((means - centre) ** 2 + variances).sum(0)
    assert centre is not None
    shift = total / len(draws)
    return centre + shift, np.maximum(square / len(draws) - shift**2, 0)
