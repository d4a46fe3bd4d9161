"""Finding the modes of a target, and a first mixture that sits on them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import spatial

from calibro_jax._errors import InputError
from calibro_jax._runtime.descent import descend_on_host
from calibro_jax._runtime.devices import on_accelerator
from calibro_jax._runtime.threads import on_every_core
from calibro_jax._sampling.mixture import MOST_COMPONENTS, MOST_WITH_OPTIONS, Mixture
from calibro_jax._sampling.shear import LOOSE, Shear, looseness
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.uneven_priors import (
    amid_options,
    off_the_walls,
    with_other_options,
    within_options,
)

_NEGLIGIBLE_LOG_MASS = 12.0  # below the best mode's: under a hundred-thousandth of the integral
_SAME_MODE = 2.0  # squared Mahalanobis distance, within which a search has met a known mode
_STALLED_GAIN = 0.01  # nats: a search ends when a few steps gain this little
_LEAST_CURVATURE = 0.5  # per prior variance: no mode is taken as much wider than the prior
_LEAST_SHARE = 0.05  # of the best mode's, since a Laplace estimate of mass is rough
_FIRST_WARPED = 8  # bounded parameters; with more, most draws would fall outside some bound
# The part of a standard normal that lies below about 0.7, as a mean and a variance.
_FLAT_MEAN, _FLAT_VARIANCE = -0.6, 0.7
_FLAT_INFLATION = 1.3  # The other coordinates spread once one has left the model.
_FLAT_LEAST_DROP = 0.5  # in ln mass, so that the peak stays first


class LaplaceMode(NamedTuple):
    """A mode, with the mass and covariance of the Gaussian that touches it."""

    log_mass: float
    position: np.ndarray
    covariance: np.ndarray

    def holds(self, position: np.ndarray) -> bool:
        """Whether a search that ends at this position (D,) has met this mode again."""
        offset = position - self.position
        return bool(offset @ np.linalg.solve(self.covariance, offset) <= _SAME_MODE)


def prior_spread(target: Target, generator: np.random.Generator) -> np.ndarray:
    """A robust sd of each coordinate under the prior."""
    low, high = np.percentile(target.sample_prior(generator, 512), [16, 84], axis=0)
    return (high - low) / 2


def _maximise(target: Target, start: np.ndarray, spread: np.ndarray) -> tuple[float, np.ndarray]:
    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target.value_and_gradient(start + step * spread)
        return -value, -gradient * spread

    end = start + spread * descend_on_host(
        loss, 0 * start, target.cost.search_evaluations, _STALLED_GAIN
    )
    value = target.value_and_gradient(end)[0]
    return (value if np.isfinite(value) else -np.inf), end


def _laplace_covariance(target: Target, mode: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Differences of the gradient reuse its compiled program, where a Hessian would need its own."""
    size = 1e-5 if target.differentiable else 1e-3
    gradients = target.gradients(np.vstack([mode, mode + np.diag(size * spread)]))
    hessian = np.nan_to_num((gradients[0] - gradients[1:]) * spread / size, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    values = np.maximum(np.abs(values), max(_LEAST_CURVATURE, 1e-13 * np.abs(values).max()))
    return (vectors / values) @ vectors.T * np.outer(spread, spread)


def _flat_regions(target: Target, best: LaplaceMode) -> list[LaplaceMode]:
    """Components beside a peak, where one coordinate leaves the likelihood and follows its prior.

    Such a region has no mode to find, and is too low to be met by a pilot but too wide to ignore.
    """
    if target.flat_below_zero is None:
        return []
    regions, peak = [], target.value_and_gradient(best.position)[0]
    for j in np.flatnonzero(target.flat_below_zero):
        position, scale = best.position.copy(), _FLAT_INFLATION * best.covariance
        position[j], scale[j], scale[:, j] = _FLAT_MEAN, 0, 0
        scale[j, j], variance = _FLAT_VARIANCE, best.covariance[j, j]
        drop = peak - target.value_and_gradient(position)[0]
        if variance < _FLAT_VARIANCE and drop < _NEGLIGIBLE_LOG_MASS:
            log_mass = best.log_mass - max(drop + np.log(variance) / 2, _FLAT_LEAST_DROP)
            regions.append(LaplaceMode(log_mass, position, scale))
    return regions


def nearest_better_order(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Indices of the points by their distance from any better one, farthest first.

    The best draws tend to share one basin. A draw with nothing better nearby marks its own.
    """
    order = np.argsort(-values)
    distance = spatial.distance.cdist(points[order], points[order])
    distance[np.triu_indices(len(order))] = np.inf
    return order[np.argsort(-distance.min(1, initial=np.inf), kind="stable")]


def choose_starts(
    target: Target, generator: np.random.Generator, spread: np.ndarray, count: int
) -> np.ndarray:
    """Draws of the prior to search from."""
    cost = target.cost
    pool = target.sample_prior(
        generator, max(cost.search_draws, cost.search_draws_per_start * count)
    )
    values = target.evaluate(pool)[1]
    finite = np.flatnonzero(np.isfinite(values))
    upper = np.argsort(-values)[: max(1, len(finite) // 2)]
    best = upper[nearest_better_order(pool[upper] / spread, values[upper])][: (count + 1) // 2]
    # In many dimensions no draw is near a mode, so half of the searches start anywhere.
    return pool[np.concatenate([best, np.setdiff1d(finite, best)[: count // 2]])]


def _climbed(
    target: Target, starts: Iterable[np.ndarray], spread: np.ndarray
) -> list[tuple[float, np.ndarray]]:
    """Heights and ends, the highest first. No search changes an option, or ends on a wall."""

    searches = [(start, spread * free) for start, free in (amid_options(target, s) for s in starts)]
    if searches and target.differentiable and on_accelerator():
        points, scales = np.swapaxes(searches, 0, 1)
        found = target.climb(points, scales, _STALLED_GAIN / 5)  # That is per step.
    else:
        found = on_every_core(lambda search: _maximise(target, *search), searches)
    ends = [(value, off_the_walls(target, end)) for value, end in found]
    return sorted(ends, key=lambda each: -each[0])


def _merged(modes: list[LaplaceMode]) -> list[LaplaceMode]:
    """Few enough for a mixture: the lightest joins the one that it widens least. Heaviest first."""

    def joined(one: LaplaceMode, other: LaplaceMode) -> LaplaceMode:
        mass, apart = np.logaddexp(one.log_mass, other.log_mass), other.position - one.position
        share = np.exp(other.log_mass - mass)
        covariance = (1 - share) * (one.covariance + share * np.outer(apart, apart))
        return LaplaceMode(
            mass, one.position + share * apart, covariance + share * other.covariance
        )

    while len(modes := sorted(modes, key=lambda mode: -mode.log_mass)) > MOST_WITH_OPTIONS:
        lightest = modes.pop()
        trials = [joined(mode, lightest) for mode in modes]
        growth = [
            np.exp(new.log_mass - modes[0].log_mass)
            * np.linalg.slogdet(np.linalg.solve(old.covariance, new.covariance))[1]
            for old, new in zip(modes, trials)
        ]
        modes[np.argmin(growth)] = trials[np.argmin(growth)]
    return modes


def local_modes(
    target: Target, starts: Iterable[np.ndarray], spread: np.ndarray
) -> list[LaplaceMode]:
    """The distinct modes that the starts lead to; none if the density is finite at no end."""
    found = _climbed(target, starts, spread)
    for _ in range(target.priors.option_rounds if target.priors else 0):
        best, others = found[0], with_other_options(target, found[0][1])
        found = sorted(found + _climbed(target, others, spread), key=lambda each: -each[0])
        if found[0] is best:
            break
    modes: list[LaplaceMode] = []
    for value, position in found:
        # A low peak can still hold the mass if it is wide, hence the allowance per dimension.
        if not value > found[0][0] - _NEGLIGIBLE_LOG_MASS - 2 * target.dimension:
            break
        if not any(mode.holds(position) for mode in modes):
            covariance = within_options(
                target, position, _laplace_covariance(target, position, spread)
            )
            log_mass = value + np.linalg.slogdet(covariance)[1] / 2
            modes.append(LaplaceMode(log_mass, position, covariance))
    return modes


def _some(modes: list[LaplaceMode]) -> list[LaplaceMode]:
    if not modes:
        raise InputError(
            "The log-density is NaN or infinite wherever it was tried. Check it at a draw of the "
            "prior, and give a prior that covers the region where it is finite."
        )
    return modes


def mixture_on(target: Target, modes: list[LaplaceMode]) -> Mixture:
    """A component on each of the heaviest modes."""
    modes = modes + _flat_regions(target, max(_some(modes), key=lambda mode: mode.log_mass))
    modes = sorted(modes, key=lambda mode: -mode.log_mass)
    # Every combination of options may hold a fair share.
    modes = (
        _merged(modes) if target.priors and target.priors.option_rounds else modes[:MOST_COMPONENTS]
    )
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE_LOG_MASS]
    masses, means, covariances = (np.array(column) for column in zip(*modes))
    shear = Shear.none(target.dimension)
    if target.bounded is not None:
        # At first even the loose parameters are taken as they are, so that ridges start straight.
        loose = looseness(means[0], np.sqrt(np.diag(covariances[0])))
        tightest = np.argsort(np.argsort(np.where(target.bounded, loose, np.inf))) < _FIRST_WARPED
        shear = replace(shear, warped=1.0 * (target.bounded & (tightest | (loose < LOOSE))))
    slopes = shear.slopes(means)
    shares = np.maximum(
        np.exp(masses - masses[0]), _LEAST_SHARE * min(1, MOST_COMPONENTS / len(masses))
    )
    return Mixture.of(
        shares, shear.straighten(means), covariances * slopes[:, None] * slopes[..., None], shear
    )


def search_modes(
    target: Target, generator: np.random.Generator, guesses: Iterable[np.ndarray], searches: int
) -> list[LaplaceMode]:
    """From each guess and from ``searches`` draws of the prior."""
    spread = prior_spread(target, generator)
    drawn = choose_starts(target, generator, spread, searches) if searches else ()
    return _some(local_modes(target, [*guesses, *drawn], spread))


def find_modes(
    target: Target, generator: np.random.Generator, guesses: Iterable[np.ndarray], searches: int
) -> Mixture:
    """A mixture on those."""
    return mixture_on(target, search_modes(target, generator, guesses, searches))
