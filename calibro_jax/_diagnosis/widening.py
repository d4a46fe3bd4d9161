"""How much model error the fit has absorbed, and so how far its intervals must widen."""

import numpy as np
from scipy import special

# Twice the log likelihood ratio of a slow error against white noise, at about the 0.5% level.
STRUCTURED = 8.0
ABSORBS_ERROR = 0.5  # noise sd that a prior sd must move the series by, for the fit to absorb error
# With fewer, the estimate of hidden error is rough, and with half as many useless.
POINTS_PER_DIRECTION = 5
# Times the residual's variance: so little widening needs no pilot to check it
ALWAYS_TOLERATED = 1.25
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


def widening(
    directions: np.ndarray, sizes: np.ndarray, residual: np.ndarray, noise_sd: float, ratio: float
) -> tuple[float, float]:
    """The variance that stands in for the noise's in the posterior, and the weight that it gets.

    ``sizes`` (k,) are how far a prior sd moves the series along each direction, in noise sd, and ``ratio`` is twice
    the log likelihood ratio of a slow error. Both results are continuous in all of these. Where the
    ratio is `STRUCTURED`, about half of the hidden error is allowed for.
    """
    count, rank = directions.shape
    total = float(residual @ residual / (count - rank))
    slow = special.expit((ratio - STRUCTURED) / 2 + 1)
    slow *= np.clip(2 * count / rank / POINTS_PER_DIRECTION - 1, 0, 1)
    absorbing = np.append(1, np.clip(sizes[1:rank] / ABSORBS_ERROR - 1, 0, 1))
    hidden = np.max(absorbing * (hidden_variance(directions, residual) - total), initial=0)
    louder = special.expit(
        2 * ((total / noise_sd**2 - 1) * np.sqrt((count - rank) / 2) - _LOUDER_SDS)
    )
    return total + float(slow * hidden), float(1 - (1 - slow) * (1 - louder))


def tolerable_widening(widened: float, total: float, misfit_ratio: float) -> float:
    """The widening to try next, given the posterior mean's squared error over the best fit's.

    A posterior that is much wider than the room left inside the priors slides to their middle.
    """
    excess, allowed = misfit_ratio - 1, _WORST_RMSE**2 - 1
    share = allowed / excess if excess > allowed else 1.0
    return float(
        max(widened * share * max(share, _UNDERSHOOT), min(widened, ALWAYS_TOLERATED * total))
    )
