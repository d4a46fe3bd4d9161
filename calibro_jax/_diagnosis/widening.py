"""How much model error the fit has absorbed, and so how far its intervals must widen."""

import numpy as np

from calibro_jax._runtime.arrays import Array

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


def _expit(x: Array, xp: Array) -> Array:
    return (1 + xp.tanh(x / 2)) / 2


def hidden_variance(
    directions: Array, residual: Array, count: Array = None, xp: Array = np
) -> Array:
    """The error's variance along each orthonormal direction (N, k) that the fit has absorbed.

    It cannot be seen along a direction, but can along the same one shifted in time. Where some steps
    are gaps, and so zeros, ``count`` is the number of the others.
    """
    steps = len(residual)
    count = steps if count is None else count
    # A fit that a bound holds back leaves some error along the directions, which is not hidden.
    residual = residual - directions @ (directions.T @ residual)
    # By Parseval's theorem, sums of squares over all shifts are sums of products of the powers.
    spectra = xp.fft.fft(xp.column_stack([directions, residual]), axis=0)
    powers = spectra.real**2 + spectra.imag**2
    overlaps = powers[:, :-1].T @ powers / steps
    return overlaps[:, -1] / xp.maximum(count - overlaps[:, :-1].sum(1), _LEAST_UNABSORBED * count)


def widened_variance(
    total: Array,
    hidden: Array,
    sizes: Array,
    count: Array,
    rank: Array,
    noise_sd: Array,
    ratio: Array,
    xp: Array = np,
) -> tuple[Array, Array]:
    """`widening`, from the residual's variance and the `hidden_variance` of each direction."""
    slow = _expit((ratio - STRUCTURED) / 2 + 1, xp)
    slow *= xp.clip(2 * count / rank / POINTS_PER_DIRECTION - 1, 0, 1)
    absorbing = xp.append(1, xp.clip(sizes[1:] / ABSORBS_ERROR - 1, 0, 1))
    excess = xp.max(absorbing * (hidden - total), initial=0)
    loudness = (total / noise_sd**2 - 1) * xp.sqrt((count - rank) / 2)
    return total + slow * excess, 1 - (1 - slow) * (1 - _expit(2 * (loudness - _LOUDER_SDS), xp))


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
    hidden = hidden_variance(directions, residual)
    variance, weight = widened_variance(total, hidden, sizes[:rank], count, rank, noise_sd, ratio)
    return float(variance), float(weight)


def tolerable_widening(widened: Array, total: Array, misfit_ratio: Array, xp: Array = np) -> Array:
    """The widening to try next, given the posterior mean's squared error over the best fit's.

    A posterior that is much wider than the room left inside the priors slides to their middle.
    """
    allowed = _WORST_RMSE**2 - 1
    share = allowed / xp.maximum(misfit_ratio - 1, allowed)
    least = xp.minimum(widened, ALWAYS_TOLERATED * total)
    return xp.maximum(widened * share * xp.maximum(share, _UNDERSHOOT), least)
