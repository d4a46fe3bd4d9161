"""The sizes of the missing term, the slow error and the noise, sampled with all else integrated out.

For this alone the simulator is taken as linear, and the priors of its parameters as normal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from calibro_jax._data.noise import Noise
from calibro_jax._diagnosis.errors_in_time import ErrorModel

# Each amplitude has a log-normal prior: the mean and sd of its ln, against the size of the error
# that the best fit leaves. The whole of a fault is larger than what the parameters could not hide.
_PRIORS = {
    None: (0.5, 1.0),
    "products": (-0.5, 1.3),
    "carried": (-2.0, 1.3),
    "paths": (0.0, 1.3),
    "scaled": (0.0, 1.0),
}
# Mean and sd of ln of the slow error's sd over the residual's: most of a confirmed fault is the
# term's.
_SLOW_PRIOR = (-1.5, 1.3)
# An amplitude is learnt from the part of a term that the parameters cannot imitate, and the record says nothing
# of the rest. That has an amplitude of its own, whose ln ratio to the one that shows has this mean and sd.
HIDDEN_PRIOR = (0.0, 1.0)
# The slow error's ln variance over the noise's, and ln memory, lie on a grid of these spacings, so
# that a few Gram matrices serve the whole chain.
_SPACING, _RATIOS = np.array([1.5, 1.2]), (-4, 10)
_MEMORY_SHARE, _MEMORY_SD = 0.6, 2.0  # of ln memory: its mean over ln duration, and its sd
_STRIDES = (0.7, 0.7, 1.5)  # of ln amplitude, by turns
_SWEEPS_PER_DRAW = 3  # so that each draw has had a sweep of each stride


def hidden_ratio() -> float:
    """The RMS of a group's whole amplitude, over the one that shows."""
    return float(np.hypot(1, np.exp(HIDDEN_PRIOR[0] + HIDDEN_PRIOR[1] ** 2)))


@dataclass(frozen=True, eq=False)
class Sizes:
    """One draw."""

    log_amplitudes: np.ndarray  # (groups,)
    log_noise_sd: float
    cell: tuple[int, int]  # of the slow error's grid

    @property
    def noise_variance(self) -> float:
        """At a step of weight 1."""
        return float(np.exp(2 * self.log_noise_sd))

    @property
    def slow_variance(self) -> float:
        """Of what neither the simulator nor the term accounts for."""
        return self.noise_variance * float(np.exp(_SPACING[0] * self.cell[0]))

    @property
    def memory(self) -> float:
        """Of that, in typical steps."""
        return float(np.exp(_SPACING[1] * self.cell[1]))

    def with_hidden_part(self, quantile: float) -> "Sizes":
        """With an amplitude for what can be imitated of each group, at that quantile of its prior."""
        hidden = self.log_amplitudes + HIDDEN_PRIOR[0] + HIDDEN_PRIOR[1] * special.ndtri(quantile)
        return replace(self, log_amplitudes=np.append(self.log_amplitudes, hidden))


class Whitened:
    """Weighted patterns (n, M) and further columns (n, k), under the slow error and the noise."""

    def __init__(
        self, errors: ErrorModel, patterns: np.ndarray, owners: np.ndarray, further: np.ndarray
    ) -> None:
        self.errors, self.owners = errors, owners
        self._columns = np.asfortranarray(np.hstack([patterns, further]))
        self._grams: dict[tuple[int, int], tuple[np.ndarray, float]] = {}

    def gram(self, sizes: Sizes) -> tuple[np.ndarray, float]:
        """``XᵀC⁻¹X`` with each pattern at its amplitude and of a standard normal amount, and ``ln|C|``."""
        if sizes.cell not in self._grams:
            self._grams[sizes.cell] = self.errors.gram(self._columns, _SPACING * sizes.cell)
        gram, log_determinant = self._grams[sizes.cell]
        scales = np.full(len(gram), np.exp(-sizes.log_noise_sd))
        scales[: len(self.owners)] *= np.exp(sizes.log_amplitudes)[self.owners]
        return gram * scales * scales[:, None], log_determinant + 2 * len(
            self._columns
        ) * sizes.log_noise_sd

    def factor(self, sizes: Sizes) -> tuple[np.ndarray | None, float]:
        """The last column is the data, and the others have standard normal amounts.

        Gives the Cholesky factor of their posterior precision, bordered by the data, and the log
        density of the data.
        """
        gram, log_determinant = self.gram(sizes)
        gram.flat[: -1 : len(gram) + 1] += 1
        factor, failed = linalg.lapack.dpotrf(gram.T, lower=1, overwrite_a=1)
        if failed:
            return None, -np.inf
        diagonal = np.diag(factor)
        return factor, -np.log(diagonal[:-1]).sum() - (diagonal[-1] ** 2 + log_determinant) / 2


