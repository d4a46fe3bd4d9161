"""The least-squares fit within the priors' range, from which the residual is judged."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._emulator.surrogate import EXTRAPOLATION_COST, Direct, Emulated, Surrogate
from calibro_jax._model.observation import Observation
from calibro_jax._model.padding import padded_emulator
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.arrays import DIFFERENCE, Array, pad
from calibro_jax._runtime.least_squares import Expansion, expansion, least_squares
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import on_every_core

_MOST_STEPS, _SETTLED = 80, 1e-6  # The second is a share of the squared error.
_FIRST_DAMPING = 1e-3  # Marquardt's own choice, which trusts the first step nearly in full
_REWEIGHTINGS = 2  # of several series by their misfit; a third changes little


@dataclass(frozen=True, eq=False)
class BestFit:
    """Per series: ``y* - f(ẑ)``, the Jacobian (N, P), and the emulator's variance per component."""

    parameters: np.ndarray
    residuals: list[np.ndarray]
    jacobians: list[np.ndarray]
    variances: list[np.ndarray]
    extrapolation: np.ndarray  # (series, 1 + P): `Emulated.extrapolation`, and its gradient
    amounts: list[np.ndarray]  # of each series' free columns, which its residual is rid of


def _linearise(surrogate: Surrogate, z: Array) -> tuple[Array, Array, Array, Array]:
    def twice(z: Array) -> tuple[Array, Array]:
        mean = surrogate.mean(z)
        return mean, mean

    jacobian, mean = jax.jacfwd(twice, has_aux=True)(z)
    extrapolation = jnp.zeros(1 + len(z))
    if isinstance(surrogate, Emulated) and len(surrogate.trusted_variance):
        extrapolation = jnp.append(
            *jax.value_and_grad(lambda z: surrogate.extrapolation(surrogate.output(z).variances))(z)
        )
    return mean, jacobian, surrogate.output(z).variances, extrapolation


def _allowed(
    priors: PriorTable | None, z: np.ndarray, span: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest parameters that may be, and their derivatives (P, P) by z."""
    if priors is None or not priors.parts:
        return z, np.eye(len(z))
    here, *moved = priors.allowed(z + DIFFERENCE * span * np.eye(len(z) + 1, len(z), -1))
    return here, (np.array(moved) - here).T / (DIFFERENCE * span)


def find_best_fit(
    observations: list[Observation],
    ranges: np.ndarray,
    starts: np.ndarray,
    free: list[np.ndarray],
    priors: PriorTable | None = None,
) -> BestFit:
    """Minimise the squared error within ``ranges`` (2, P), from each of the starts (n, P).

    Any amount of a series' ``free`` columns (N, k) may be added to it. The fit keeps to any
    options, sums and constraints of the ``priors``.
    """
    solvers = [
        np.linalg.pinv(o.weight[:, None] * columns) * o.weight
        for o, columns in zip(observations, free)
    ]
    low, span = ranges[0], ranges[1] - ranges[0]
    discrete = np.zeros(len(low), bool) if priors is None else priors.discrete
    surrogates = [jax.device_put(padded_emulator(o.surrogate)) for o in observations]
    width = observations[0].surrogate.width

    local = [not isinstance(s, Direct) and len(s.trusted_variance) > 0 for s in surrogates]
    program = Program(_linearise, optimised=isinstance(surrogates[0], Direct))

    def at(unit: np.ndarray) -> BestFit:
        z, chain = _allowed(priors, low + span * unit, span)
        parts = [jax.device_get(program(surrogate, pad(z, width))) for surrogate in surrogates]
        misses = [o.observed - mean[: len(o.weight)] for o, (mean, *_) in zip(observations, parts)]
        slopes = [
            np.nan_to_num(jacobian[: len(o.weight), : len(z)]) @ chain
            for o, (_, jacobian, *_) in zip(observations, parts)
        ]
        return BestFit(
            z,
            [miss - f @ (s @ miss) for miss, f, s in zip(misses, free, solvers)],
            [slope - f @ (s @ slope) for slope, f, s in zip(slopes, free, solvers)],
            [variance for _, _, variance, _ in parts],
            np.array([np.append(each[0], each[1 : 1 + len(z)] @ chain) for *_, each in parts]),
            [s @ miss for miss, s in zip(misses, solvers)],
        )

    def solve(start: np.ndarray, scales: list[float]) -> tuple[float, np.ndarray]:
        weights = np.concatenate([o.weight / scale for o, scale in zip(observations, scales)])
        known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        stiffness: list[float] = []

        def linearised(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if unit.tobytes() not in known:
                fit = at(unit)
                misses = np.nan_to_num(weights * np.concatenate(fit.residuals), nan=1e30)
                # Extrapolating must cost more than any misfit that it could save.
                stiffness[:] = stiffness or [
                    np.sqrt(2 * EXTRAPOLATION_COST) + np.linalg.norm(misses)
                ]
                beyond = stiffness[0] * fit.extrapolation[local]
                rows = np.vstack([-weights[:, None] * np.vstack(fit.jacobians), beyond[:, 1:]])
                known[unit.tobytes()] = np.append(misses, beyond[:, 0]), (rows * span * ~discrete).T
            return known[unit.tobytes()]

        def squares_at(trials: np.ndarray) -> np.ndarray:
            return np.sum(linearised(trials[0, 0])[0] ** 2).reshape(1, 1)

        def expand(units: np.ndarray, _: np.ndarray) -> Expansion:
            misses, jacobian = linearised(units[0])
            known.clear()
            known[units[0].tobytes()] = misses, jacobian
            return expansion(misses[None], jacobian[None], squares_at)

        ends, costs = least_squares(
            expand,
            start[None],
            (0, 1),
            steps=_MOST_STEPS,
            settled=lambda cost: _SETTLED * cost,
            damping=_FIRST_DAMPING,
        )
        return costs[0], ends[0]

    scales = [float(o.noise_sd) for o in observations]
    starts = (starts - low) / span
    found = on_every_core(lambda start: solve(start, scales), starts)
    unit = min(found, key=lambda each: each[0])[1]
    for _ in range(priors.option_rounds if priors else 0):
        assert priors is not None
        others = (priors.other_options(at(unit).parameters) - low) / span
        found += on_every_core(lambda start: solve(start, scales), others)
        before, unit = unit, min(found, key=lambda each: each[0])[1]
        if unit is before:
            break
    for _ in range(_REWEIGHTINGS if len(observations) > 1 else 0):
        # A series counts by how well it can be fitted, not by how quiet its sensor is.
        scales = [
            max(float(o.noise_sd), np.linalg.norm(o.weight * r) / np.sqrt(np.sum(o.weight > 0)))
            for o, r in zip(observations, at(unit).residuals)
        ]
        unit = solve(unit, scales)[1]
    return at(unit)
