"""The densities of a fit, as pytrees for other people's JAX programs.

Leaves are NumPy float64 arrays, so each call takes and gives its caller's precision.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy import special, stats

from calibro_jax._data.transforms import Transform
from calibro_jax._emulator.surrogate import pad_parameters
from calibro_jax._errors import InputError
from calibro_jax._inference import discrepancy
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._likelihoods.interface import Readings
from calibro_jax._model.discrepancy import DiscrepancyDensity
from calibro_jax._model.observation import Term
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._results.naming import as_parameters
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.precision import new_views, with_exact_products
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.weights import moments

_STATIC = {"static": True}
# A likelihood's own parameters are integrated out by importance sampling, from fixed quasi-random
# points. These are of a Student-t that is broader than their posterior, so that it serves other z too.
_NODES, _DEGREES, _BROADENING = 128, 5, 1.4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """The log likelihood of a fit, as a pure function of fixed shape. It is a pytree.

    Example:
        >>> by_measurement = jax.grad(fit.log_likelihood, argnums=1)(z, measured.observed)
    """

    _terms: tuple[Term, ...]
    _nodes: tuple[
        tuple[Array, Array] | None, ...
    ]  # each term's own coordinates, and their log weights
    _names: tuple[str, ...] = field(metadata=_STATIC)
    _keys: tuple[str, ...] | None = field(metadata=_STATIC)
    _transforms: tuple[Transform, ...] = field(metadata=_STATIC)

    def __call__(self, z: Any, observed: Any = None, noise_sd: Any = None) -> jax.Array:
        """``ln p(observed | z)``, differentiable in all three arguments.

        The gaps, and any widening for model error, stay those of the fit. The likelihood's own
        parameters are integrated out, over the region where the fit found them.

        Args:
            z: The parameters, (P,) or by name.
            observed: (N,), or a dict by series. The default is the fit's.
            noise_sd: A scalar on the scale of any transform, or a dict by series. The default is the fit's.

        Returns:
            A scalar.

        Raises:
            InputError: A shape or a name is wrong.
        """
        return _log_likelihood(
            new_views(self._given(observed, noise_sd)), as_parameters(z, self._names)
        )

    def _given(self, observed: Any, noise_sd: Any) -> "Likelihood":
        readings = [term.readings for term in self._terms]
        for name, given in (("observed", observed), ("noise_sd", noise_sd)):
            if given is None:
                continue
            if self._keys is not None and not (
                isinstance(given, Mapping) and set(given) <= set(self._keys)
            ):
                raise InputError(f"{name} must be a dict with keys among {list(self._keys)}.")
            for index, o in enumerate(readings):
                value = given if self._keys is None else given.get(self._keys[index])
                if value is None:
                    continue
                value = jnp.asarray(getattr(value, "values", value), dtype=float)
                if value.shape != jnp.shape(getattr(o, name)):
                    wanted = jnp.shape(getattr(o, name))
                    raise InputError(f"{name} must have shape {wanted}, not {value.shape}.")
                changed: dict[str, Any] = {name: value}
                if name == "observed":
                    changed = _as_fitted(o, value, self._transforms[index])
                readings[index] = replace(o, **changed)
        return replace(
            self, _terms=tuple(replace(t, readings=r) for t, r in zip(self._terms, readings))
        )


def _as_fitted(readings: Readings, observed: Array, transform: Transform) -> dict[str, Array]:
    """What changes in the readings with other measurements, given in the user's units."""
    seen = readings.weight > 0
    known = jnp.where(seen, observed, 1.0)
    changed = {"observed": jnp.where(seen, transform.measured(known, jnp), 0.0)}
    if transform.kind is not None:
        for side, limit in zip((-1, 1), readings.limits):
            seen &= limit is None or side * (changed["observed"] - limit) < 0
        changed["log_jacobian"] = jnp.sum(jnp.where(seen, transform.log_slope(known, jnp), 0.0))
    return changed


def _marginal(term: Term, nodes: tuple[Array, Array] | None, z: Array) -> Array:
    z = pad_parameters(term.surrogate, z)
    if nodes is None:
        return term.log_prob(z, z[:0], True)
    joint = jax.vmap(
        lambda own: term.log_prob(z, own, True) + term.likelihood.log_prior(term.readings, own)
    )
    return logsumexp(joint(nodes[0]) + nodes[1])


@jax.jit
@with_exact_products
def _log_likelihood(likelihood: Likelihood, z: Array) -> Array:
    return sum(_marginal(*each, z) for each in zip(likelihood._terms, likelihood._nodes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LogDensity:
    """The unnormalised log posterior of the parameters, in the user's units. It is a pytree.

    Example:
        >>> gradient = jax.grad(fit.log_density)(z)
    """

    _likelihood: Likelihood
    _priors: PriorTable

    def __call__(self, z: Any) -> jax.Array:
        """A scalar, for parameters (P,) or by name. It is minus infinity outside the priors."""
        return log_posterior(new_views(self), as_parameters(z, self._likelihood._names))


@jax.jit
def log_posterior(density: LogDensity, z: Array) -> Array:
    """`LogDensity` at a vector that is already checked."""
    return density._priors.log_density(z).sum() + _log_likelihood(density._likelihood, z)


def _nodes(model: FittedModel, series: FittedSeries) -> tuple[np.ndarray, np.ndarray] | None:
    if series.own is None or not (count := series.own.shape[1]):
        return None
    mean, covariance = moments(series.own, model.posterior.weights)
    root = _BROADENING * np.linalg.cholesky(covariance)
    unit = stats.qmc.Sobol(count, scramble=False).random(_NODES) + 0.5 / _NODES
    standard = special.stdtrit(_DEGREES, unit)
    log_density = stats.t.logpdf(standard, _DEGREES).sum(1) - np.log(np.diag(root)).sum()
    return mean + standard @ root.T, -log_density - np.log(_NODES)


def likelihood_of(model: FittedModel) -> Likelihood:
    """A model's likelihood."""
    return Likelihood(
        _terms=tuple(map(model.term, model.series)),
        _nodes=tuple(_nodes(model, series) for series in model.series),
        _names=model.priors.names,
        _keys=model.keys,
        _transforms=tuple(series.measured._transform for series in model.series),
    )


def discrepancy_density(model: FittedModel, series: FittedSeries) -> DiscrepancyDensity | None:
    """The density of a series' discrepancy, if that was sampled."""
    if series.discrepancy is None:
        return None
    with fitting():
        data = model.outside_basis(series)
        return discrepancy.accurate_density(data, series.discrepancy)
