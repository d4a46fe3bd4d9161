"""Pushing draws of the parameters through a surrogate."""

from collections.abc import Callable, Iterator
from typing import Any, TypeGuard

import jax
import numpy as np

from calibro_jax._emulator.processes import Processes
from calibro_jax._emulator.surrogate import Blended, Direct, Emulated, Surrogate
from calibro_jax._runtime.arrays import CHUNK, Array, pad
from calibro_jax._runtime.programs import Program


def _outputs(surrogate: Surrogate, draws: Array) -> tuple[Array, Array]:
    return jax.vmap(surrogate.mean)(draws), jax.vmap(surrogate.variance)(draws)


def _coefficients(processes: Processes, draws: Array) -> tuple[Array, Array]:
    return jax.vmap(processes.moments)(draws)


def _is_linear(surrogate: Surrogate | Blended) -> TypeGuard[Emulated]:
    """Whether the series is the basis times the coefficients, which one program gives for any length."""
    return isinstance(surrogate, Emulated) and surrogate.sensor is None


def _program(function: Callable[..., Any], data: Any) -> Program:
    # An emulator's time goes to matrix products, which the compiler does not touch.
    return Program(function, optimised=isinstance(data, Direct))


def compile_moments_ahead(surrogate: Surrogate) -> None:
    """Start on the program of `output_moments`."""
    draws = np.zeros((CHUNK, surrogate.width))
    if _is_linear(surrogate):
        _program(_coefficients, None).compile_ahead(surrogate.processes, draws)
    else:
        _program(_outputs, surrogate).compile_ahead(surrogate, draws)


def _chunks(
    function: Callable[..., Any], data: Any, width: int, draws: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    program, on_device = _program(function, data), jax.device_put(data)
    for first in range(0, len(draws), CHUNK):
        taken = np.minimum(np.arange(first, first + CHUNK), len(draws) - 1)
        means, variances = jax.device_get(program(on_device, pad(draws[taken], CHUNK, width)))
        yield means[: len(draws) - first], variances[: len(draws) - first]


def coefficient_moments(emulator: Emulated, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances (n, Q) of the coefficients."""
    means, variances = zip(*_chunks(_coefficients, emulator.processes, emulator.width, draws))
    return np.vstack(means), np.vstack(variances)


def in_chunks(
    surrogate: Surrogate | Blended, draws: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Means and emulator variances (some draws, N), a few draws at a time to bound the memory."""
    if not _is_linear(surrogate):
        yield from _chunks(_outputs, surrogate, surrogate.width, draws)
        return
    basis = surrogate.basis.T
    for means, variances in _chunks(_coefficients, surrogate.processes, surrogate.width, draws):
        yield surrogate.offset + means @ basis, surrogate.truncation + variances @ basis**2


def output_means(surrogate: Surrogate | Blended, draws: np.ndarray) -> np.ndarray:
    """The series (n, N)."""
    if _is_linear(surrogate):
        return surrogate.offset + coefficient_moments(surrogate, draws)[0] @ surrogate.basis.T
    return np.vstack([means for means, _ in in_chunks(surrogate, draws)])


def output_draws(surrogate: Surrogate, draws: np.ndarray) -> np.ndarray:
    """The series (n, N), each with a draw of the emulator's error."""
    generator = np.random.default_rng(0)
    if _is_linear(surrogate):
        means, variances = coefficient_moments(surrogate, draws)
        return surrogate.offset + generator.normal(means, np.sqrt(variances)) @ surrogate.basis.T
    means, variances = map(np.vstack, zip(*in_chunks(surrogate, draws)))
    return means + np.sqrt(variances) * generator.standard_normal((len(draws), 1))


def output_moments(surrogate: Surrogate, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The output's mean and variance (N,) over equally weighted draws, with the emulator's own."""
    if _is_linear(surrogate):
        (means, variances), basis = coefficient_moments(surrogate, draws), surrogate.basis
        root = np.linalg.qr(means - means.mean(0), mode="r") / np.sqrt(len(draws))
        spread = np.sum((basis @ root.T) ** 2, axis=1) + basis**2 @ variances.mean(0)
        return surrogate.offset + basis @ means.mean(0), spread + surrogate.truncation
    centre, total, square = None, np.zeros(()), np.zeros(())
    for means, variances in in_chunks(surrogate, draws):
        centre = means.mean(0) if centre is None else centre
        total = total + (means - centre).sum(0)
        square = square + ((means - centre) ** 2 + variances).sum(0)
    assert centre is not None
    shift = total / len(draws)
    return centre + shift, np.maximum(square / len(draws) - shift**2, 0)
