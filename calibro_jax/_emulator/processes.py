"""The Gaussian processes of the basis coefficients, conditioned on the runs."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from calibro_jax._emulator.hyperparameters import Hyperparameters
from calibro_jax._emulator.kernels import SMOOTH, correlation, profile
from calibro_jax._emulator.scaling import Combination, centre_and_span, features, standardise
from calibro_jax._runtime.arrays import Array, pad, padded_components, padded_size
from calibro_jax._runtime.gaussian import stable_cholesky
from calibro_jax._runtime.threads import on_every_core

# The variance costs M² per component, so beyond this many runs it is taken from a subset.
_VARIANCE_RUNS = 192
SHARED_VARIANCE_RUNS = 512  # where one kernel serves all components, and so the cost is paid once


def _curved_part(products: Array, log_envelope: Array, xp: Array = jnp) -> Array:
    """``exp(log_envelope) (eᵗ - 1 - t)``: the kernel less its constant and linear terms.

    A smooth simulator gives a nearly flat kernel and huge weights that cancel. Taking the first
    two Taylor terms out keeps the variance, a small difference of such sums, positive.
    """
    return xp.exp(log_envelope + products) - xp.exp(log_envelope) * (1 + products)


def _row_products(correlations: Array, weights: Array) -> Array:
    return (
        weights @ correlations[0] if len(correlations) == 1 else jnp.sum(correlations * weights, 1)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Processes:
    """One Gaussian process per component, conditioned on the runs.

    Where they share one kernel, Q is 1 in all but ``weights``, ``trend``, ``amplitude`` and ``nugget``.
    """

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
    bend: Array  # (P,) as `warp` takes it, or (0,) if no input is warped
    combination: Combination | None
    kernel: str = field(metadata={"static": True})

    def _scaled(self, z: Array) -> Array:
        return (features(z, self.bend, self.combination, jnp) - self.centre) / self.span

    @jax.jit
    def means(self, z: Array) -> Array:
        """The first of `moments`, in a quarter of the time."""
        x = self._scaled(z)
        if self.kernel != SMOOTH:
            return self._rough_moments(x)[0]
        stretched = self.stretch * x[None, :]
        envelope = self.decay - jnp.sum(stretched * x[None, :], axis=1)[:, None] / 2
        return _row_products(jnp.exp(envelope + stretched @ self.design.T), self.weights)

    @jax.jit  # Several of a fit's programs hold it, and share one trace.
    def moments(self, z: Array) -> tuple[Array, Array]:
        """w' and σ'² (Q,) at padded z, before any measurement noise.

        Monari, section 2.1.2, Observation model: equation 2 conditioned on the runs.
        """
        x = self._scaled(z)
        if self.kernel != SMOOTH:
            return self._rough_moments(x)
        stretched = self.stretch * x[None, :]
        square = jnp.sum(stretched * x[None, :], axis=1)
        products = stretched @ self.design.T
        curved = _curved_part(products, self.decay - square[:, None] / 2)
        linear = jnp.exp(-square / 2)[:, None] * jnp.concatenate(
            [jnp.ones_like(square)[:, None], jnp.sqrt(self.stretch) * x[None, :]], axis=1
        )
        mean = _row_products(curved, self.weights) + jnp.sum(linear * self.trend, 1)

        def apply(matrices: Array, vectors: Array) -> Array:
            return jnp.einsum("qij,qj->qi", matrices, vectors)

        known = apply(self.whiten, curved[:, : self.whiten.shape[1]])
        unknown_trend = apply(self.trend_root, linear - apply(self.cross, known))
        left = jnp.maximum(_curved_part(square, -square) - jnp.sum(known**2, 1), 0)
        return mean, self.amplitude * (left + jnp.sum(unknown_trend**2, 1)) + self.nugget

    def _rough_moments(self, x: Array) -> tuple[Array, Array]:
        """A rough kernel is well conditioned, and has no Taylor terms to take out."""
        squares = self.stretch @ ((x[None, :] - self.design) ** 2).T / 2
        cross = profile(squares, self.kernel)[0]
        known = jnp.einsum("qij,qj->qi", self.whiten, cross[:, : self.whiten.shape[1]])
        left = jnp.maximum(1 - jnp.sum(known**2, 1), 0)
        return _row_products(cross, self.weights), self.amplitude * left + self.nugget


def _shuffled_order(unit: np.ndarray) -> np.ndarray:
    """An order of the runs whose first `_VARIANCE_RUNS` are a sample that ignores their order."""
    order = np.argsort(np.exp(unit).sum(1), kind="stable")
    return order[np.random.default_rng(0).permutation(len(unit))]


def _share_one_kernel(kernels: tuple[Hyperparameters, ...]) -> bool:
    """Whether they differ in their amplitude alone. Those that were fitted apart have a floor."""
    first = kernels[0]
    return all(
        each.floor == 0
        and np.array_equal(each.roughness, first.roughness)
        and np.isclose(each.nugget / each.amplitude, first.nugget / first.amplitude, atol=0)
        for each in kernels
    )


def condition(
    design: np.ndarray,
    coefficients: np.ndarray,
    kernels: tuple[Hyperparameters, ...],
    bend: np.ndarray | None = None,
    combination: Combination | None = None,
) -> tuple[Processes, np.ndarray]:
    """The processes of coefficients (M, Q) over a design (M, P), and the means (Q,) taken out."""
    design = features(design, bend, combination)
    centre, span = centre_and_span(design)
    order = _shuffled_order((design - centre) / span)
    unit = (design[order] - centre) / span
    targets, mean, sd = standardise(coefficients[order])
    shared = _share_one_kernel(kernels)
    most, step = (SHARED_VARIANCE_RUNS, 32) if shared else (_VARIANCE_RUNS, 8)
    runs, width = padded_size(len(unit), step), padded_size(unit.shape[1], 8)
    few, few_padded = min(len(unit), most), min(runs, most)

    def group(members: list[int]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """What belongs to the kernel of these components, and what to each of them."""
        kernel = kernels[members[0]]
        scaled = unit * np.sqrt(8 * kernel.roughness)
        decay = -np.sum(scaled**2, axis=1) / 2
        linear = np.exp(decay)[:, None] * np.column_stack([np.ones(len(unit)), scaled])
        weights, variance = kernel.solve(unit, targets[:, members])
        weights = (weights * kernel.amplitude * sd[members]).T
        shrink = 1.0
        if few < len(unit):  # The subset gives the variance its shape, all runs give its level.
            shrink = variance.mean() / kernel.solve(unit[:few], targets[:few, 0])[1].mean()
        if kernel.kernel == SMOOTH:
            curved = _curved_part(
                scaled[:few] @ scaled[:few].T, decay[:few, None] + decay[:few], np
            )
        else:
            curved = correlation(unit[:few], unit[:few], kernel.roughness, np, kernel.kernel)
        factor = stable_cholesky(curved, kernel.diagonal / kernel.amplitude)
        whiten = solve_triangular(factor, np.eye(few), lower=True)
        cross = whiten @ linear[:few]
        upper = np.linalg.qr(np.vstack([cross, np.eye(cross.shape[1])]), mode="r")
        return {
            "stretch": pad(8 * kernel.roughness, width),
            "decay": pad(decay, runs),
            "whiten": pad(whiten, few_padded, few_padded),
            "cross": pad(cross.T, 1 + width, few_padded),
            "trend_root": pad(np.linalg.inv(upper).T, 1 + width, 1 + width),
        }, {
            "weights": pad(weights, len(members), runs),
            "trend": pad(weights @ linear, len(members), 1 + width),
            "amplitude": np.array([shrink * kernels[q].amplitude * sd[q] ** 2 for q in members]),
            "nugget": np.array([kernels[q].nugget * sd[q] ** 2 for q in members]),
        }

    every, size = list(range(len(sd))), padded_components(len(sd))
    common, own = zip(*on_every_core(group, [every] if shared else [[q] for q in every]))
    stacked = {
        name: pad(np.stack([c[name] for c in common]), 1 if shared else size, *first.shape)
        for name, first in common[0].items()
    } | {
        name: pad(np.concatenate([c[name] for c in own]), size, *first.shape[1:])
        for name, first in own[0].items()
    }
    processes = Processes(
        pad(centre, width),
        pad(span, width, fill=1.0),
        pad(unit, runs, width),
        **stacked,
        bend=np.zeros(0) if bend is None else pad(bend, width),
        combination=combination and combination.spread_over(np.arange(width) < unit.shape[1]),
        kernel=kernels[0].kernel,
    )
    return processes, mean
