"""What stands in for the simulator inside a density: an emulator, or the simulator itself.

Both have the same methods, and shapes padded so that variants share their compiled programs.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._data.transforms import UNCHANGED, Transform
from calibro_jax._emulator.processes import Processes
from calibro_jax._emulator.sensor import Sensor
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._likelihoods.interface import Gaussian
from calibro_jax._runtime.arrays import Array, padded_size
from calibro_jax._runtime.precision import in_float64

# Away from its runs an emulator falls back to their mean, which fits. Other runs have ruled that
# region out, so the density drops by this many nats times the square of `Emulated.extrapolation`. It
# is a soft edge to a prior that is cut off there, so any cost of tens of nats gives the same answer.
EXTRAPOLATION_COST = 50.0
_BLENDED_OVER = 2.0  # of `Emulated.extrapolation`


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Emulated:
    """The series as a basis, and a process for each coefficient."""

    offset: Array  # (N,), with the mean coefficients folded in
    basis: Array  # (N, Q)
    truncation: Array  # (N,)
    processes: Processes
    remainder: Processes  # what float32 drops of each of their numbers
    # (1,): the summed variance of the coefficients, less their nuggets, beyond which z has left the
    # runs near the posterior. (0,) for an emulator that is trusted everywhere.
    trusted_variance: Array
    sensor: Sensor | None = None
    # (Q,): stands for the coefficients' variances at every z, where they are slight beside the noise
    steady_variance: Array | None = None
    # Whether they are slight wherever it is trusted. They are then needed only to tell where that is.
    slight_where_trusted: bool = field(default=False, metadata={"static": True})

    matrix_size = 1  # A prediction factorises nothing.

    @property
    def width(self) -> int:
        """The padded number of parameters."""
        return len(self.processes.centre)

    def coefficients(self, z: Array) -> tuple[Array, Array]:
        """Mean and variance (Q,) of the coefficients, about the offset, at padded z.

        The weights can be 10⁸ times the sum that they cancel to, so float32 never sums them.
        """
        if self.steady_variance is not None:
            return self.processes.means(z), self.steady_variance
        if z.dtype == np.float64:
            return self.processes.moments(z)
        return in_float64(Processes.moments)(self.processes, self.remainder, z)

    def output(self, z: Array) -> Gaussian:
        """The series at padded z, with the emulator's error."""
        (mean, variance), offset = self.coefficients(z), self.offset
        if self.sensor is not None:
            inside = self.basis @ mean
            offset = self.sensor.read(offset + inside, z) - inside
        each = self.basis**2 @ variance + self.truncation
        return Gaussian(offset, self.basis, mean, variance, each, self.slight)

    @property
    def slight(self) -> bool:
        """Whether its error is too small beside the noise to move an evidence."""
        return self.steady_variance is not None or self.slight_where_trusted

    def mean(self, z: Array) -> Array:
        """The series (N,) at padded z (Monari, section 2.1.1, Simulation model, equation 1)."""
        series = self.offset + self.basis @ self.coefficients(z)[0]
        return series if self.sensor is None else self.sensor.read(series, z)

    def variance(self, z: Array) -> Array:
        """The emulator's variance (N,) at each step."""
        return self.basis**2 @ self.coefficients(z)[1] + self.truncation

    def extrapolation(self, variance: Array) -> Array:
        """ln of the factor by which the coefficients' variances (Q,) pass the trusted; else 0."""
        removable = jnp.sum(variance - self.processes.nugget)
        return jnp.log(jnp.maximum(removable / self.trusted_variance, 1)).sum()

    def extrapolation_penalty(self, variance: Array) -> Array:
        """What the log density loses there."""
        return EXTRAPOLATION_COST * self.extrapolation(variance) ** 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Blended:
    """The emulator of the runs near the posterior, and away from those the one of all runs."""

    near: Emulated
    far: Emulated

    @property
    def width(self) -> int:
        """The padded number of parameters."""
        return self.near.width

    def _blend(self, z: Array, near: Array, far: Array) -> Array:
        t = jnp.minimum(self.near.extrapolation(self.near.coefficients(z)[1]) / _BLENDED_OVER, 1)
        return near + t**2 * (3 - 2 * t) * (far - near)

    def mean(self, z: Array) -> Array:
        """The series (N,) at padded z."""
        return self._blend(z, self.near.mean(z), self.far.mean(z))

    def variance(self, z: Array) -> Array:
        """The emulator's variance (N,) at each step."""
        return self._blend(z, self.near.variance(z), self.far.variance(z))

    def output(self, z: Array) -> Gaussian:
        """With the error at each step alone, since the two have different bases."""
        return _without_basis(self.mean(z), self.variance(z))

    def extrapolation_penalty(self, variance: Array) -> float:
        """One of the two holds everywhere."""
        return 0.0


