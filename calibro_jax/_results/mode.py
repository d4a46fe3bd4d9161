"""The posterior's mode, as a differentiable function of the data."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._emulator.surrogate import Emulated, pad_parameters
from calibro_jax._errors import InputError, Notice, warn
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.targets import target_of
from calibro_jax._likelihoods.interface import Readings
from calibro_jax._priors.prior_parts import Fractions, Options, Walls
from calibro_jax._results.densities import LogDensity, log_posterior
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.devices import vector_width
from calibro_jax._runtime.precision import new_views, with_exact_products
from calibro_jax._runtime.threads import fitting
from calibro_jax._runtime.transformable import in_batches

_LEAST_CURVATURE = 1e-4  # per prior variance: bounds a step along a direction that is flat
_STEP_LENGTHS = 0.4 ** np.arange(15)  # tried at once, down to a millionth of the Newton step
# Within this Newton decrement, and this step in prior sds, gains drown in rounding.
_CLOSE_DECREMENT, _CLOSE_STEP = 1e-4, 0.02
_MORE_DOUBT = 10.0  # times the emulator's variance, or the squared miss, at the fit's own mode
_BYTES_PER_SEARCH = 1e6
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

        It is NaN where the emulator does not know the region, as for a record far from the one that ``max_runs``
        aimed at. The arguments and errors are those of `Likelihood`.
        """
        likelihood = self._density._likelihood._given(observed, noise_sd)
        found = _mode(
            new_views(replace(self, _density=replace(self._density, _likelihood=likelihood))),
            new_views([term.readings for term in self._density._likelihood._terms]),
        )
        if not isinstance(found, jax.core.Tracer) and np.isnan(found).all():
            message = (
                "This record's mode lies where the fit's emulator has too few runs, so it is given as NaN. Calibrate "
                "the record itself, or use cj.calibrator with runs over all the priors."
            )
            warn([Notice("emulator_coarse", message)])
        return found


def _is_known(mode: Mode, z: Array, fitted: list[Readings]) -> Array:
    """Whether the emulator is trusted at z, and errs there by little or by no more than at the fit's own mode.

    Far from a record, the bumps of an emulator's variance can hold a search. So where the runs were aimed at the
    ``fitted`` readings, z must also fit its record nearly as well as the fit does those.
    """
    known = jnp.bool_(True)
    for term, own in zip(mode._density._likelihood._terms, fitted):
        surrogate, readings = term.surrogate, term.readings
        points = [pad_parameters(surrogate, each) for each in (z, mode._start)]
        here, there = map(surrogate.output, points)
        errors = [each.step_variance @ readings.weight**2 for each in (here, there)]
        known &= surrogate.extrapolation_penalty(here.variances) <= 0
        known &= errors[0] <= jnp.maximum(_MORE_DOUBT * errors[1], readings.noise_sd**2)
        if isinstance(surrogate, Emulated) and surrogate.trusted_variance.size:
            misses = [
                jnp.mean((each.weight * (each.observed - surrogate.mean(point))) ** 2)
                for each, point in zip((readings, own), points)
            ]
            known &= misses[0] <= _MORE_DOUBT * jnp.maximum(misses[1], readings.noise_sd**2)
    return known


def _search(fixed: Mode) -> tuple[Array, Array]:
    """The mode, and the inverse of the curvature there in prior sds."""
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
    return z, inverse


@jax.jit
@with_exact_products
def _mode(mode: Mode, fitted: list[Readings]) -> Array:
    fixed, spread = jax.lax.stop_gradient((mode, mode._spread))
    # A wide batch of eigendecompositions can deadlock a CPU, and each search runs for as long as its batch's longest.
    z, inverse = in_batches(_search, vector_width(_BYTES_PER_SEARCH, 1024, None))(fixed)
    # The implicit function theorem: a Newton step of no length, whose derivative is the mode's.
    gradient = spread * jax.grad(log_posterior, argnums=1)(mode._density, z)
    found = z + spread * (inverse @ (gradient - jax.lax.stop_gradient(gradient)))
    return found + jnp.where(_is_known(fixed, z, fitted), 0, jnp.nan)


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
