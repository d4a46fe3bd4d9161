"""What stands in for the simulator inside a density: an emulator, or the simulator itself.

Both have the same methods, and shapes padded so that variants share their compiled programs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from calibro_jax._model.hyperparameters import stable_cholesky
from calibro_jax._model.training import Training, centre_and_span, standardise
from calibro_jax._precision import in_float64, rounding_error
from calibro_jax._runtime import Array, on_every_core, pad, padded_components, padded_size

# The variance costs M² per component, so beyond this many runs it is taken from a subset.
_VARIANCE_RUNS = 192
_EXACT = jax.lax.Precision.HIGHEST  # An accelerator's default float32 product has 10 bits.


def _curved_part(products: Array, log_envelope: Array, xp: Array = jnp) -> Array:
    """``exp(log_envelope) (eᵗ - 1 - t)``: the kernel less its constant and linear terms.

    A smooth simulator gives a nearly flat kernel and huge weights that cancel. Taking the first
    two Taylor terms out keeps the variance, a small difference of such sums, positive.
    """
    return xp.exp(log_envelope + products) - xp.exp(log_envelope) * (1 + products)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Processes:
    """One Gaussian process per component, conditioned on the runs."""

    centre: Array  # (P,)
    span: Array  # (P,)
    design: Array  # (M, P); the first m runs serve the variance
    stretch: Array  # (Q, P), 8 × roughness
    decay: Array  # (Q, M), exp(-stretch · design² / 2) is each run's envelope; this is its log
    weights: Array  # (Q, M)
    trend: Array  # (Q, 1 + P)
    whiten: Array  # (Q, m, m)
    cross: Array  # (Q, 1 + P, m)
    trend_root: Array  # (Q, 1 + P, 1 + P)
    amplitude: Array  # (Q,), the user's units squared
    nugget: Array  # (Q,), likewise

    def moments(self, z: Array) -> tuple[Array, Array]:
        """Mean and variance (Q,) of the coefficients, about the offset, at padded z."""
        x = (z - self.centre) / self.span
        stretched = self.stretch * x[None, :]
        square = jnp.sum(stretched * x[None, :], axis=1)
        products = jnp.matmul(stretched, self.design.T)
        curved = _curved_part(products, self.decay - square[:, None] / 2)
        linear = jnp.exp(-square / 2)[:, None] * jnp.concatenate(
            [jnp.ones_like(square)[:, None], jnp.sqrt(self.stretch) * x[None, :]], axis=1
        )
        mean = jnp.sum(curved * self.weights, 1) + jnp.sum(linear * self.trend, 1)

        def apply(matrices: Array, vectors: Array) -> Array:
            return jnp.einsum("qij,qj->qi", matrices, vectors)

        known = apply(self.whiten, curved[:, : self.whiten.shape[1]])
        unknown_trend = apply(self.trend_root, linear - apply(self.cross, known))
        left = jnp.maximum(_curved_part(square, -square) - jnp.sum(known**2, 1), 0)
        return mean, self.amplitude * (left + jnp.sum(unknown_trend**2, 1)) + self.nugget


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Emulated:
    """The series as a basis, and a process for each coefficient."""

    offset: Array  # (N,), with the mean coefficients folded in
    basis: Array  # (N, Q)
    truncation: Array  # (N,)
    processes: Processes
    remainder: Processes  # what float32 drops of each of their numbers

    @property
    def centre(self) -> Array:
        return self.processes.centre

    def coefficients(self, z: Array) -> tuple[Array, Array]:
        """Mean and variance (Q,) of the coefficients, about the offset, at padded z.

        The weights can be 10⁸ times the sum that they cancel to, so float32 never sums them.
        """
        if z.dtype == np.float64:
            return self.processes.moments(z)
        return in_float64(Processes.moments)(self.processes, self.remainder, z)

    def parts(self, z: Array) -> tuple[Array, Array, Array]:
        """The series is ``offset + basis @ w``, with w of this mean and variance."""
        return self.offset, *self.coefficients(z)

    def mean(self, z: Array) -> Array:
        """The series (N,) at padded z."""
        return self.offset + jnp.matmul(self.basis, self.coefficients(z)[0], precision=_EXACT)

    def variance(self, z: Array) -> Array:
        """The emulator's variance (N,) at each step."""
        return self.basis**2 @ self.coefficients(z)[1] + self.truncation


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Direct:
    """A JAX simulator, called as it is."""

    basis: Array  # (N, 0): nothing about it is uncertain
    centre: Array  # (P,), padded; gives the width
    simulate: Callable[[Array], Array] = field(metadata={"static": True})
    count: int = field(metadata={"static": True})
    key: str | None = field(metadata={"static": True})  # which of its series, if it has several

    def mean(self, z: Array) -> Array:
        """The series (N,) at padded z."""
        output = self.simulate(z[: self.count])
        return jnp.asarray(output if self.key is None else output[self.key], dtype=z.dtype)

    def variance(self, z: Array) -> Array:
        """Zero at each step."""
        return jnp.zeros(len(self.basis), z.dtype)

    def parts(self, z: Array) -> tuple[Array, Array, Array]:
        """The series, and no coefficients."""
        return self.mean(z), jnp.zeros(0, z.dtype), jnp.zeros(0, z.dtype)


