"""How the runs miss the measurements, in a few coordinates whose unit is the error that matters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibro_jax._data.likelihood_settings import AUTO
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import Noise, noise_prior
from calibro_jax._data.readings import bills_of
from calibro_jax._diagnosis.errors_in_time import ErrorFit, ErrorModel
from calibro_jax._diagnosis.widening import (
    ABSORBS_ERROR,
    POINTS_PER_DIRECTION,
    STRUCTURED,
    widening,
)
from calibro_jax._likelihoods.bills import MEDIANS
from calibro_jax._time.clock import elapsed_steps

_LOUDER = 1.5  # than the noise's sd: chance seldom makes a residual this large
# Steps. In a shorter series, an estimate from differences shows the signal rather than the noise,
# and only a residual far below it is taken for noise.
_LONG, _FAR_QUIETER = 100, 0.25
_LEAST_SHARE = 0.04  # of a bill: the error that is allowed for is seldom less, however good the fit
_LASTING = 4.0  # An error that lasts over the periods weighs as so many times its variance.
_MOST_COORDINATES = 200  # More than any rung emulates; what is left is the same for good runs.


@dataclass(frozen=True)
class ErrorLevel:
    """What the residual of a best fit implies. Variances are those of a step of weight 1."""

    total: float
    widened: float  # what the posterior will take
    slow: ErrorFit | None  # of a residual that is structured
    explained: bool  # whether the residual looks like the measurements' noise


@dataclass(frozen=True, eq=False)
class Misses:
    """One series' weighted ``run - measured``, at the steps that count."""

    values: np.ndarray  # (M, n)
    noise: Noise
    elapsed: np.ndarray  # (n,)
    lasting: bool = True  # whether the likelihood allows for an error that lasts
    allowed: np.ndarray | None = None  # (n,), variances of the model error that few periods hide

    @classmethod
    def of(cls, measured: Measurements, outputs: np.ndarray) -> "Misses":
        """For a record with normal errors, and outputs (M, N) on the fitted scale."""
        noise = noise_prior(measured)
        usable = noise.weight > 0
        elapsed = np.diff(np.cumsum(elapsed_steps(measured._index)[0])[usable], prepend=0)
        values = (noise.weight * (outputs - measured._transformed))[:, usable]
        if (bills := bills_of(measured)) is None:
            return cls(values, noise, elapsed, measured._likelihood_name in (AUTO, "drift"))
        level = noise.weight * bills.levels(measured._transformed, MEDIANS[-1])
        return cls(values, noise, elapsed, True, (_LEAST_SHARE * level[usable]) ** 2)

    @cached_property
    def frame(self) -> np.ndarray:
        """Orthonormal columns (n, k) that span the misses, of the best runs first."""
        best = np.argsort(np.sum(self.values**2, axis=1))
        half = _MOST_COORDINATES // 2
        spread = best[half :: max(1, -(-(len(best) - half) // half))]
        return np.linalg.qr(self.values[np.append(best[:half], spread)].T)[0]

    def _model(self, residual: np.ndarray) -> ErrorModel:
        return ErrorModel(residual, self.noise.weight[self.noise.weight > 0], self.elapsed)

    def level(self, miss: np.ndarray, sensitivity: np.ndarray) -> ErrorLevel:
        """From a best fit's miss (k,), and how a prior sd of each parameter moves it (k, P)."""
        residual, noise = self.frame @ miss, self.noise
        left, singular, _ = np.linalg.svd(self.frame @ sensitivity, full_matrices=False)
        rank = np.clip(np.sum(singular > ABSORBS_ERROR * noise.sd), 1, len(residual) // 2)
        square, free = residual @ residual, len(residual) - rank
        total = (2 * noise.rate * noise.sd**2 + square) / (2 * noise.shape + free)
        loudest = _LOUDER if noise.stated or free > _LONG else _FAR_QUIETER
        quiet = bool(square / free < (loudest * noise.sd) ** 2)
        if self.allowed is not None:
            total = max(square / free, float(np.median(self.allowed)))
            return ErrorLevel(total, _LASTING * max(total, self.allowed.mean()), None, True)
        if (
            len(residual) < POINTS_PER_DIRECTION * rank
            or square < 1e-12 * total
            or not self.lasting
        ):
            return ErrorLevel(total, max(total, square / free), None, quiet)
        ratio, slow = self._model(residual).structure(left[:, :rank])
        widened, weight = widening(left[:, :rank], singular / noise.sd, residual, noise.sd, ratio)
        return ErrorLevel(
            total,
            total + weight * max(widened - total, 0),
            slow if ratio > STRUCTURED else None,
            quiet and ratio <= STRUCTURED,
        )

    def whitener(self, slow: ErrorFit) -> np.ndarray:
        """(k, k): turns coordinates into ones in which this slow error and its noise are white."""
        point = np.array([slow.log_ratio, slow.log_memory])
        values, vectors = np.linalg.eigh(self._model(self.values[0]).gram(self.frame, point)[0])
        white = max(slow.white_variance, self.noise.rate / self.noise.shape * self.noise.sd**2 / 4)
        return vectors * np.sqrt(np.maximum(values, 0) / white)
