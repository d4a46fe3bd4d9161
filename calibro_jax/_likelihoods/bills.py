"""The error of a model against bills: some percent of each simulated value, partly lasting.

One part is new in each period, one fades over some periods, and one comes back each year. The five
coordinates are ``ln`` of their shares, of the memory in periods, and of the floor: the share of the
mean bill below which the error stops shrinking.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._likelihoods import kalman
from calibro_jax._likelihoods.interface import Gaussian, Likelihood, Readings
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array

_NAMES = ("share", "fading_share", "yearly_share", "memory", "floor")
# The prior is log-normal. A model that errs much from one period to the next tends to have larger
# lasting errors too. It was chosen to span the residuals of 86 real homes, and errors of 5 to 30%.
MEDIANS = np.array([0.06, 0.05, 0.03, 4.0, 0.15])
_ROOT = np.diag([1.2, 0.9, 0.9, 0.8, 1.1])
_ROOT[1:3, 0] = 0.9 * 1.2, 0.45 * 1.2
_WHITENER = np.linalg.inv(_ROOT)
# The yearly part has the kernel exp(-2 sin²), of whose variance three harmonics hold 99.8%.
_ORDERS = np.array([0, 1, 1, 2, 2, 3, 3])
_AMPLITUDES = np.sqrt(special.ive(_ORDERS, 1) * np.where(_ORDERS, 2, 1))
_PHASES = np.array([0, 0, 1, 0, 1, 0, 1]) * np.pi / 2


def from_normal(normal: np.ndarray) -> np.ndarray:
    """Draws (n, 5) of the prior, from standard normal ones."""
    return np.log(MEDIANS) + normal @ _ROOT.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Bills(Likelihood):
    """The likelihood of the evidence under ``"auto"``, where the steps are months or longer."""

    zero: Array  # on the fitted scale: the value at which an error in proportion would vanish
    typical: Array  # the mean of the measurements above that
    power: Array  # 1, or 0 where a transform has already evened the errors
    stated: Array  # 1 if the noise level was stated, and so is added; else 0
    per_year: Array  # steps
    doubt: Array  # the share of the emulator's variance that is integrated over

    @property
    def own_count(self) -> int:
        """The length of ``own``."""
        return len(_NAMES)

    def levels(self, simulated: Array, floor: Array) -> Array:
        """What the error is a share of.

        It follows the simulated value. Were it to follow the measured one, a model that is too low
        everywhere would be cheap to explain (Peelle's puzzle).
        """
        relative = (simulated - self.zero) / self.typical
        return self.typical * ((relative**2 + floor**2) / (1 + floor**2)) ** (self.power / 2)

    def harmonics(self, elapsed: Array, xp: Array = jnp) -> Array:
        """Columns (N, 7) whose standard normal amounts make a yearly error of unit variance."""
        angle = 2 * np.pi * xp.cumsum(elapsed) / self.per_year
        return _AMPLITUDES[None] * xp.cos(angle[:, None] * _ORDERS[None] - _PHASES[None])

    def log_prior(self, readings: Readings, own: Array) -> Array:
        """Of the five coordinates."""
        white = _WHITENER @ (own - np.log(MEDIANS))
        return -jnp.sum(white**2 / 2 + np.log(np.diag(_ROOT)) + LOG_ROOT_TWO_PI)

    def sample_prior(
        self, readings: Readings, generator: np.random.Generator, n: int
    ) -> np.ndarray:
        """Draws (n, 5) from `log_prior`."""
        return from_normal(generator.standard_normal((n, self.own_count)))

    def log_prob(self, readings: Readings, output: Gaussian, own: Array) -> Array:
        """In O(N), since as shares of the levels the errors are stationary."""
        r, (new, fading, yearly, memory, floor) = readings, jnp.exp(own)
        seen, level = r.weight > 0, self.levels(output.mean, floor)
        white = new**2 + self.stated * (r.noise_sd / jnp.where(seen, r.weight, 1) / level) ** 2
        terms = kalman.gaussian_terms_of(
            fading**2,
            jnp.exp(-r.elapsed / memory),
            seen / jnp.sqrt(white),
            jnp.hstack(
                [yearly * self.harmonics(r.elapsed), output.factors(self.doubt) / level[:, None]]
            ),
            (r.observed - output.mean) / level,
            output.gaussian_terms,
        )
        terms += jnp.sum(seen * jnp.log(white * level**2))
        return r.log_jacobian - r.count * LOG_ROOT_TWO_PI - terms / 2

    def own_values(self, readings: Readings, own: np.ndarray) -> dict[str, np.ndarray]:
        """The memory is in periods."""
        return dict(zip(_NAMES, np.exp(own).T))

    def model_variance(self, simulated: Array, own: Array, xp: Array = np) -> Array:
        """Of all three parts together (n, N), for draws of the series and of the coordinates."""
        shares = xp.exp(own)
        return (
            xp.sum(shares[:, :3] ** 2, 1, keepdims=True)
            * self.levels(simulated, shares[:, 4:]) ** 2
        )

    def columns(self, output_columns: int) -> int:
        """With the harmonics, and the filter's own."""
        return output_columns + len(_ORDERS) + 4
