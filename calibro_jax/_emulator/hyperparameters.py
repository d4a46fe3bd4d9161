"""Fitting a Gaussian process to each coefficient: its inputs by forward selection, the rest by L-BFGS."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

from calibro_jax._emulator.kernels import SMOOTH, correlation
from calibro_jax._runtime.arrays import Array, pad, padded_size
from calibro_jax._runtime.descent import descend
from calibro_jax._runtime.devices import on_accelerator
from calibro_jax._runtime.gaussian import gaussian_terms, stable_cholesky
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import on_every_core

# The paper's priors on σ², η² and β are uniform, so the posterior mode is the maximum of the
# likelihood. These ranges only keep the factorisation sound.
_AMPLITUDE, _NUGGET, _ROUGHNESS = (1e-4, 1e5), (1e-12, 1e1), (1e-7, 1e2)
_JITTER = 2e-13  # of the amplitude: the least that keeps a float64 factorisation sound
# A large ensemble is searched on few runs first. Where the error still matters it is searched on
# more, and then polished on the most.
_FIRST_RUNS, _SEARCH_RUNS, _POLISH_RUNS = 160, 320, 1280
_FIRST_ERROR = 0.2  # of a negligible error: what the first search must reach
_SEARCH_STEPS, _POLISH_STEPS = 60, 10  # evaluations from a first guess, and from a nearby optimum
_LONGEST_STEP = 2.0  # in the logarithm of any hyperparameter
_STALLED_GAIN = 2e-3  # in log likelihood
SIDE_BY_SIDE = 16  # components that are fitted together
# Starts, as (amplitude, nugget, roughness summed over the inputs). The rough one is tried when the
# smooth one puts this share of the variance down to noise, which may be fine structure instead.
_SMOOTH_START, _ROUGH_START, _SUSPECT_NUGGET = (5.0, 1e-3, 0.5), (1.0, 1e-3, 6.0), 0.02


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The kernel of one standardised coefficient (Monari, section 2.2, equation 7)."""

    amplitude: float  # (1 - σ²) / σ²
    nugget: float  # (1 - η²) / η²
    floor: float  # 1 / λ: enters the training covariance, but no prediction
    roughness: np.ndarray  # (P,) -ln β, zero for an input that was not selected
    kernel: str = SMOOTH

    @property
    def diagonal(self) -> float:
        """What is added to the diagonal of the training covariance."""
        return self.nugget + self.floor + _JITTER * self.amplitude

    def solve(self, design: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``K⁻¹ target`` and the leave-one-out variances ``1 / diag(K⁻¹)``."""
        covariance = correlation(design, design, self.roughness, np, self.kernel)
        covariance *= self.amplitude
        factor = stable_cholesky(covariance, self.diagonal)
        weights = linalg.cho_solve((factor, True), target, check_finite=False)
        root, _ = linalg.lapack.dtrtri(factor, lower=1, overwrite_c=1)
        return weights, 1 / np.einsum("ij,ij->j", root, root)


def _log_ranges(width: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.log([_AMPLITUDE, _NUGGET, *[_ROUGHNESS] * width]).T
    return low, high - low


def _encode(values: np.ndarray) -> np.ndarray:
    low, span = _log_ranges(len(values) - 2)
    # The factor makes a unit step of the optimiser about a unit step of the logarithm.
    return span / 4 * special.logit((np.log(values) - low) / span)


def _decode(free: Array, xp: Array = jnp) -> Array:
    low, span = _log_ranges(len(free) - 2)
    return xp.exp(low + span * (1 + xp.tanh(2 * free / span)) / 2)


def loss(
    free: Array, design: Array, target: Array, rows: Array, mask: Array, floor: Array
) -> Array:
    """Minus ln of one factor of the posterior (Monari, section 2.1.1, Simulation model, equation 3).

    ``rows`` (M,) hides padding, and ``mask`` (P,) the inputs that are not selected.
    """
    values = _decode(free)
    amplitude, nugget = values[0], values[1]
    covariance = amplitude * jnp.outer(rows, rows) * correlation(design, design, values[2:] * mask)
    diagonal = jnp.where(rows > 0, nugget + floor + _JITTER * amplitude, 1.0)
    log_determinant, square = gaussian_terms(covariance + jnp.diag(diagonal), target[:, None])
    value = (log_determinant + square[0, 0]) / 2
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


def minimise(
    steps: Array, design: Array, rows: Array, free: Array, target: Array, mask: Array, floor: Array
) -> tuple[Array, Array]:
    """Up to ``steps`` evaluations of `loss`, giving the best point seen and its loss."""
    data = design, target, rows, mask, floor
    return descend(lambda point: loss(point, *data), free, steps, _LONGEST_STEP, _STALLED_GAIN)


def minimise_each(steps: Array, design: Array, rows: Array, *own: Array) -> tuple[Array, Array]:
    """`minimise` for several components side by side."""
    return jax.vmap(functools.partial(minimise, steps, design, rows))(*own)


class _Likelihoods:
    """Coefficients (M, q) on some of the runs, padded to a shape that other fits share."""

    def __init__(self, design: np.ndarray, targets: np.ndarray, floors: np.ndarray) -> None:
        runs, width = padded_size(len(design), 8), padded_size(design.shape[1], 8)
        self._shared = jax.device_put((pad(design, runs, width), pad(np.ones(len(design)), runs)))
        self._targets, self._floors = pad(targets.T, len(floors), runs), floors
        self.count, self.width = design.shape[1], width

    def fit(
        self, which: np.ndarray, free: np.ndarray, masks: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points and losses of the components ``which``, from their rows of ``free`` and ``masks``."""
        shared, own = (np.int64(steps), *self._shared), (free, self._targets, masks, self._floors)

        def run(function: Callable[..., Any], taken: Any) -> tuple[np.ndarray, np.ndarray]:
            return jax.device_get(Program(function)(*shared, *(each[taken] for each in own)))

        if not len(which):
            return free[which], np.empty(0)
        if on_accelerator():
            groups = np.resize(which, padded_size(len(which), SIDE_BY_SIDE))
            found = [run(minimise_each, group) for group in groups.reshape(-1, SIDE_BY_SIDE)]
        else:
            found = on_every_core(lambda q: run(minimise, q), which)
        points, losses = zip(*found)
        return np.vstack(points)[: len(which)], np.hstack(losses)[: len(which)]


def _select_inputs(likelihoods: _Likelihoods, free: np.ndarray, full: np.ndarray) -> np.ndarray:
    """Forward selection: the fewest inputs, most relevant first, that leave the rest worth a nat each.

    The order comes from a fit to all inputs. A search that starts from none would never find a
    pair that acts only through its product, as most of the higher components do.
    """
    count, shape = likelihoods.count, (len(free), likelihoods.width)
    places = np.argsort(np.argsort(-free[:, 2 : 2 + count], axis=1, kind="stable"), axis=1)
    kept, hopeful = np.full(len(free), count), np.arange(len(free))
    for taken in range(count - 1, 0, -1):
        lost = likelihoods.fit(hopeful, free, pad(places < taken, *shape), 0)[1] - full[hopeful]
        kept[hopeful[lost <= count - taken]] = taken
        hopeful = hopeful[lost <= count]  # Still fewer inputs would not win that back.
    return pad(places < kept[:, None], *shape)


def _search(likelihoods: _Likelihoods, components: int) -> tuple[np.ndarray, np.ndarray]:
    """Each component's point, and its mask of the inputs."""
    count, width = likelihoods.count, likelihoods.width
    every = pad(np.ones((components, count)), components, width)

    def starting(which: np.ndarray, start: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        free = _encode(np.array([*start[:2], *[start[2] / count] * width]))
        return likelihoods.fit(which, np.tile(free, (components, 1)), every, _SEARCH_STEPS)

    free, losses = starting(np.arange(components), _SMOOTH_START)
    noisy = np.flatnonzero([_decode(point, np)[1] > _SUSPECT_NUGGET for point in free])
    for q, point, value in zip(noisy, *starting(noisy, _ROUGH_START)):
        if value < losses[q]:
            free[q], losses[q] = point, value
    masks = _select_inputs(likelihoods, free, losses)
    reduced = np.flatnonzero(masks.sum(1) < count)
    free[reduced] = likelihoods.fit(reduced, free, masks, _POLISH_STEPS)[0]
    return free, masks


class Fitted(NamedTuple):
    """A kernel, and how it does on each run (M,) when that is left out."""

    kernel: Hyperparameters
    loo_error: np.ndarray
    loo_variance: np.ndarray

    @classmethod
    def of(cls, kernel: Hyperparameters, design: np.ndarray, target: np.ndarray) -> "Fitted":
        """From one factorisation."""
        weights, variance = kernel.solve(design, target)
        return cls(kernel, weights * variance, variance)


def fit_hyperparameters(
    design: np.ndarray, targets: np.ndarray, floors: np.ndarray, negligible: np.ndarray
) -> list[Fitted]:
    """Fit standardised coefficients (M, q) over a design (M, P) scaled to [-0.5, 0.5].

    The work on a large ensemble ends once a coefficient's left-out error is ``negligible`` (q,).
    """
    (runs, count), fitted = design.shape, dict[int, Fitted]()
    some, waiting = np.random.default_rng(0).permutation(runs), np.arange(len(floors))

    def judged(q: Array, point: np.ndarray, mask: np.ndarray) -> Fitted:
        values = _decode(point, np)
        kernel = Hyperparameters(values[0], values[1], floors[q], (values[2:] * mask)[:count])
        return Fitted.of(kernel, design, targets[:, q])

    rounds = [(_FIRST_RUNS, _FIRST_ERROR), (_SEARCH_RUNS, 1.0), (_POLISH_RUNS, np.inf)]
    if runs <= _SEARCH_RUNS:
        rounds = [(runs, np.inf)]
    elif not negligible.any():
        del rounds[0]
    for size, allowed in rounds:
        taken = some[:size]
        likelihoods = _Likelihoods(design[taken], targets[taken][:, waiting], floors[waiting])
        if size < _POLISH_RUNS:
            free, masks = _search(likelihoods, len(waiting))
        else:
            free = likelihoods.fit(np.arange(len(waiting)), free, masks, _POLISH_STEPS)[0]
        found = on_every_core(lambda row: judged(*row), zip(waiting, free, masks))
        fitted |= zip(waiting.tolist(), found)
        errors = np.array([np.sqrt(np.mean(each.loo_error**2)) for each in found])
        poor = errors / allowed > negligible[waiting]
        waiting, free, masks = waiting[poor], free[poor], masks[poor]
        if not len(waiting):
            break
    return [fitted[q] for q in range(len(floors))]