def _without_basis(mean: Array, variance: Array) -> Gaussian:
    none = jnp.zeros(0, mean.dtype)
    return Gaussian(mean, jnp.zeros((len(mean), 0), mean.dtype), none, none, variance, True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Direct:
    """One series of a JAX simulator, with no emulator in between."""

    basis: Array  # (N, 0): nothing about it is uncertain
    replicated: Array | None  # (N,): each step's place among the distinct times, if any repeat
    simulator: Snapshot = field(metadata={"static": True})
    key: str | None = field(metadata={"static": True})  # which of its series, if it has several
    transform: Transform = field(metadata={"static": True})
    sensor: Sensor | None = None
    offsets: int = field(default=0, metadata={"static": True})  # parameters after the simulator's

    matrix_size = None  # There is no knowing what a user's code factorises.
    steady_variance = None

    @classmethod
    def of(
        cls, simulator: Snapshot, key: str | None, steps: int, transform: Transform = UNCHANGED
    ) -> "Direct":
        """For the series ``key``, of this many steps."""
        return cls(np.zeros((steps, 0)), None, simulator, key, transform)

    @property
    def width(self) -> int:
        """The padded number of parameters."""
        return padded_size(self.simulator.count + self.offsets, 8)

    def mean(self, z: Array) -> Array:
        """The series (N,) at padded z."""
        output = self.simulator(z[: self.simulator.count])
        series = jnp.asarray(output if self.key is None else output[self.key], dtype=z.dtype)
        series = series if len(series) == len(self.basis) else series[self.replicated]
        series = self.transform.simulated(series, jnp)
        return series if self.sensor is None else self.sensor.read(series, z)

    def variance(self, z: Array) -> Array:
        """Zero at each step."""
        return jnp.zeros(len(self.basis), z.dtype)

    def output(self, z: Array) -> Gaussian:
        """The series, with no error."""
        return _without_basis(self.mean(z), self.variance(z))

    def extrapolation_penalty(self, variance: Array) -> float:
        """A simulator is right everywhere."""
        return 0.0


Surrogate = Emulated | Direct


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Restored:
    """A surrogate of a series that may be transformed, in the user's units."""

    fitted: Surrogate | Blended
    transform: Transform = field(default=UNCHANGED, metadata={"static": True})

    @property
    def width(self) -> int:
        """The padded number of parameters."""
        return self.fitted.width

    def mean(self, z: Array) -> Array:
        """The series (N,) at padded z."""
        return self.transform.restore(self.fitted.mean(z), jnp)

    def variance(self, z: Array) -> Array:
        """The emulator's variance (N,) at each step, to first order."""
        return self.fitted.variance(z) * self.transform.stretch(self.fitted.mean(z), jnp) ** 2


def pad_parameters(surrogate: Surrogate | Blended | Restored, z: Array) -> Array:
    """Extend parameters (P,) to the surrogate's padded width."""
    return jnp.pad(z, (0, surrogate.width - len(z)))
