"""The parts of a fit that go into other people's JAX programs.

Leaves are NumPy float64 arrays, so each call computes in its caller's precision.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import pandas as pd

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._model.calibration import Observation, paper_log_likelihood, robust_log_likelihood
from calibro_jax._model.priors import PriorTable
from calibro_jax._model.surrogate import Surrogate, pad_parameters
from calibro_jax._precision import borrowing, fresh
from calibro_jax._runtime import Array

if TYPE_CHECKING:
    from calibro_jax._analysis.sensitivity import Sobol

_STATIC = {"static": True}


def as_parameters(z: Any, names: tuple[str, ...]) -> Array:
    """A vector (P,) from an array, or from anything indexed by the parameters' names."""
    if isinstance(z, Mapping) or isinstance(z, pd.Series) and z.index.dtype.kind not in "iu":
        for name in names:
            if name not in z:
                raise InputError(f"No value is given for {name!r}. {did_you_mean(name, z.keys())}")
        z = [z[name] for name in names]
    z = jnp.asarray(z.to_numpy() if isinstance(z, pd.Series) else z, dtype=float)
    if z.shape != (len(names),):
        raise InputError(
            f"Expected one value for each of {list(names)}, but the shape is {z.shape}. "
            "Use jax.vmap for a batch."
        )
    return z


def per_series(keys: tuple[str, ...] | None, values: Any) -> Any:
    """A dict of the values if the series came as a dict, and otherwise the only one."""
    return next(iter(values)) if keys is None else dict(zip(keys, values))


@jax.jit
def _mean(surrogate: Surrogate, z: Array) -> Array:
    return surrogate.mean(pad_parameters(surrogate, z))


@jax.jit
def _variance(surrogate: Surrogate, z: Array) -> Array:
    return surrogate.variance(pad_parameters(surrogate, z))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """A fast stand-in for the simulator, in the user's units. It is a pytree.

    Attributes:
        parameter_names: The order in which it takes the parameters.
    """

    _surrogates: tuple[Surrogate, ...]
    _priors: PriorTable
    _loo_rmse: tuple[Array, ...]
    parameter_names: tuple[str, ...] = field(metadata=_STATIC)
    _keys: tuple[str, ...] | None = field(metadata=_STATIC)
    _components: tuple[int, ...] = field(metadata=_STATIC)

    def __call__(self, z: Any) -> Any:
        """The predicted series (N,) at parameters (P,), or a dict of series."""
        z = as_parameters(z, self.parameter_names)
        return per_series(self._keys, (_mean(fresh(each), z) for each in self._surrogates))

    def variance(self, z: Any) -> Any:
        """The variance (N,) of the emulator's own error at each step."""
        z = as_parameters(z, self.parameter_names)
        return per_series(self._keys, (_variance(fresh(each), z) for each in self._surrogates))

    @property
    def loo_rmse(self) -> Any:
        """The leave-one-out error per step, in the user's units. It is 0 for a JAX simulator."""
        return per_series(self._keys, map(float, self._loo_rmse))

    @property
    def components(self) -> Any:
        """Q, the size of the basis."""
        return per_series(self._keys, self._components)

    def sobol(self, *, seed: int = 0) -> "Sobol | dict[str, Sobol]":
        """First-order and total Sobol indices over the priors."""
        from calibro_jax._analysis.sensitivity import sobol_indices

        names = self.parameter_names
        with borrowing(getattr(self._surrogates[0], "simulate", None), len(names)):
            found = [sobol_indices(s, self._priors, names, seed) for s in self._surrogates]
        return per_series(self._keys, found)

    def __repr__(self) -> str:
        return f"Emulator({list(self.parameter_names)}, components={self.components})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """The log likelihood as a pure function of fixed shape. It is a pytree."""

    _observations: tuple[Observation, ...]
    _names: tuple[str, ...] = field(metadata=_STATIC)
    _keys: tuple[str, ...] | None = field(metadata=_STATIC)
    _paper: bool = field(metadata=_STATIC)

    def __call__(self, z: Any, observed: Any = None, noise_sd: Any = None) -> Array:
        """``ln p(observed | z)``, differentiable in all three arguments.

        ``observed`` (N,) and the scalar ``noise_sd`` default to the fit's; with several series
        they are dicts. The gaps, and any widening for model error, stay those of the fit.
        """
        return _log_likelihood(
            fresh(self._given(observed, noise_sd)), as_parameters(z, self._names)
        )

    def _given(self, observed: Any, noise_sd: Any) -> "Likelihood":
        observations = list(self._observations)
        for name, given in (("observed", observed), ("noise_sd", noise_sd)):
            if given is None:
                continue
            if self._keys is not None and not (
                isinstance(given, Mapping) and set(given) <= set(self._keys)
            ):
                raise InputError(f"{name} must be a dict with keys among {list(self._keys)}.")
            for index, o in enumerate(observations):
                value = given if self._keys is None else given.get(self._keys[index])
                if value is None:
                    continue
                value = jnp.asarray(getattr(value, "values", value), dtype=float)
                if value.shape != jnp.shape(getattr(o, name)):
                    wanted = jnp.shape(getattr(o, name))
                    raise InputError(f"{name} must have shape {wanted}, not {value.shape}.")
                if name == "observed":
                    value = jnp.where(o.weight > 0, value, 0.0)
                changed: dict[str, Any] = {name: value}
                observations[index] = replace(o, **changed)
        return replace(self, _observations=tuple(observations))


@jax.jit
def _log_likelihood(likelihood: Likelihood, z: Array) -> Array:
    density = paper_log_likelihood if likelihood._paper else robust_log_likelihood
    return sum(density(o, pad_parameters(o.surrogate, z)) for o in likelihood._observations)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LogDensity:
    """The unnormalised log posterior of the parameters, in the user's units. It is a pytree."""

    _likelihood: Likelihood
    _priors: PriorTable

    def __call__(self, z: Any) -> Array:
        return _log_density(fresh(self), as_parameters(z, self._likelihood._names))


