"""A density to integrate, and how chains of it are laid out over cores and devices."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.arrays import Array, pad
from calibro_jax._runtime.descent import descend
from calibro_jax._runtime.devices import map_in_batches, on_accelerator, vector_width
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import on_every_core
from calibro_jax._sampling.costs import MICROSECONDS, CostClass
from calibro_jax._sampling.logarithms import Logarithms

# (data, x) -> (log prior, log unnormalised target). The prior must be normalised.
Density = Callable[[Any, Array], tuple[Array, Array]]
_SEARCHES_PER_CALL, _FEWEST_CHAINS = 16, 4  # With fewer, a call costs more than its work.
_LONGEST_STEP = 1.0  # of a search, in prior sds


@dataclass(frozen=True, eq=False)
class Target:
    """What the sampler integrates.

    Programs are compiled per ``density`` and per shape of ``data``. Positions are padded with
    zeros from ``dimension`` to ``width``, and the density must ignore the padding.
    """

    density: Density
    data: Any
    sample_prior: Callable[[np.random.Generator, int], np.ndarray]
    dimension: int
    width: int
    bytes_per_chain: float = 1e4
    matrix_size: int | None = None  # of the largest factorisation; unknown in a user's code
    cost: CostClass = MICROSECONDS
    differentiable: bool = True
    cheap: bool = True  # so that many more draws than were asked for cost next to nothing
    small: bool = False  # so that a search's few hundred gradients are not worth optimising
    bounded: np.ndarray | None = None  # (D,), true where the density sees x through the normal CDF
    logarithms: Logarithms | None = None  # of the parameters that are bounded and positive
    # (D,), true where x has a standard normal prior and leaves the likelihood flat below zero
    flat_below_zero: np.ndarray | None = None
    # (n, k): rough draws of the last k coordinates, which the start must go on covering
    anchors: np.ndarray | None = None
    priors: PriorTable | None = None  # of the last coordinates, if it has options or ties
    on_batch: Callable[[], object] = lambda: None  # called as each batch of draws is done

    @functools.cached_property
    def _on_device(self) -> Any:
        return jax.device_put(self.data)

    @property
    def batch(self) -> int:
        """Chains per compiled call on one device."""
        on_cpu = jax.default_backend() == "cpu"
        return self.cost.cpu_batch if on_cpu else self.cost.accelerator_batch

    @property
    def _call_size(self) -> int:
        return self.batch * jax.local_device_count()

    @property
    def _gradient(self) -> Program:
        return Program(_value_and_gradient, self.density, optimised=not self.small)

    @property
    def _vector_width(self) -> int:
        return vector_width(self.bytes_per_chain, self.batch, self.matrix_size)

    def _over_chains(self, chain: Callable[..., Any]) -> Program:
        return Program(batched, chain, self.density, self._vector_width)

    def compile_ahead(self) -> None:
        """Start on the programs that every run needs. Only the shapes of the data matter."""
        positions = np.zeros((self._call_size, self.width))
        self._over_chains(_evaluate).compile_ahead((self.data, None), (positions,))
        self._gradient.compile_ahead(self.data, positions[0])

    @functools.cached_property
    def _gradient_at(self) -> Callable[[np.ndarray], Any]:
        return self._gradient.of_last(self._on_device, np.zeros(self.width))

    def _in_calls(self, program: Program, size: int, shared: Any, *rows: np.ndarray) -> Any:
        """A program's results for each row. The last call is filled up with copies."""
        count, shared = len(rows[0]), (self._on_device, jax.device_put(shared))

        def run(first: int) -> Any:
            taken = np.minimum(np.arange(first, first + size), count - 1)
            done = jax.device_get(program(shared, tuple(row[taken] for row in rows)))
            self.on_batch()
            return done

        parts = on_every_core(run, range(0, count, size))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)

    def over_chains(self, chain: Callable[..., Any], shared: Any, *rows: np.ndarray) -> Any:
        """``chain(density, data, shared, *row)`` for each row, in batches of one fixed shape."""
        # A call's memory grows with the passes of its loops until it returns, so chains go few at a time.
        size = max(self._vector_width, _FEWEST_CHAINS) * jax.local_device_count()
        return self._in_calls(self._over_chains(chain), size, shared, *rows)

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log prior and log target (n,) at positions (n, dimension). NaN counts as zero density."""
        padded = pad(positions, len(positions), self.width)
        values = self._in_calls(self._over_chains(_evaluate), self._call_size, None, padded)
        prior, target = (np.where(np.isnan(value), -np.inf, value) for value in values)
        return prior, target

    def value_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log target and its gradient at one position."""
        if not self.differentiable:
            steps = 1e-6 * (1 + np.abs(position))
            values = self.evaluate(position + np.vstack([0 * steps, np.diag(steps)]))[1]
            with np.errstate(invalid="ignore"):
                return values[0], (values[1:] - values[0]) / steps
        padded = np.zeros(self.width)
        padded[: self.dimension] = position
        both = np.asarray(self._gradient_at(padded))
        return float(both[-1]), both[: self.dimension]

    def _side_by_side(self, function: Callable[..., Any], shared: Any, *rows: np.ndarray) -> Any:
        """Like `over_chains`, for a few rows (n, dimension) whose gradients are taken."""
        width = vector_width(4 * self.bytes_per_chain, _SEARCHES_PER_CALL, self.matrix_size)
        program = Program(on_one_device, function, self.density, width)
        padded = [pad(row, len(row), self.width) for row in rows]
        return self._in_calls(program, _SEARCHES_PER_CALL, shared, *padded)

    def gradients(self, positions: np.ndarray) -> np.ndarray:
        """Of the log target, at a few positions (n, dimension)."""
        if self.differentiable and on_accelerator():
            return self._side_by_side(_gradient, None, positions)[:, : self.dimension]
        return np.array([self.value_and_gradient(position)[1] for position in positions])

    def climb(
        self, starts: np.ndarray, scales: np.ndarray, least: float
    ) -> list[tuple[float, np.ndarray]]:
        """Heights and ends of searches in one program, each in steps of its ``scales``."""
        limits = np.int64(self.cost.search_evaluations), np.float64(least)
        values, ends = self._side_by_side(_climb, limits, starts, scales)
        return list(zip(values, ends[:, : self.dimension]))


