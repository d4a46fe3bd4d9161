"""Finding the modes of a target, and a first mixture that sits on them."""

from dataclasses import replace

import numpy as np
from scipy import optimize, spatial

from calibro_jax._errors import InputError
from calibro_jax._runtime import on_every_core
from calibro_jax._sampling.mixture import MOST_COMPONENTS, Mixture
from calibro_jax._sampling.shear import LOOSE, Shear, looseness
from calibro_jax._sampling.target import Target

_NEGLIGIBLE = 12.0  # nats below the best mode


def _climb(target: Target, start: np.ndarray, spread: np.ndarray) -> tuple[float, np.ndarray]:
    worst = [0.0]

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target.value_and_gradient(start + step * spread)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A finite wall makes the line search step back, where infinity would end it.
            return worst[0] + 1e3, np.zeros_like(step)
        worst[0] = max(worst[0], -value)
        return -value, -gradient * spread

    def settled(intermediate_result: optimize.OptimizeResult) -> None:
        # The library's own tolerance is relative, and a log density has no natural zero.
        history.append(intermediate_result.fun)
        if len(history) > 5 and history[-6] - history[-1] < 0.01:
            raise StopIteration

    history: list[float] = []
    options = {"maxfun": 60 if target.costly else 300, "maxcor": 30, "ftol": 0, "gtol": 1e-3}
    end = (
        start
        + spread
        * optimize.minimize(
            objective,
            np.zeros_like(start),
            jac=True,
            method="L-BFGS-B",
            options=options,
            callback=settled,
        ).x
    )
    value = target.value_and_gradient(end)[0]
    return (value if np.isfinite(value) else -np.inf), end


def _curvature(target: Target, mode: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The Laplace covariance, no wider than the prior allows.

    Differences of the gradient reuse its compiled program, where a Hessian would need its own.
    """
    size = 1e-5 if target.differentiable else 1e-3
    here = target.value_and_gradient(mode)[1]
    rows = [here - target.value_and_gradient(mode + step)[1] for step in np.diag(size * spread)]
    hessian = np.nan_to_num(np.array(rows) * spread / size, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    values = np.maximum(np.abs(values), max(0.5, 1e-13 * np.abs(values).max()))
    return (vectors / values) @ vectors.T * np.outer(spread, spread)


def _plateaus(
    target: Target, best: tuple[float, np.ndarray, np.ndarray]
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Components for the shelves beside a peak, where a fading coordinate follows its prior.

    A shelf has no mode to find, and is too low to be met by a pilot but too wide to ignore.
    """
    mass, mode, covariance = best
    shelves = []
    for j in np.flatnonzero(target.fading if target.fading is not None else []):
        position, scale = mode.copy(), 1.3 * covariance
        position[j], scale[j], scale[:, j] = -0.6, 0, 0
        scale[j, j] = 0.7
        drop = target.value_and_gradient(mode)[0] - target.value_and_gradient(position)[0]
        if covariance[j, j] < 0.7 and drop < _NEGLIGIBLE:
            shelves.append((mass - max(drop + np.log(covariance[j, j]) / 2, 0.5), position, scale))
    return shelves


def prior_spread(target: Target, generator: np.random.Generator) -> np.ndarray:
    """A robust sd of each coordinate under the prior."""
    low, high = np.percentile(target.sample_prior(generator, 512), [16, 84], axis=0)
    return (high - low) / 2


def _summits(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The draws in the order of their distance from any better one, farthest first.

    The best draws tend to share one basin. A draw with nothing better nearby marks its own.
    """
    order = np.argsort(-values)[: max(1, np.isfinite(values).sum() // 2)]
    distance = spatial.distance.cdist(points[order], points[order])
    distance[np.triu_indices(len(order))] = np.inf
    return order[np.argsort(-distance.min(1), kind="stable")]


def find_modes(
    target: Target, generator: np.random.Generator, guesses: np.ndarray | None, searches: int
) -> Mixture:
    """Climb from each guess and from ``searches`` draws of the prior."""
    spread = prior_spread(target, generator)
    starts = [] if guesses is None else list(guesses)
    if searches:
        pool = target.sample_prior(generator, 64 if target.costly else max(512, 32 * searches))
        values = target.evaluate(pool)[1]
        best = _summits(pool / spread, values)[: (searches + 1) // 2]
        # In many dimensions no draw is near a summit, so half of the searches start anywhere.
        rest = np.setdiff1d(np.flatnonzero(np.isfinite(values)), best)[: searches // 2]
        starts += list(pool[np.concatenate([best, rest])])
    found = sorted(on_every_core(lambda x: _climb(target, x, spread), starts), key=lambda f: -f[0])
    if not np.isfinite(found[0][0]):
        raise InputError(
            "The log-density is NaN or infinite wherever it was tried. Check it at a draw of the "
            "prior, and give a prior that covers the region where it is finite."
        )
    modes: list[tuple[float, np.ndarray, np.ndarray]] = []
    for value, position in found:
        # A low peak can still hold the mass if it is wide, hence the allowance per dimension.
        if value < found[0][0] - _NEGLIGIBLE - 2 * target.dimension:
            break
        if all((position - m) @ np.linalg.solve(c, position - m) > 2 for _, m, c in modes):
            covariance = _curvature(target, position, spread)
            modes.append((value + np.linalg.slogdet(covariance)[1] / 2, position, covariance))
    modes += _plateaus(target, max(modes, key=lambda mode: mode[0]))
    modes.sort(key=lambda mode: -mode[0])
    modes = [mode for mode in modes[:MOST_COMPONENTS] if mode[0] > modes[0][0] - _NEGLIGIBLE]
    masses, means, covariances = (np.array(column) for column in zip(*modes))
    shear = Shear.none(target.dimension)
    if target.bounded is not None:
        # At first even the loose parameters are taken as they are, so that ridges start straight.
        tight = looseness(means[0], np.sqrt(np.diag(covariances[0])))
        few = np.argsort(np.argsort(np.where(target.bounded, tight, np.inf))) < 8
        shear = replace(shear, warped=1.0 * (target.bounded & (few | (tight < LOOSE))))
    slopes = shear.slopes(means)
    shares = np.maximum(np.exp(masses - masses[0]), 0.05)
    return Mixture.of(
        shares, shear.straighten(means), covariances * slopes[:, None] * slopes[..., None], shear
    )
