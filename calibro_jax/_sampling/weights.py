"""Statistics of weighted draws."""

import numpy as np


def normalise(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one, or all zero if no draw has any."""
    top = log_weights.max()
    if not np.isfinite(top):
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - top)
    return weights / weights.sum()


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    square = np.sum(normalise(log_weights) ** 2)
    return float(1 / square) if square > 0 else 0.0


def temper(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Log weights raised to the largest power, up to 1, that leaves ``least`` effective draws."""
    if effective_size(log_weights) >= least:
        return log_weights
    low, high = -25.0, 0.0
    for _ in range(14):
        middle = (low + high) / 2
        enough = effective_size(np.exp(middle) * log_weights) >= least
        low, high = (middle, high) if enough else (low, middle)
    return np.exp(low) * log_weights


def resample(log_weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Indices of ``count`` equally weighted draws: systematic resampling, in random order."""
    cumulative = np.cumsum(normalise(log_weights))
    ticks = (np.arange(count) + generator.random()) / count * cumulative[-1]
    return generator.permutation(
        np.minimum(np.searchsorted(cumulative, ticks), len(cumulative) - 1)
    )


def hdi(values: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float]:
    """The shortest interval that holds 95% of the weight."""
    order = np.argsort(values)
    ordered = values[order]
    share = np.full(len(values), 1.0) if weights is None else weights[order]
    above = np.cumsum(share) / share.sum()
    ends = np.searchsorted(above, above - share / share.sum() + 0.95)
    starts = np.flatnonzero(ends < len(values))
    best = starts[np.argmin(ordered[ends[starts]] - ordered[starts])]
    return float(ordered[best]), float(ordered[ends[best]])


def moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean (D,) and covariance (D, D) of draws (n, D) with weights that sum to one."""
    mean = weights @ values
    centred = values - mean
    return mean, (centred * weights[:, None]).T @ centred
