"""How much model error the fit has absorbed, and so how far its intervals must widen."""

import numpy as np

POINTS_PER_DIRECTION = 5  # With fewer, the estimate of hidden error is too rough to use.
_LEAST_UNABSORBED = 0.02  # A direction that is all but constant is the same at every shift.
_LOUDER_SDS = 3  # A white residual this far above the noise's variance is not that noise.
_WORST_RMSE = 1.15  # of the widened posterior's mean, over the least-squares fit's
_UNDERSHOOT = 0.8  # The excess error is only roughly proportional to the widening.


def hidden_variance(directions: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The error's variance along each orthonormal direction (N, k) that the fit has absorbed.

    It cannot be seen along a direction, but can along the same one shifted in time.
    """
    count = len(residual)
    # A fit that a bound holds back leaves some error along the directions, which is not hidden.
    residual = residual - directions @ (directions.T @ residual)
    spectra = np.fft.rfft(directions, axis=0)
    seen = np.fft.irfft(spectra.conj() * np.fft.rfft(residual)[:, None], count, axis=0)
    absorbed = [
        np.sum(np.fft.irfft(spectrum.conj()[:, None] * spectra, count, axis=0) ** 2)
        for spectrum in spectra.T
    ]
    return np.sum(seen**2, axis=0) / np.maximum(
        count - np.array(absorbed), _LEAST_UNABSORBED * count
    )


def widened_variance(
    directions: np.ndarray, residual: np.ndarray, noise_sd: float, structured: bool
) -> float:
    """The variance that stands in for the noise's in the posterior, or 0 where the noise's serves."""
    free = len(residual) - directions.shape[1]
    total = float(residual @ residual / free)
    if structured:
        return float(max(total, hidden_variance(directions, residual).max()))
    return total if total * free / (free + _LOUDER_SDS * np.sqrt(2 * free)) > noise_sd**2 else 0.0


def tolerable_widening(widened: float, total: float, misfit_ratio: float) -> float:
    """The widening to try next, given the posterior mean's squared error over the best fit's.

    A posterior that is much wider than the room left inside the priors slides to their middle.
    """
    excess, allowed = misfit_ratio - 1, _WORST_RMSE**2 - 1
    if widened <= total or not excess > allowed:
        return widened
    return float(max(widened * _UNDERSHOOT * allowed / excess, total))
