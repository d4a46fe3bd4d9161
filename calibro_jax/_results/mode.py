"""The posterior's mode, as a differentiable function of the data."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._errors import InputError
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.targets import target_of
from calibro_jax._priors.prior_parts import Fractions, Options, Walls
from calibro_jax._results.densities import LogDensity, log_posterior
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.precision import new_views, with_exact_products
from calibro_jax._runtime.threads import fitting

_LEAST_CURVATURE = 1e-4  # per prior variance: bounds a step along a direction that is flat
_STEP_LENGTHS = 0.4 ** np.arange(15)  # tried at once, down to a millionth of the Newton step
# Within this Newton decrement, and this step in prior sds, gains drown in rounding.
_CLOSE_DECREMENT, _CLOSE_STEP = 1e-4, 0.02
_TOLERANCE, _MOST_STEPS = 1e-9, 60  # in prior sds: tight enough for finite differences


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Mode:
    """The posterior's mode as a function of the data, differentiated implicitly. It is a pytree.

    Example:
        >>> influence = jax.jacobian(fit.mode)(measured.observed)  # (P, N)
    """

    _density: LogDensity
    _start: Array  # (P,)
    _support: Array  # (2, P)
    _spread: Array  # (P,)

    def __call__(self, observed: Any = None, noise_sd: Any = None) -> jax.Array:
        """The mode (P,), found from the fit's own. A parameter on a bound has no gradient.

        The arguments and errors are those of `Likelihood`.
        """
        likelihood = self._density._likelihood._given(observed, noise_sd)
        return _mode(
            new_views(replace(self, _density=replace(self._density, _likelihood=likelihood)))
        )


@jax.jit
@with_exact_products
def _mode(mode: Mode) -> Array:
    fixed = jax.lax.stop_gradient(mode)
    spread = fixed._spread
    # Just inside the bounds the prior has its ordinary gradient.
    inset = jnp.finfo(spread.dtype).eps ** 0.5 * spread
    low, high = fixed._support[0] + inset, fixed._support[1] - inset
    slope = jax.grad(log_posterior, argnums=1)

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, _, _, count = state
        gradient, pushforward = jax.linearize(lambda z: spread * slope(fixed._density, z), z)
        free = ~((z <= low) & (gradient < 0) | (z >= high) & (gradient > 0))
        both = free[:, None] & free[None, :]
        hessian = jnp.where(both, -jax.vmap(pushforward)(jnp.diag(spread)), jnp.eye(len(z)))
        values, vectors = jnp.linalg.eigh(hessian)
        inverse = both * (
            (vectors / jnp.maximum(jnp.abs(values), _LEAST_CURVATURE)[None, :]) @ vectors.T
        )
        step = spread * (inverse @ gradient)
        lengths = jnp.array([*_STEP_LENGTHS.tolist(), 0.0])[:, None]
        trials = jnp.clip(z[None] + lengths * step[None], low[None], high[None])
        scores = jax.vmap(lambda trial: log_posterior(fixed._density, trial))(trials)
        close = (gradient @ inverse @ gradient < _CLOSE_DECREMENT) & (
            jnp.abs(step / spread).max() < _CLOSE_STEP
        )
        best = trials[jnp.where(close, 0, jnp.nanargmax(scores))]
        return best, inverse, jnp.abs((best - z) / spread).max(), count + 1

    start = jnp.clip(fixed._start, low, high), jnp.eye(len(spread)), jnp.inf, 0
    z, inverse, _, _ = jax.lax.while_loop(
        lambda s: (s[2] > _TOLERANCE) & (s[3] < _MOST_STEPS), newton, start
    )
    # The implicit function theorem: a Newton step of no length, whose derivative is the mode's.
    gradient = spread * slope(mode._density, z)
    return z + spread * (inverse @ (gradient - jax.lax.stop_gradient(gradient)))


def mode_of(model: FittedModel, density: LogDensity) -> Mode:
    """The mode of a model's density, which is searched for from the best of some draws."""
    if model.priors.table.within(Fractions, Options, Walls).any():
        raise InputError(
            "A mode that follows the data smoothly needs priors with no options, fractions or "
            "constraints. Use the best estimate in `expected_rmse`."
        )
    priors, positions = model.priors, model.posterior.resampled(256, np.random.default_rng(0))
    own = [model.sample_own(series, len(positions)) for series in model.series]
    target = target_of(priors.table, map(model.term, model.series))
    with fitting():  # The sampler's program is compiled already, where the density's is not.
        log_prior, log_target = target.evaluate(np.hstack([*own, positions]))
    draws = priors.table.to_parameters(positions, np)
    values = log_target - log_prior + priors.table.log_density(draws, np).sum(1)
    return Mode(density, draws[np.nanargmax(values)], priors.support, priors.spread)
