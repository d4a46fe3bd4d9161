"""Whether a record looks like counts, or its errors have heavy tails."""

import numpy as np
from scipy import stats

_FEWEST_READINGS = 12  # With fewer, whole numbers and stray values both come by chance.
_LOW_COUNT = 25  # Above this, counts are so nearly normal that a transform serves as well.
# The residual's variance over the mean: rounded readings have far less than the first, and Poisson
# counts seldom more than the second.
_LEAST_DISPERSION, _MOST_DISPERSION = 0.4, 1.6
# Twice the log likelihood ratio for heavy tails, which normal errors all but never reach
_HEAVY = 8.0
_STRAYS = 2  # The largest few are left out: a stray reading or two is no distribution.
_DEGREES = 4  # of freedom: the usual choice for a robust fit


def counts(observed: np.ndarray, fitted: np.ndarray) -> tuple[str, float] | None:
    """The likelihood to try and the index of dispersion, if the readings (n,) look like low counts."""
    whole = len(observed) >= _FEWEST_READINGS and np.all(
        (observed >= 0) & (observed == np.round(observed))
    )
    if not whole or np.quantile(observed, 0.1) > _LOW_COUNT:
        return None
    # Pearson's index, in which a mean under 1 counts for that much less
    level = np.maximum(fitted, 1)
    dispersion = float(np.sum((observed - fitted) ** 2 / level) / np.sum(observed / level))
    if dispersion < _LEAST_DISPERSION:
        return None
    return "poisson" if dispersion < _MOST_DISPERSION else "negative_binomial", dispersion


def heavy_tails(residual: np.ndarray) -> float | None:
    """The residual's sd over that of its bulk, if Student's t describes it (n,) far better than a normal."""
    if len(residual) < _FEWEST_READINGS + _STRAYS:
        return None
    rest = residual[np.argsort(np.abs(residual))[:-_STRAYS]]
    sd = scale = np.sqrt(np.mean(rest**2))
    if np.median(np.abs(rest)) <= 1e-6 * sd:  # It is mostly exact, as where a load is off.
        return None
    for _ in range(20):  # Expectation-maximisation
        scale = np.sqrt(np.mean(rest**2 * (_DEGREES + 1) / (_DEGREES + (rest / scale) ** 2)))
    gain = np.sum(stats.t.logpdf(rest, _DEGREES, scale=scale) - stats.norm.logpdf(rest, scale=sd))
    return float(np.sqrt(np.mean(residual**2)) / scale) if 2 * gain > _HEAVY else None
