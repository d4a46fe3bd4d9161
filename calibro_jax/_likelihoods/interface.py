"""What a likelihood is: the density of readings, given a Gaussian over the simulator's output.

The posterior, the evidence, the gradients, predictions and ArviZ's groups all call these methods.
A likelihood's own parameters, such as a noise level, are a vector ``own`` of unbounded coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import jax
import numpy as np

from calibro_jax._runtime import gaussian
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array

STATIC = {"static": True}
Limits = tuple[float | None, float | None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Readings:
    """One measured series on the scale that is fitted, and what is known of its noise.

    Unless the noise is ``known``, its precision has the prior ``Gamma(shape, rate × noise_sd²)``.
    """

    observed: Array  # (N,), 0 at a gap
    weight: Array  # (N,), noise_sd over the step's own sd; 0 at a gap
    elapsed: Array  # (N,), time since the step before, in typical steps
    noise_sd: Array
    shape: Array
    rate: Array
    # These three follow from the measurements, and are kept so that no program need compile them.
    count: Array  # of measurements
    log_weight: Array  # summed over them
    log_jacobian: Array  # of a transform, which makes each density one of the raw measurements
    known: bool = field(metadata=STATIC)
    limits: Limits = field(metadata=STATIC)  # at which a reading is censored

    @property
    def censored(self) -> np.ndarray:
        """True (N,) at each reading that is at a limit."""
        return np.isin(self.observed, [each for each in self.limits if each is not None]) & (
            self.weight > 0
        )

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """Values as the instrument would read them."""
        return values if self.limits == (None, None) else np.clip(values, *self.limits)

    def step_variance(self, variance: Array) -> Array:
        """(..., N), from that of a step of weight 1. A gap counts as such a step."""
        return variance / np.where(self.weight > 0, self.weight, 1.0) ** 2


#: For a likelihood that holds what it needs of them, so that its program serves series of any length.
NO_READINGS = Readings(
    **dict.fromkeys((each.name for each in fields(Readings) if not each.metadata), np.zeros(0)),
    known=False,
    limits=(None, None),
)


class Gaussian(NamedTuple):
    """The simulator's output is ``offset + basis @ w``, with independent normal coefficients w."""

    offset: Array  # (N,)
    basis: Array  # (N, Q); a simulator that is called directly has no column
    coefficients: Array  # (Q,), their means
    variances: Array  # (Q,)
    step_variance: Array  # (N,), with what lies outside the basis
    slight: bool  # whether the variances are too small beside the noise to move an evidence
    # What factorises the error's small matrix. A program that is vmapped over records gives its own.
    gaussian_terms: Callable[[Array, Array], tuple[Array, Array]] = gaussian.gaussian_terms

    @property
    def mean(self) -> Array:
        """(N,)."""
        return self.offset + self.basis @ self.coefficients

    def factors(self, share: Array = 1.0) -> Array:
        """Columns (N, k) whose standard normal amounts make the error, at a share of its variance."""
        if self.slight:
            return self.basis[:, :0]
        # The floor keeps the root's gradient finite for the padding, whose columns are zero.
        floor = jax.numpy.finfo(self.variances.dtype).tiny
        return self.basis * jax.numpy.sqrt(share * self.variances + floor)[None, :]


class Predictive(NamedTuple):
    """For each of n draws and N steps."""

    sample: np.ndarray  # a new reading
    log_density: np.ndarray  # of the real reading, taken by itself
    expected: np.ndarray  # the mean of a new reading, were it not censored


class Likelihood:
    """The defaults are those of a Gaussian likelihood with no parameters of its own. Each is a pytree."""

    @property
    def own_count(self) -> int:
        """The length of ``own``."""
        return 0

    def log_prob(self, readings: Readings, output: Gaussian, own: Array) -> Array:
        """``ln p(readings | output, own)``, with the emulator's error integrated out."""
        raise NotImplementedError

    def log_prior(self, readings: Readings, own: Array) -> Array:
        """The normalised log density of ``own``."""
        return 0.0

    def sample_prior(
        self, readings: Readings, generator: np.random.Generator, n: int
    ) -> np.ndarray:
        """Draws (n, own_count) from `log_prior`."""
        return np.empty((n, 0))

    def own_values(self, readings: Readings, own: np.ndarray) -> dict[str, np.ndarray]:
        """Its own parameters (n,) by name and in their natural units, from coordinates (n, own_count)."""
        return {}

    def columns(self, output_columns: int) -> int:
        """How many columns of N steps `log_prob` works on, for an output whose error has so many."""
        return 0

    def products(self, steps: int, output_columns: int) -> int:
        """Likewise its multiplications, where they may far outnumber those of the emulator."""
        return 0

    def matrix_size(self, output_columns: int) -> int:
        """Likewise a bound on the size of any matrix that it factorises."""
        return max(1, self.columns(output_columns))

    def error_variance(
        self, readings: Readings, simulated: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """That of each reading about the simulated series (n, N), for draws (n, own_count)."""
        raise NotImplementedError

    def predictive(
        self,
        readings: Readings,
        means: np.ndarray,
        variances: np.ndarray,
        own: np.ndarray,
        generator: np.random.Generator,
    ) -> Predictive:
        """For draws of the output's means and variances (n, N), and of ``own``."""
        sd = np.sqrt(variances + self.error_variance(readings, means, own))
        log_density = -(((readings.observed - means) / sd) ** 2) / 2 - np.log(sd) - LOG_ROOT_TWO_PI
        return Predictive(generator.normal(means, sd), log_density, means)


@dataclass(frozen=True)
class Family:
    """A likelihood that users ask for by name."""

    build: Callable[[Readings], Likelihood]
    errors: str  # completes "The errors are ..."
    takes: tuple[str, ...]  # those of noise_sd, transform and limits that mean something with it
    counts: bool = False  # whether the readings must be whole numbers, none negative