class SizeChain:
    """Metropolis steps, one size at a time. ``error_sd`` is that of the error beyond the noise."""

    def __init__(
        self,
        groups: tuple[str | None, ...],
        error_sd: float,
        noise: Noise,
        start_sd: float,
        duration: float,
    ) -> None:
        self._log_error, self._noise, self._log_duration = np.log(error_sd), noise, np.log(duration)
        self._means, self._sds = np.array([_PRIORS[each] for each in groups]).reshape(-1, 2).T
        ratio = 2 * (self._log_error + _SLOW_PRIOR[0] - np.log(start_sd))
        cell = np.round(np.array([ratio, _MEMORY_SHARE * self._log_duration]) / _SPACING)
        first = int(np.clip(cell[0], *_RATIOS)), int(cell[1])
        self.sizes = Sizes(self._means + self._log_error - 0.5, float(np.log(start_sd)), first)

    def _log_prior(self, sizes: Sizes) -> float:
        log_memory, noise = _SPACING[1] * sizes.cell[1], self._noise
        if not (
            _RATIOS[0] <= sizes.cell[0] <= _RATIOS[1] and 0 <= log_memory <= self._log_duration + 1
        ):
            return -np.inf
        amplitudes = (sizes.log_amplitudes - self._log_error - self._means) / self._sds
        slow = (np.log(sizes.slow_variance) / 2 - self._log_error - _SLOW_PRIOR[0]) / _SLOW_PRIOR[1]
        memory = (log_memory - _MEMORY_SHARE * self._log_duration) / _MEMORY_SD
        gamma = (
            -2 * noise.shape * sizes.log_noise_sd - noise.rate * noise.sd**2 / sizes.noise_variance
        )
        return gamma - (amplitudes @ amplitudes + slow**2 + memory**2) / 2

    def _moves(self, stride: float, count: int, generator: np.random.Generator) -> list[np.ndarray]:
        strides = np.append(np.full(len(self._means), stride), 2 * stride / np.sqrt(count))
        moves = np.diag(np.append(strides * generator.standard_normal(len(strides)), [0, 0]))[:-1]
        moves[-1, -2:] = generator.integers(-1, 2, 2)
        return list(moves)

    def run(
        self, linear: Whitened, settling: int, draws: int, generator: np.random.Generator
    ) -> list[Sizes]:
        """Go on for ``settling`` sweeps, and then for so many draws."""

        def log_density(sizes: Sizes) -> float:
            prior = self._log_prior(sizes)
            return prior + linear.factor(sizes)[1] if prior > -np.inf else prior

        current, kept = log_density(self.sizes), []
        for sweep in range(settling + _SWEEPS_PER_DRAW * draws):
            for move in self._moves(_STRIDES[sweep % 3], len(linear.errors.weight), generator):
                now = self.sizes
                cell = now.cell[0] + int(move[-2]), now.cell[1] + int(move[-1])
                trial = Sizes(now.log_amplitudes + move[:-3], now.log_noise_sd + move[-3], cell)
                if (value := log_density(trial)) > current + np.log(generator.random()):
                    self.sizes, current = trial, value
            kept.append(self.sizes)
        return kept[settling + _SWEEPS_PER_DRAW - 1 :: _SWEEPS_PER_DRAW]
