"""The basis K that turns a series into a few coefficients."""

from dataclasses import dataclass

import numpy as np

MOST_BASIS_VECTORS = 48  # Each costs a process, and an emulator predicts few beyond these.
_SPARE_COMPONENTS = 32
_PAPER_VARIANCE_SHARE = 0.99  # Monari, section 2.1.3
# A component that moves by less than this many noise sd across the runs cannot move a posterior.
_NOISE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Basis:
    """``run ≈ offset + vectors @ coefficients``. Vectors are orthonormal, the first is constant."""

    offset: np.ndarray  # (N,)
    vectors: np.ndarray  # (N, Q)
    largest_singular_value: float

    def coefficients(self, outputs: np.ndarray) -> np.ndarray:
        """Coefficients (M, Q) of runs (M, N)."""
        return (outputs - self.offset) @ self.vectors


def most_components(parameters: int) -> int:
    """For components that share a kernel, and so cost little: one per parameter, and room for curvature."""
    return max(MOST_BASIS_VECTORS, parameters + _SPARE_COMPONENTS)


def room_for_components(observed_steps: int) -> int:
    """The largest basis that leaves a quarter of a series outside it, to judge the noise by."""
    return max(1, min(MOST_BASIS_VECTORS, observed_steps - max(2, observed_steps // 4)))


def find_basis(outputs: np.ndarray, noise_sd: float | None, most: int) -> Basis:
    """K for runs (M, N), each centred on its mean (Monari, section 2.1.3, Basis systems definition).

    With ``noise_sd=None`` its components are the paper's: those that hold 99% of the variance. Otherwise
    the shape that all runs share goes into the offset, and the noise decides how many are kept.
    """
    runs, steps = outputs.shape
    offset = np.zeros(steps) if noise_sd is None else outputs.mean(0)
    centred = outputs - offset
    centred -= centred.mean(1, keepdims=True)
    _, singular, shapes = np.linalg.svd(centred, full_matrices=False)
    rank = int(np.sum(singular > 1e-13 * np.abs(outputs).max() * np.sqrt(outputs.size)))
    if noise_sd is None:
        held = np.cumsum(singular**2)
        wanted = int(np.searchsorted(held, _PAPER_VARIANCE_SHARE * held[-1])) + 1
    else:
        wanted = int(np.sum(singular / np.sqrt(runs) > _NOISE_SHARE * noise_sd))
    kept = shapes[: min(wanted, rank, most - 1)].T
    # Faint components are orthogonal to the constant only up to rounding: finish the job.
    vectors, _ = np.linalg.qr(np.column_stack([np.ones(steps), kept]))
    largest = np.abs(vectors).argmax(0)
    return Basis(offset, vectors * np.sign(vectors[largest, range(len(largest))]), singular[0])
