"""A weighted series, split into what lies inside the emulator's basis and what lies outside it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._likelihoods.interface import Gaussian, Readings
from calibro_jax._runtime.arrays import Array, pad, padded_components


def orthonormal_frame(basis: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The orthonormal columns nearest to the weighted basis: itself, for even noise and no gap."""
    left, _, right = np.linalg.svd(basis[seen], full_matrices=False)
    frame = np.zeros_like(basis)
    frame[seen] = left @ right
    return frame


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Projection:
    """Padded, so that variants share their programs."""

    frame: Array  # (N, Q), orthonormal, spanning the weighted basis
    mixing: Array  # (Q, Q or 0), the output's weighted basis in that frame
    used: Array  # (Q,), 0 for padding
    # (Q,) for an emulator with one kernel: the share of its variance along each axis of the frame,
    # in which its errors are uncorrelated. Else (0,).
    spectrum: Array
    whitener: Array | None  # (N, N), of weighted steps whose errors are correlated

    @classmethod
    def of(
        cls,
        weight: np.ndarray,
        basis: np.ndarray,
        output_basis: np.ndarray,
        amplitudes: np.ndarray | None = None,
        whitener: np.ndarray | None = None,
    ) -> "Projection":
        """``amplitudes`` are those of the components of an emulator with one kernel."""

        def weighted(columns: np.ndarray) -> np.ndarray:
            columns = weight[:, None] * columns
            return columns if whitener is None else whitener @ columns

        count, size = basis.shape[1], padded_components(basis.shape[1])
        frame, spectrum = orthonormal_frame(weighted(basis), weight > 0), np.zeros(0)
        if amplitudes is not None:
            mixing = frame.T @ weighted(output_basis) * np.sqrt(amplitudes / amplitudes.sum())
            turn, singular, _ = np.linalg.svd(mixing, full_matrices=False)
            frame, spectrum = frame @ turn, pad(singular**2, size)
        frame = pad(frame, len(basis), size)
        return cls(
            frame, frame.T @ weighted(output_basis), pad(np.ones(count), size), spectrum, whitener
        )

    def __call__(
        self, readings: Readings, output: Gaussian, shift: Array = 0.0
    ) -> tuple[Array, Array]:
        """The miss ``ŵ* - w'`` (Q,) and the square of v̂ (Monari, section 2.1.2, equation 4)."""
        weighted = readings.weight * (readings.observed + shift - output.offset)
        weighted = weighted if self.whitener is None else self.whitener @ weighted
        inside = weighted @ self.frame
        outside = weighted - self.frame @ inside
        return inside - self.mixing @ output.coefficients, jnp.sum(outside**2)