def _evaluate(density: Density, data: Any, _: None, position: Array) -> tuple[Array, Array]:
    return density(data, position)


def _value_and_gradient(density: Density, data: Any, position: Array) -> Array:
    """The gradient and then the value, in one array, since each result is a transfer."""
    value, gradient = jax.value_and_grad(lambda x: density(data, x)[1])(position)
    return jnp.append(gradient, value)


def _gradient(density: Density, data: Any, _: None, position: Array) -> Array:
    return _value_and_gradient(density, data, position)[:-1]


def _climb(
    density: Density, data: Any, limits: tuple[Array, Array], start: Array, scales: Array
) -> tuple[Array, Array]:
    def loss(step: Array) -> Array:
        return -density(data, start + scales * step)[1]

    step, value = descend(loss, 0 * start, limits[0], _LONGEST_STEP, limits[1])
    return -value, start + scales * step


def on_one_device(
    chain: Callable[..., Any],
    density: Density,
    width: int,
    shared: tuple[Any, Any],
    rows: tuple[Array, ...],
) -> Any:
    """Chains vmapped ``width`` at a time."""
    return map_in_batches(lambda row: chain(density, *shared, *row), rows, width)


def batched(
    chain: Callable[..., Any],
    density: Density,
    width: int,
    shared: tuple[Any, Any],
    rows: tuple[Array, ...],
) -> Any:
    """Chains sharded over the devices."""
    own = functools.partial(on_one_device, chain, density, width)
    if jax.local_device_count() == 1:
        return own(shared, rows)
    mesh, split = Mesh(np.array(jax.local_devices()), ("chains",)), PartitionSpec("chains")
    return jax.shard_map(
        own,
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(shared, rows)
