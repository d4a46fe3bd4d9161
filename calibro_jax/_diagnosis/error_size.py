"""How the size of a model's error goes with the simulated value."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.readings import bills_of
from calibro_jax._diagnosis.bills import LEAST_LEVEL

_POWERS = np.linspace(0, 1.25, 26)  # of an amount: a share of it has 1, and counts have a half
_SLOPES = np.linspace(-1, 1, 41)  # of ln sd, by one sd of a level
_BLOCKS = 12  # of the record, whose scatter tells how sure the slope is
_BILLS_FLOOR = 0.3  # of the mean bill: twice the usual, so that no small bill counts for too much
_SURE = 2.0  # standard errors: a smaller slope is taken for chance


@dataclass(frozen=True)
class ErrorSize:
    """The error's sd over its RMS on the fitted record. The default is the same at any value."""

    slope: float = 0.0
    scale: float = 1.0
    floor: float = 0.0  # Where this is positive, the sd is a power of an amount above it.
    low: float = -np.inf  # Otherwise it is an exponential of a level, held beyond these.
    high: float = np.inf
    spread: float = 1.0

    def _position(self, values: np.ndarray) -> np.ndarray:
        if self.floor:
            return np.log(np.hypot(np.maximum(values, 0) / self.floor, 1))
        return (np.clip(values, self.low, self.high) - self.low) / self.spread

    def at(self, values: np.ndarray) -> np.ndarray:
        """For simulated values on the fitted scale."""
        if not self.slope:
            return np.ones_like(values)
        return self.scale * np.exp(self.slope * self._position(values))

    @classmethod
    def of(cls, values: np.ndarray, residual: np.ndarray, amount: bool) -> "ErrorSize":
        """By the normal likelihood of a residual (n,). An ``amount`` has a true zero."""
        if len(values) < 2 * _BLOCKS or not np.ptp(values) or not residual.any():
            return cls()
        low, high = np.quantile(values, [0.02, 0.98])
        amount = amount and values.std() > LEAST_LEVEL * values.mean() > 0
        form = cls(0, 1, amount * LEAST_LEVEL * values.mean(), low, high, values.std())
        x, slopes = form._position(values), _POWERS if amount else _SLOPES
        centred = x - x.mean()
        squares = residual**2 * np.exp(-2 * slopes[:, None] * centred)
        best = int(squares.mean(1).argmin())
        scores = centred * (squares[best] / squares[best].mean() - 1)
        by_block = np.array([each.sum() for each in np.array_split(scores, _BLOCKS)])
        variance = max(by_block @ by_block, scores @ scores) / (2 * centred @ centred + 1e-300) ** 2
        slope = slopes[best] * max(0.0, 1 - _SURE**2 * variance / (slopes[best] ** 2 + 1e-300))
        scale = np.mean(np.exp(2 * slope * x)) ** -0.5
        return cls(float(slope), float(scale), form.floor, low, high, form.spread)


def error_size(measured: Measurements, residual: np.ndarray) -> ErrorSize:
    """Of a fitted series. A likelihood that the user names has its own sizes."""
    weight = noise_prior(measured).weight
    if measured._is_named or measured._as_published:
        return ErrorSize()
    values, amount = measured._transformed - residual, measured._is_amount
    return ErrorSize.of(
        values[weight > 0], (weight * residual)[weight > 0], amount and not measured.transform
    )


def even_weights(measured: Measurements, residual: np.ndarray) -> np.ndarray:
    """Weights (N,) under which the errors of a fitted series are of one size. They are 0 at a gap."""
    values, bills = np.nan_to_num(measured._transformed - residual), bills_of(measured)
    if bills is None:
        return noise_prior(measured).weight / error_size(measured, residual).at(values)
    return noise_prior(measured).weight * bills.typical / bills.levels(values, _BILLS_FLOOR)
