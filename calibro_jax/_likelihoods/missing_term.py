"""The density of a series given the parameters, with a missing term integrated out.

The simulator can move the series only within a few directions. Given what lies outside those, the
term, the slow error and the noise are normal within them, for each of a few draws of their sizes.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from calibro_jax._likelihoods.interface import Gaussian, Likelihood, Readings
from calibro_jax._runtime.arrays import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class WithMissingTerm(Likelihood):
    """For Q directions, and K draws of the sizes."""

    projector: Array | None  # (Q, N); None for a surrogate that gives the Q coordinates itself
    turns: Array  # (K, Q, Q), in whose axes the errors and the emulator's are uncorrelated
    centres: Array  # (K, Q), where the measurements lie in those axes
    spectra: Array  # (K, Q), the share of the emulator's variance along each
    log_weights: Array  # (K,)

    def terms(self, mean: Array, variance: Array, xp: Array = jnp) -> tuple[Array, Array, Array]:
        """For coordinates (Q,): each draw's log density (K,), and its misses and their variances (K, Q)."""
        misses, totals = self.centres - self.turns @ mean, 1 + variance * self.spectra
        return (
            self.log_weights - xp.sum(misses**2 / totals + xp.log(totals), axis=1) / 2,
            misses,
            totals,
        )

    def columns(self, output_columns: int) -> int:
        """The series, unless the surrogate gives the coordinates itself."""
        return 1 if self.projector is not None else len(self.turns) // 2

    def matrix_size(self, output_columns: int) -> int:
        """It factorises nothing."""
        return 1

    def log_prob(self, readings: Readings, output: Gaussian, own: Array) -> Array:
        """Up to a constant. The readings are already in ``centres``."""
        mean = output.mean if self.projector is None else self.projector @ output.mean
        return logsumexp(self.terms(mean, output.step_variance.sum())[0])
