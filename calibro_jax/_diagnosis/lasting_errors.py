"""A model's errors as a random process in time, from which those of another period are drawn.

A total gathers whatever lasts, and one Ornstein-Uhlenbeck process is ruled by what lasts a few steps. So a
second, slower one takes any excess in the scatter of the record's long means.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from calibro_jax._diagnosis.errors_in_time import ErrorModel

DRAWS = 32  # of the process's own parameters
_BLOCKS = 24  # of the record, whose means show the slower process
# Its variance over that of a block's mean, each with its prior probability, and its memory over the record's length
_EXCESS, _EXCESS_PRIOR = np.array([0, 0.3, 1, 3, 10]), np.array([0.6, 0.1, 0.1, 0.1, 0.1])
_MEMORIES = (1 / 24, 1 / 8, 1 / 3)
_WITHIN_A_STEP = 0.5  # the memory with which an error that is new in each step adds up to the same


@dataclass(frozen=True, eq=False)
class LastingErrors:
    """Variances and memories, with a row for each of some equally likely draws. Time is in fitted steps."""

    white: np.ndarray  # (K,)
    variances: np.ndarray  # (K, m), of Ornstein-Uhlenbeck processes
    memories: np.ndarray  # (K, m)
    yearly: np.ndarray  # (K,), of an error that comes back each year

    @property
    def variance(self) -> float:
        """Of one step's whole error."""
        return float(np.mean(self.white + self.variances.sum(1) + self.yearly))

    def over(self, length: float) -> "LastingErrors":
        """Those of the mean over steps of that length."""
        if length < 1:
            within = np.full(len(self.white), _WITHIN_A_STEP)
            variances = np.column_stack([self.variances, self.white])
            return LastingErrors(
                0 * within, variances, np.column_stack([self.memories, within]), self.yearly
            )
        kept = _of_a_mean(length / self.memories) / _of_a_mean(1 / self.memories)
        return replace(self, white=self.white / length, variances=self.variances * kept)

    def lasting(
        self,
        row: int,
        place: np.ndarray,
        waves: np.ndarray,
        count: int,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """Draws (count, N) of all but the white part, at these times (N,). ``waves`` (N, k) make a year."""
        total = (
            np.sqrt(self.yearly[row]) * generator.standard_normal((count, waves.shape[1])) @ waves.T
        )
        for variance, memory in zip(self.variances[row], self.memories[row]):
            if variance > 0:
                decay = np.exp(-np.diff(place, prepend=-np.inf) / memory)
                shocks = np.sqrt(variance * (1 - decay**2)) * generator.standard_normal(total.shape)
                bands = np.array([np.ones(len(decay)), np.append(-decay[1:], 0)])
                total += linalg.solve_banded((1, 0), bands, shocks.T, check_finite=False).T
        return total


def _of_a_mean(length: np.ndarray) -> np.ndarray:
    """The variance of a unit process's mean over so many memories."""
    return 2 * (length + np.expm1(-length)) / length**2


def _block_covariance(firsts: np.ndarray, lengths: np.ndarray, memory: float) -> np.ndarray:
    """Of a unit process's means over stretches that do not overlap."""
    apart = firsts - (firsts + lengths)[:, None]
    reach = -np.expm1(-lengths / memory) * memory / lengths
    covariance = np.outer(reach, reach) * np.exp(-np.maximum(apart, apart.T).clip(0) / memory)
    np.fill_diagonal(covariance, _of_a_mean(lengths / memory))
    return covariance


def lasting_errors(errors: ErrorModel, effects: np.ndarray) -> LastingErrors:
    """Of a residual, where a fit has taken up what lay along these weighted columns (n, k)."""
    count, none = len(errors.residual), np.zeros(DRAWS)
    if count < _BLOCKS or not errors.left_by(effects).any():
        white = errors.residual @ errors.residual / max(count - effects.shape[1], 1)
        return LastingErrors(white + none, np.empty((DRAWS, 0)), np.empty((DRAWS, 0)), none)
    # What outlasts a block is seen so few times that its size needs a posterior, and no mere estimate.
    errors = ErrorModel(errors.residual, errors.weight, errors.elapsed, 1 / _BLOCKS)
    fit, place = errors.fit(effects), np.cumsum(errors.elapsed)
    variance, memory = fit.white_variance * np.exp(fit.log_ratio), np.exp(fit.log_memory)
    edges = np.linspace(0, count, _BLOCKS + 1).round().astype(int)
    counts, firsts = np.diff(edges), place[edges[:-1]]
    lengths = place[edges[1:] - 1] - firsts + 1

    def means(columns: np.ndarray) -> np.ndarray:
        return np.add.reduceat(columns / errors.weight[:, None], edges[:-1]) / counts[:, None]

    quick = variance * _block_covariance(firsts, lengths, memory)
    quick += np.diag(fit.white_variance * means(1 / errors.weight[:, None])[:, 0] / counts)
    contrasts = linalg.null_space(means(effects).T)
    left = contrasts.T @ means(errors.residual[:, None])[:, 0]
    cells, log_weights = [], []
    for excess, prior in zip(_EXCESS * np.diag(quick).mean(), _EXCESS_PRIOR):
        for slower in np.ptp(place) * np.array(_MEMORIES):
            whole = (
                contrasts.T
                @ (quick + excess * _block_covariance(firsts, lengths, slower))
                @ contrasts
            )
            cost = left @ np.linalg.solve(whole, left) + np.linalg.slogdet(whole)[1]
            cells.append((excess, slower))
            log_weights.append(np.log(prior) - cost / 2)
    shares = np.cumsum(special.softmax(log_weights))
    excess, slower = np.array(cells)[np.searchsorted(shares, (np.arange(DRAWS) + 0.5) / DRAWS)].T
    return LastingErrors(
        white=fit.white_variance + none,
        variances=np.column_stack([variance + none, excess]),
        memories=np.column_stack([memory + none, slower]),
        yearly=none,
    )
