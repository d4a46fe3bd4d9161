"""A measured series beside its surrogate, split into what lies inside the basis and outside it."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from calibro_jax._emulator.surrogate import Emulated, Surrogate
from calibro_jax._runtime.arrays import Array, pad, padded_components

GAUSSIAN_SHAPE = 1e6  # A Gamma shape that makes a Student-t density Gaussian.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FewPeriods:
    """What scales the error of a series such as bills."""

    zero: Array  # on the fitted scale: the value at which an error in proportion would vanish
    typical: Array  # the mean of the measurements above that
    power: Array  # 1, or 0 where a transform has already evened the errors
    stated: Array  # 1 if the noise level was stated, and so is added; else 0
    per_year: Array  # steps


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Observation:
    """One measured series beside the surrogate that should explain it.

    The noise precision λ* has the prior ``Gamma(shape, rate × noise_sd²)``.
    """

    surrogate: Surrogate
    observed: Array  # (N,), any finite number at a gap
    weight: Array  # (N,), noise_sd over the step's own sd; 0 at a gap
    elapsed: Array  # (N,), time since the step before, in typical steps
    frame: Array  # (N, Q), orthonormal, spanning the weighted basis
    mixing: Array  # (Q, Q or 0), the surrogate's weighted basis in that frame
    used: Array  # (Q,), 0 for padding
    noise_sd: Array
    shape: Array  # a*
    rate: Array  # b* / noise_sd²
    error_variance: Array  # stands in for the noise's where model error was found; else 0
    log_constant: Array  # of the Student-t density; too large a difference for float32
    # These follow from the above, and are kept so that no program need compile them.
    count: Array  # of measurements
    log_jacobian: Array  # turns a density of the weighted series into one of the measurements
    # (Q,) for an emulator with one kernel: the share of its variance along each axis of the frame,
    # in which its errors are uncorrelated. Else (0,).
    spectrum: Array
    # 1 if the evidence integrates over the emulator's error, or 0 if it takes the emulator's mean
    emulator_doubt: Array = np.float64(1)
    whitener: Array | None = None  # (N, N), of weighted steps whose errors are correlated
    periods: FewPeriods | None = None
    shift: Array | None = None  # (N,), added to the measurements

    def project(self, z: Array) -> tuple[Array, Array, Array]:
        """The miss ``ŵ* - w'`` (Q,), the emulator's variances, and the square of v̂.

        Monari, section 2.1.2, Observation model, equation 4.
        """
        offset, mean, variance = self.surrogate.parts(z)
        offset = offset if self.shift is None else offset - self.shift
        weighted = self.weight * (self.observed - offset)
        weighted = weighted if self.whitener is None else self.whitener @ weighted
        inside = weighted @ self.frame
        outside = weighted - self.frame @ inside
        miss = inside - self.mixing @ mean
        return miss, variance, jnp.sum(outside**2)


def orthonormal_frame(basis: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The orthonormal columns nearest to the weighted basis: itself, for even noise and no gap."""
    left, _, right = np.linalg.svd(basis[seen], full_matrices=False)
    frame = np.zeros_like(basis)
    frame[seen] = left @ right
    return frame


def observe(
    surrogate: Surrogate,
    basis: np.ndarray,
    observed: np.ndarray,
    weight: np.ndarray,
    elapsed: np.ndarray,
    noise: tuple[float, float, float],
    error_variance: float,
    log_slope: float = 0.0,
    covariance: np.ndarray | None = None,
) -> Observation:
    """Build an `Observation`. ``noise`` is its ``(noise_sd, shape, rate)``.

    ``log_slope`` is that of a transform, summed over the measurements. A ``covariance`` (n, n) of the
    weighted error at the usable steps gives ``error_variance`` its pattern.
    """
    whitener, log_volume = None, 0.0
    if covariance is not None:
        factor = np.linalg.cholesky(covariance / error_variance)
        whitener, log_volume = np.zeros((len(weight), len(weight))), np.log(np.diag(factor)).sum()
        whitener[np.ix_(weight > 0, weight > 0)] = np.linalg.inv(factor)

    def weighted(columns: np.ndarray) -> np.ndarray:
        columns = weight[:, None] * columns
        return columns if whitener is None else whitener @ columns

    size = padded_components(basis.shape[1])
    frame = pad(orthonormal_frame(weighted(basis), weight > 0), len(basis), size)
    spectrum = np.zeros(0)
    if isinstance(surrogate, Emulated) and len(surrogate.processes.stretch) == 1:
        count, amplitude = basis.shape[1], surrogate.processes.amplitude
        mixing = frame[:, :count].T @ weighted(surrogate.basis)
        turn, singular, _ = np.linalg.svd(
            mixing * np.sqrt(amplitude / amplitude.sum()), full_matrices=False
        )
        frame[:, :count], spectrum = frame[:, :count] @ turn, pad(singular**2, size)
    shape, half = GAUSSIAN_SHAPE if error_variance > 0 else noise[1], np.sum(weight > 0) / 2
    constant = special.gammaln(shape + half) - special.gammaln(shape) - half * np.log(shape)
    constant -= log_volume
    log_jacobian = np.log(weight[weight > 0]).sum() + log_slope
    scalars: list[Array] = [
        np.float64(each) for each in (*noise, error_variance, constant, 2 * half, log_jacobian)
    ]
    mixing, used = frame.T @ weighted(surrogate.basis), pad(np.ones(basis.shape[1]), size)
    leaves: list[Array] = [
        np.where(weight > 0, observed, 0.0),
        weight,
        elapsed,
        frame,
        mixing,
        used,
    ]
    arrays: list[Array] = [*leaves, *scalars, spectrum]
    return replace(Observation(surrogate, *arrays), whitener=whitener)


def log_gamma_density(log_value: Array, shape: Array, rate: Array) -> Array:
    """The density of ``ln x`` for ``x ~ Gamma(shape, rate)``."""
    scaled = log_value + jnp.log(rate)
    return shape * scaled - jnp.exp(scaled) - gammaln(shape)