@jax.jit
def _log_density(density: LogDensity, z: Array) -> Array:
    return density._priors.log_density(z).sum() + _log_likelihood(density._likelihood, z)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Mode:
    """The posterior's mode as a differentiable function of the data. It is a pytree."""

    _density: LogDensity
    _start: Array  # (P,)
    _support: Array  # (2, P)
    _spread: Array  # (P,)

    def __call__(self, observed: Any = None, noise_sd: Any = None) -> Array:
        """The mode (P,), found from the fit's own. A parameter on a bound has no gradient."""
        likelihood = self._density._likelihood._given(observed, noise_sd)
        return _mode(fresh(replace(self, _density=replace(self._density, _likelihood=likelihood))))


@jax.jit
def _mode(mode: Mode) -> Array:
    fixed = jax.lax.stop_gradient(mode)
    spread = fixed._spread
    # Just inside the bounds the prior has its ordinary gradient.
    inset = jnp.finfo(spread.dtype).eps ** 0.5 * spread
    low, high = fixed._support[0] + inset, fixed._support[1] - inset
    slope = jax.grad(_log_density, argnums=1)

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, _, _, count = state
        gradient, pushforward = jax.linearize(lambda z: spread * slope(fixed._density, z), z)
        free = ~((z <= low) & (gradient < 0) | (z >= high) & (gradient > 0))
        both = free[:, None] & free[None, :]
        hessian = jnp.where(both, -jax.vmap(pushforward)(jnp.diag(spread)), jnp.eye(len(z)))
        values, vectors = jnp.linalg.eigh(hessian)
        inverse = both * ((vectors / jnp.maximum(jnp.abs(values), 1e-4)[None, :]) @ vectors.T)
        step = spread * (inverse @ gradient)
        lengths = jnp.append(0.4 ** jnp.arange(15), 0.0)[:, None]
        trials = jnp.clip(z[None] + lengths * step[None], low[None], high[None])
        scores = jax.vmap(lambda trial: _log_density(fixed._density, trial))(trials)
        # Close to the mode, gains drown in rounding and the full step is the right one.
        close = (gradient @ inverse @ gradient < 1e-4) & (jnp.abs(step / spread).max() < 0.02)
        best = trials[jnp.where(close, 0, jnp.nanargmax(scores))]
        return best, inverse, jnp.abs((best - z) / spread).max(), count + 1

    start = jnp.clip(fixed._start, low, high), jnp.eye(len(spread)), jnp.inf, 0
    z, inverse, _, _ = jax.lax.while_loop(lambda s: (s[2] > 1e-9) & (s[3] < 60), newton, start)
    # The implicit function theorem: a Newton step of no length, whose derivative is the mode's.
    gradient = spread * slope(mode._density, z)
    return z + spread * (inverse @ (gradient - jax.lax.stop_gradient(gradient)))
