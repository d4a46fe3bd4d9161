"""The scales on which noise that grows with the signal is even: a logarithm or a square root."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._errors import InputError
from calibro_jax._runtime.arrays import Array

TRANSFORMS = ("log", "sqrt")
# A simulated value far below every measurement is simply too low. Left as it is, its logarithm
# would be all that an emulator sees. The floor moves a value of the measurements' size by 1e-6.
_FLOOR_SHARE = {"log": 1e-3, "sqrt": 1e-12}
# A zero stands for anything under half the smallest count. The mean slope of the square root over
# that cell is its slope at this share of the count.
_ZERO_SHARE = 1 / 8


@dataclass(frozen=True)
class Transform:
    """From the user's units to the scale that is fitted. The default changes nothing."""

    kind: str | None = None
    smallest: float = 1.0  # of the positive measurements

    @classmethod
    def of(cls, kind: str | None, observed: np.ndarray) -> "Transform":
        """For these measurements, which must be in its domain."""
        if kind is None:
            return cls()
        outside = observed <= 0 if kind == "log" else observed < 0
        if outside.any():
            way_out = (
                'Use "sqrt" for counts with zeros, or' if kind == "log" else "Leave it out, or"
            )
            raise InputError(
                f'transform="{kind}" cannot take {observed[outside][0]:g}, at row '
                f"{outside.argmax() + 1}. {way_out} mark such readings as gaps with NaN."
            )
        return cls(kind, float(np.min(observed[observed > 0], initial=np.inf).clip(max=1e300)))

    def measured(self, values: Array, xp: Array = np) -> Array:
        """Measurements on the fitted scale."""
        if self.kind is None:
            return values
        return xp.log(values) if self.kind == "log" else self.simulated(values, xp)

    def simulated(self, values: Array, xp: Array = np) -> Array:
        """Outputs on the fitted scale. Zeros and negative values get a floor."""
        if self.kind is None:
            return values
        floored = xp.hypot(xp.maximum(values / self.smallest, 0), _FLOOR_SHARE[self.kind])
        floored *= self.smallest
        return xp.log(floored) if self.kind == "log" else xp.sqrt(floored)

    def log_slope(self, observed: Array, xp: Array = np) -> Array:
        """ln of the derivative at each measurement, which makes a density one of raw values."""
        if self.kind is None:
            return 0 * observed
        positive = xp.where(observed == 0, _ZERO_SHARE * self.smallest, observed)
        return -xp.log(positive) if self.kind == "log" else -xp.log(4 * positive) / 2

    def restore(self, values: Array, xp: Array = np) -> Array:
        """From the fitted scale to the user's units."""
        if self.kind is None:
            return values
        return xp.exp(values) if self.kind == "log" else xp.maximum(values, 0) ** 2

    def stretch(self, values: Array, xp: Array = np) -> Array:
        """The derivative of `restore`."""
        if self.kind is None:
            return xp.ones_like(values)
        return xp.exp(values) if self.kind == "log" else 2 * xp.maximum(values, 0)


UNCHANGED = Transform()
