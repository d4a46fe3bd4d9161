"""The observation model: one density inside the basis K, and one outside it."""

import numpy as np
from scipy import linalg, stats

from calibro_jax.reference.emulator import Emulator


class CalibrationModel:
    """The density of ŵ* (Monari, section 2.1.2, Observation model, equation 5).

    Args:
        emulator: The simulation model.
        observed: y* (N,).
        shape: a*, of the noise precision's Gamma prior.
        rate: b*.
    """

    def __init__(self, emulator: Emulator, observed: np.ndarray, shape: float, rate: float) -> None:
        lengths = np.sum(emulator.basis**2, axis=0)
        self.emulator, self.coefficients = emulator, observed @ emulator.basis / lengths
        #: The prior of the precisions λ*_q.
        self.precision_prior = stats.gamma(shape, scale=lengths / rate)
        self._log_jacobian = -np.log(lengths).sum() / 2

    def log_likelihood(self, z: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """At parameters (n, P) and precisions (n, Q), as a density of the measurements."""
        mean, variance = self.emulator.coefficients(z)
        variance += 1 / precision
        terms = np.log(2 * np.pi * variance) + (self.coefficients - mean) ** 2 / variance
        return self._log_jacobian - terms.sum(1) / 2


class DiscrepancyModel:
    """The density of v̂ (Monari, section 2.1.2, Observation model, equation 6).

    Args:
        basis: K (N, Q).
        observed: y* (N,).
        conditions: Per boundary condition, its points (N, 1) scaled to a unit range, or (N, 2)
            on a circle of unit diameter. The decoy comes last.
    """

    def __init__(
        self, basis: np.ndarray, observed: np.ndarray, conditions: list[np.ndarray]
    ) -> None:
        self._complement = linalg.null_space(basis.T)
        self._outside, self._variance = self._complement.T @ observed, observed.var()
        self._squares = np.stack([np.sum((x[:, None] - x) ** 2, axis=2) for x in conditions])

    def _factor(self, precision: float, amplitude: float, decay: np.ndarray) -> tuple:
        kernel = amplitude * self._variance * np.exp(np.tensordot(-4 * decay, self._squares, 1))
        covariance = self._complement.T @ kernel @ self._complement
        covariance[np.diag_indices_from(covariance)] += 1 / precision
        return linalg.cho_factor(covariance, lower=True, overwrite_a=True, check_finite=False)

    def log_likelihood(self, precision: float, amplitude: float, decay: np.ndarray) -> float:
        """At λ*, ``(1 - τ²)/τ²`` in units of var(y*), and ``-ln α`` per condition."""
        try:
            factor = self._factor(precision, amplitude, decay)
        except linalg.LinAlgError:
            return -np.inf
        whitened = linalg.solve_triangular(factor[0], self._outside, lower=True, check_finite=False)
        volume = len(whitened) * np.log(2 * np.pi) + 2 * np.log(np.diag(factor[0])).sum()
        return float(-(volume + whitened @ whitened) / 2)

    def r_squared(self, precision: float, amplitude: float, decay: np.ndarray) -> np.ndarray:
        """The share of v̂ that each condition explains alone (Monari, section 2.3)."""
        shares = []
        for alone in np.diag(decay):
            noise = (
                linalg.cho_solve(self._factor(precision, amplitude, alone), self._outside)
                / precision
            )
            shares.append(np.sum((self._outside - noise) ** 2) / np.sum(self._outside**2))
        return np.array(shares)