Surrogate = Emulated | Direct


def pad_parameters(surrogate: Surrogate, z: Array) -> Array:
    """Extend parameters (P,) to the surrogate's padded width."""
    return jnp.pad(z, (0, len(surrogate.centre) - len(z)))


def _spread_first(unit: np.ndarray) -> np.ndarray:
    """An order of the runs whose first `_VARIANCE_RUNS` are a sample that ignores their order."""
    order = np.argsort(np.exp(unit).sum(1), kind="stable")
    return order[np.random.default_rng(0).permutation(len(unit))]


def condition(training: Training) -> Emulated:
    """Condition each component's process on the runs, in float64."""
    centre, span = centre_and_span(training.design)
    order = _spread_first((training.design - centre) / span)
    unit = (training.design[order] - centre) / span
    targets, mean, sd = standardise(training.coefficients[order])
    runs, width = padded_size(len(unit), 8), padded_size(unit.shape[1], 8)
    few, few_padded = min(len(unit), _VARIANCE_RUNS), min(runs, _VARIANCE_RUNS)

    def component(q: int) -> dict[str, np.ndarray]:
        kernel = training.kernels[q]
        scaled = unit * np.sqrt(8 * kernel.roughness)
        decay = -np.sum(scaled**2, axis=1) / 2
        linear = np.exp(decay)[:, None] * np.column_stack([np.ones(len(unit)), scaled])
        weights, variance = kernel.solve(unit, targets[:, q])
        weights = weights * kernel.amplitude * sd[q]
        shrink = 1.0
        if few < len(unit):  # The subset gives the variance its shape, all runs give its level.
            shrink = variance.mean() / kernel.solve(unit[:few], targets[:few, q])[1].mean()
        curved = _curved_part(scaled[:few] @ scaled[:few].T, decay[:few, None] + decay[:few], np)
        factor = stable_cholesky(curved, kernel.diagonal / kernel.amplitude)
        whiten = solve_triangular(factor, np.eye(few), lower=True)
        cross = whiten @ linear[:few]
        upper = np.linalg.qr(np.vstack([cross, np.eye(cross.shape[1])]), mode="r")
        return {
            "stretch": pad(8 * kernel.roughness, width),
            "decay": pad(decay, runs),
            "weights": pad(weights, runs),
            "trend": pad(weights @ linear, 1 + width),
            "whiten": pad(whiten, few_padded, few_padded),
            "cross": pad(cross.T, 1 + width, few_padded),
            "trend_root": pad(np.linalg.inv(upper).T, 1 + width, 1 + width),
            "amplitude": np.array(shrink * kernel.amplitude * sd[q] ** 2),
            "nugget": np.array(kernel.nugget * sd[q] ** 2),
        }

    components = on_every_core(component, range(len(sd)))
    size = padded_components(len(sd))
    stacked = {
        name: pad(np.stack([c[name] for c in components]), size, *first.shape)
        for name, first in components[0].items()
    }
    processes = Processes(
        pad(centre, width), pad(span, width, fill=1.0), pad(unit, runs, width), **stacked
    )
    return Emulated(
        offset=training.offset + training.basis @ mean,
        basis=pad(training.basis, len(training.offset), size),
        truncation=training.truncation,
        processes=processes,
        remainder=rounding_error(processes),
    )
