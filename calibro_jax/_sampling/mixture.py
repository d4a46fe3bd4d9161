"""The density that chains start from: Student-t components, and a share of the prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._runtime.arrays import Array, pad
from calibro_jax._sampling.estimate import Estimate
from calibro_jax._sampling.logarithms import Logarithms
from calibro_jax._sampling.shear import Shear, fit_shear
from calibro_jax._sampling.weights import effective_size, moments, normalise, resample

MOST_COMPONENTS, MOST_WITH_OPTIONS = 8, 32  # the two sizes that a mixture is padded to
# The prior's share bounds the weights wherever the components have missed some mass.
PRIOR_SHARE = 0.04
_LEAST_FREEDOM = 5.0  # of the Student-t: heavy enough to bound the weights in a target's tails
_LEAST_SHARE = 0.025  # keeps a component in play until the next round can judge it
_REFIT_DRAWS = 2000  # More would only slow the fit.
_SPARE_DRAWS = 20  # effective draws that a component needs beyond its number of parameters
_ROOMY_DIMENSIONS = 12  # Beyond these, a covariance needs more pilot draws.
_SPLIT_DISTANCE = 0.7  # sds either way; the halves then keep about half of the variance
_SCALE_PER_COVARIANCE = 0.9  # A Student-t is wider than its scale matrix.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mixture:
    """A density that can be sampled exactly. `sample` also gives its normalising constant."""

    shares: Array  # (C,), summing to one
    means: Array  # (C, D)
    whitening: Array  # (C, D, D), inverse Cholesky factors of the scale matrices
    log_peaks: Array  # (C,), each component's log density at its mean
    freedom: Array
    dimension: Array
    prior_share: Array
    shear: Shear  # the components live in its straightened coordinates

    @classmethod
    def of(
        cls, shares: Array, means: Array, scales: Array, shear: Shear | None = None
    ) -> "Mixture":
        """Components with the given scale matrices (C, D, D)."""
        dimension = means.shape[1]
        freedom = max(
            _LEAST_FREEDOM, dimension
        )  # Heavier tails would waste most draws in many dimensions.
        factors = np.linalg.cholesky(scales)
        log_peaks = (
            special.gammaln((freedom + dimension) / 2)
            - special.gammaln(freedom / 2)
            - dimension / 2 * np.log(freedom * np.pi)
            - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
        )
        scalars = np.float64(freedom), np.float64(dimension), np.float64(PRIOR_SHARE)
        shear = shear or Shear.none(dimension)
        return cls(shares / shares.sum(), means, np.linalg.inv(factors), log_peaks, *scalars, shear)

    @property
    def scales(self) -> np.ndarray:
        """The scale matrices (C, D, D)."""
        factors = np.linalg.inv(self.whitening)
        return factors @ factors.transpose(0, 2, 1)

    def only_prior(self) -> "Mixture":
        """The prior itself."""
        return replace(self, prior_share=np.float64(1.0))

    def padded(self, width: int) -> "Mixture":
        """The same density in arrays of a fixed shape."""
        size = MOST_COMPONENTS if len(self.shares) <= MOST_COMPONENTS else MOST_WITH_OPTIONS
        return replace(
            self,
            shares=pad(self.shares, size),
            means=pad(self.means, size, width),
            whitening=pad(self.whitening, size, width, width),
            log_peaks=pad(self.log_peaks, size),
            shear=self.shear.padded(width),
        )

    def log_components(self, positions: Array, xp: Array = np) -> Array:
        """Each component's log density (C, n), share included, at straightened positions (n, D)."""
        whitened = (positions[None] - self.means[:, None]) @ self.whitening.transpose(0, 2, 1)
        distance = xp.einsum("cnd,cnd->cn", whitened, whitened)
        tails = (self.freedom + self.dimension) / 2 * xp.log1p(distance / self.freedom)
        return (xp.log(self.shares) + self.log_peaks)[:, None] - tails

    def log_density(self, positions: Array, log_prior: Array, xp: Array = np) -> Array:
        """The log density (n,), given the prior's at the same positions."""
        straightened = self.shear.straighten(positions, xp)
        with np.errstate(divide="ignore"):
            fitted = self.log_components(straightened, xp) + xp.log1p(-self.prior_share)
        fitted += self.shear.log_slopes(positions, xp).sum(1)
        terms = xp.concatenate([fitted, (log_prior + xp.log(self.prior_share))[None]])
        top = terms.max(0)
        top = jax.lax.stop_gradient(top) if xp is jnp else top
        return top + xp.log(xp.exp(terms - top).sum(0))

    def sample(
        self,
        generator: np.random.Generator,
        count: int,
        sample_prior: Callable[[np.random.Generator, int], np.ndarray],
    ) -> tuple[np.ndarray, Estimate]:
        """Independent draws (count, D), and ln of the mixture's mass within the bounds.

        Draws beyond a bound are only counted, which costs no evaluation of the target.
        """
        shares = np.append(self.shares * (1 - self.prior_share), self.prior_share)
        size = 2 * count if self.shear.confined else count
        kept, drawn = np.empty((0, self.means.shape[1])), 0
        while len(kept) < count:
            source = generator.choice(len(shares), size, p=shares)
            draws = generator.standard_normal((size, self.means.shape[1]))
            draws /= np.sqrt(generator.chisquare(self.freedom, (size, 1)) / self.freedom)
            for c, factor in enumerate(np.linalg.inv(self.whitening)):
                draws[source == c] = self.means[c] + draws[source == c] @ factor.T
            draws = self.shear.bend(draws)
            from_prior = source == len(shares) - 1
            if from_prior.any():
                draws[from_prior] = sample_prior(generator, int(from_prior.sum()))
            kept, drawn = np.vstack([kept, draws[np.isfinite(draws).all(1)]]), drawn + size
        mass = len(kept) / drawn  # a binomial share
        return kept[:count], Estimate(float(np.log(mass)), float(np.sqrt((1 - mass) / len(kept))))


