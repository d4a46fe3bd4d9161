"""Each member's likelihood as a normal factor of its coordinates: a site, in expectation propagation.

A site is chosen so that, under the prior that the member was sampled with (its cavity), it gives the
member's true mean and covariance. The member's marginal likelihood under any normal population then has
a closed form, and near that prior it has the true slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.small_matrices import Normal

# A site with a slope and no curvature would promise any gain far enough away. So each gets the curvature
# with which its peak is at most so many of its own sds off.
_FARTHEST_PEAK = 4.0
# A site cannot curve upwards, though a likelihood may. What that leaves out grows with the population's second
# moment: in proportion at first, and as its logarithm from 1 / (2 × excess) times the cavity's. That gives it the
# curvature which Fisher's identity asks of it. These bound that factor.
_SATURATION = 1.25, 9.0
_LEAST_LEFT = 0.02  # of the population's precision, when a member's own share is taken out


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """(n, D, D) by (n, D)."""
    return (matrices @ vectors[..., None])[..., 0]


def spectral(matrices: np.ndarray, function: Array) -> np.ndarray:
    """A function of the eigenvalues of symmetric matrices (..., D, D)."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ _turned(vectors)


class Sites(NamedTuple):
    """``exp(constant + slope·(x - at) - (x - at)ᵀ precision (x - at) / 2)``, with a row for each member."""

    at: Array
    slope: Array
    precision: Array
    constant: Array
    cavity_mean: Array
    excess: Array  # the variance, in units of the cavity's and summed, that the site cannot give
    excess_form: Array  # (n, D, D): a quadratic form along it, whose mean under the cavity is 1

    @classmethod
    def matching(
        cls, cavity: Normal, mean: np.ndarray, covariance: np.ndarray, log_evidence: np.ndarray
    ) -> "Sites":
        """From the members' posteriors under their cavities."""
        inverse, identity = np.linalg.inv(cavity.root), np.eye(mean.shape[1])
        move, spread = times(inverse, mean - cavity.mean), inverse @ covariance @ _turned(inverse)
        precision = spectral(
            spread, lambda values: np.maximum(1 / np.maximum(values, 1e-12) - 1, 0)
        )
        precision += move[:, :, None] * move[:, None, :] / _FARTHEST_PEAK**2
        excess = spread - np.linalg.inv(identity + precision)
        size = np.maximum(np.trace(excess, axis1=1, axis2=2), 1e-12)
        excess = spectral(excess, lambda values: np.maximum(values, 1e-12 / len(identity)))
        log_volume = np.linalg.slogdet(identity + precision)[1]
        return cls(
            at=mean,
            slope=times(_turned(inverse), move),
            precision=_turned(inverse) @ precision @ inverse,
            constant=log_evidence + (np.sum(move**2, axis=1) + log_volume) / 2,
            cavity_mean=cavity.mean,
            excess=size,
            excess_form=_turned(inverse)
            @ excess
            @ inverse
            / np.trace(excess, axis1=1, axis2=2)[:, None, None],
        )

    def by_column(self) -> "Sites":
        """With the members along the last axis, as `log_marginals` takes them."""
        return Sites(*(np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in self))

    def log_marginals(self, means: Array, root: Array) -> Array:
        """(n,), of sites `by_column`, under means (D, n) and a covariance ``root @ root.T`` that may be singular."""
        offset, size = means - self.at, root.shape[1]
        pulled = jnp.sum(self.precision * offset, axis=1)
        value = self.constant + jnp.sum(offset * (self.slope - pulled / 2), axis=0)
        pull = root.T @ (self.slope - pulled)
        flat = self.precision.reshape(len(root) ** 2, -1)
        matrix = (jnp.kron(root.T, root.T) @ flat).reshape(size, size, len(value))
        matrix, volume = matrix + jnp.eye(size)[:, :, None], jnp.ones(())
        for _ in range(size):  # Gaussian elimination, for all members at once
            pivot, column = matrix[0, 0], matrix[1:, 0]
            value, volume = value + pull[0] ** 2 / pivot / 2, volume * jnp.sqrt(pivot)
            pull, matrix = (
                pull[1:] - column * pull[0] / pivot,
                matrix[1:, 1:] - column[:, None] * column / pivot,
            )
        away = means - self.cavity_mean
        moment = jnp.sum(
            self.excess_form * ((root @ root.T)[:, :, None] + away[:, None] * away), axis=(0, 1)
        )
        knee = jnp.clip(0.5 / (self.excess + 1e-12), *_SATURATION)
        growth = knee * jnp.log1p((moment - 1) / knee)
        return value - jnp.log(volume) + self.excess * growth / 2

    def posterior(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' means and covariances under normal priors, which may be singular."""
        shrunk = np.linalg.solve(np.eye(self.at.shape[1]) + covariance @ self.precision, covariance)
        return mean + times(shrunk, self.slope - times(self.precision, mean - self.at)), shrunk

    def information(
        self, mean: np.ndarray, between: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What each member says of the population's mean (n, D), given the covariance ``between`` members:
        the slope, the curvature, and the part of the slope's covariance that the member's error makes."""
        damping = np.linalg.inv(np.eye(len(between)) + self.precision @ between)
        slope, curvature = (
            times(damping, self.slope - times(self.precision, mean - self.at)),
            damping @ self.precision,
        )
        return slope, curvature, curvature @ _turned(damping)

    def cavities(self, mean: np.ndarray, unsure: np.ndarray, between: np.ndarray) -> Normal:
        """Each member's prior from all the others. ``unsure`` (n, D, D) is the posterior covariance of its
        population's ``mean`` (n, D), in which it has had a say."""
        slope, curvature, _ = self.information(mean, between)
        root = np.linalg.cholesky(unsure)
        without = (
            root
            @ spectral(
                _turned(root) @ curvature @ root, lambda own: 1 / np.maximum(1 - own, _LEAST_LEFT)
            )
            @ _turned(root)
        )
        return Normal(mean - times(without, slope), np.linalg.cholesky(between + without))