def _split_heaviest(mixture: Mixture, positions: np.ndarray, weights: np.ndarray) -> Mixture:
    """Cut the heaviest component in two, along the direction in which its draws are most skewed."""
    c, scales = int(np.argmax(mixture.shares)), mixture.scales
    own = weights * special.softmax(mixture.log_components(positions), axis=0)[c]
    whitened = (positions - mixture.means[c]) @ mixture.whitening[c].T
    # The third moments show a bend as well as a skew.
    third = np.stack([(whitened * (own * axis)[:, None]).T @ whitened for axis in whitened.T])
    direction = np.linalg.eigh(np.einsum("ijk,ljk->il", third, third))[1][:, -1]
    step = _SPLIT_DISTANCE * np.linalg.solve(mixture.whitening[c], direction)
    shares, means = mixture.shares.copy(), mixture.means.copy()
    shares[c] /= 2
    means[c] -= step
    scales[c] -= np.outer(step, step)
    return Mixture.of(
        np.append(shares, shares[c]),
        np.vstack([means, means[c] + 2 * step]),
        np.concatenate([scales, scales[c : c + 1]]),
        mixture.shear,
    )


def crowding(dimension: int) -> float:
    """By how much more a start needs its draws in many dimensions, where overfitting spoils the weights."""
    return max(1.0, dimension / _ROOMY_DIMENSIONS) ** 2


def _denoised(covariance: np.ndarray, before: np.ndarray, size: float) -> np.ndarray:
    """A covariance of ``size`` draws, which departs from ``before`` only where chance cannot explain that.

    Relative to the truth, chance spreads the eigenvalues over a known range (Marchenko and Pastur). Those
    within it get their mean. In many dimensions, following them would cost the weights their evenness.
    """
    factor, root = np.linalg.cholesky(before), np.sqrt(min(1.0, len(before) / size))
    whitening = np.linalg.inv(factor)
    values, vectors = np.linalg.eigh(whitening @ covariance @ whitening.T)
    usual = np.median(values) / (1 - root**2 / 3)
    bulk = (values > usual * (1 - root) ** 2) & (values < usual * (1 + root) ** 2)
    values[bulk] = values[bulk].sum() / max(1, bulk.sum())
    return (factor @ vectors * values) @ (factor @ vectors).T


def refit(
    mixture: Mixture,
    positions: np.ndarray,
    log_weights: np.ndarray,
    generator: np.random.Generator,
    prior_spread: np.ndarray,
    bounded: np.ndarray | None,
    logarithms: Logarithms | None,
    richness: int = 1,
) -> Mixture:
    """Move the components to weighted draws by expectation-maximisation, adding some if it can."""
    size, dimension = effective_size(log_weights), positions.shape[1]
    if size < 2:
        return mixture
    chosen = resample(log_weights, int(richness * _REFIT_DRAWS * crowding(dimension)), generator)
    kept, counts = np.unique(chosen, return_counts=True)
    positions, weights = positions[kept], normalise(np.log(counts))
    # The components keep their draws while the coordinates change under them.
    old, shear = (
        mixture.shear,
        fit_shear(positions, weights, min(size, 1000), prior_spread, bounded, logarithms),
    )
    belongs = weights * (
        special.softmax(mixture.log_components(old.straighten(positions)), 0) + 1e-9
    )
    belongs /= belongs.sum(1, keepdims=True)
    ratio = shear.slopes(belongs @ positions) / old.slopes(belongs @ positions)
    positions, scales = (
        shear.straighten(positions),
        mixture.scales * ratio[:, None] * ratio[..., None],
    )
    mixture = Mixture.of(mixture.shares, belongs @ positions, scales, shear)
    needed = crowding(dimension) * (
        dimension * (min(dimension, _ROOMY_DIMENSIONS) + 3) / 2 + _SPARE_DRAWS
    )
    affordable = min(richness * MOST_COMPONENTS, int(size / needed))
    for _ in range(min(2 * richness, affordable - len(mixture.shares))):
        mixture = _split_heaviest(mixture, positions, weights)
    # Each component is held to where it was by a few imaginary draws, so none can collapse.
    old_means, old_scales, hold = mixture.means, mixture.scales, dimension + 2.0
    for _ in range(5 if len(old_means) > 1 else 1):
        belongs = special.softmax(mixture.log_components(positions), axis=0) * weights
        shares, means, scales = belongs.sum(1), old_means.copy(), old_scales.copy()
        for c in np.flatnonzero(shares * size > 1):
            mean, covariance = moments(positions, belongs[c] / shares[c])
            if crowding(dimension) > 1:
                covariance = _denoised(covariance, old_scales[c], shares[c] * size)
            trust = shares[c] * size / (shares[c] * size + hold)
            means[c] += trust * (mean - means[c])
            scales[c] += trust * (_SCALE_PER_COVARIANCE * covariance - scales[c])
        least = _LEAST_SHARE * min(1, MOST_COMPONENTS / len(shares))
        mixture = Mixture.of(np.maximum(shares, least), means, scales, shear)
    return mixture
