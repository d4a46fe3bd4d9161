"""The emulator as users get it."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from calibro_jax._emulator.surrogate import Restored, pad_parameters
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._results.naming import as_parameters, per_series
from calibro_jax._results.sensitivity import Sobol, sobol_indices
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.precision import new_views, with_exact_products

_STATIC = {"static": True}


@jax.jit
@with_exact_products
def _mean(surrogate: Restored, z: Array) -> Array:
    return surrogate.mean(pad_parameters(surrogate, z))


@jax.jit
@with_exact_products
def _variance(surrogate: Restored, z: Array) -> Array:
    return surrogate.variance(pad_parameters(surrogate, z))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """A fast stand-in for the simulator, in the user's units. It is a pytree.

    It comes from `Fit.emulator` or `fit_emulator`. With several series, each value is a dict.

    Attributes:
        parameter_names: The order in which it takes the parameters.

    Example:
        >>> band = fit.emulator(z) + 2 * fit.emulator.variance(z) ** 0.5
        >>> jacobian = jax.jacobian(fit.emulator)(z)  # (N, P)
    """

    _surrogates: tuple[Restored, ...]
    _priors: PriorTable
    _loo_rmse: tuple[Array, ...]
    parameter_names: tuple[str, ...] = field(metadata=_STATIC)
    _keys: tuple[str, ...] | None = field(metadata=_STATIC)
    _components: tuple[int, ...] = field(metadata=_STATIC)

    def __call__(self, z: Any) -> jax.Array | dict[str, jax.Array]:
        """The predicted series.

        Args:
            z: The parameters, (P,) or by name. Use ``jax.vmap`` for a batch.

        Returns:
            (N,).

        Raises:
            InputError: The shape is wrong, or a name is missing.
        """
        z = as_parameters(z, self.parameter_names)
        return per_series(self._keys, (_mean(new_views(each), z) for each in self._surrogates))

    def variance(self, z: Any) -> jax.Array | dict[str, jax.Array]:
        """The variance of the emulator's own error.

        Args:
            z: The parameters, (P,) or by name.

        Returns:
            (N,).

        Raises:
            InputError: The shape is wrong, or a name is missing.

        Example:
            >>> worst_sd = fit.emulator.variance(z).max() ** 0.5
        """
        z = as_parameters(z, self.parameter_names)
        return per_series(self._keys, (_variance(new_views(each), z) for each in self._surrogates))

    @property
    def loo_rmse(self) -> float | dict[str, float]:
        """The leave-one-out error per step, in the user's units. It is 0 for a JAX simulator."""
        return per_series(self._keys, map(float, self._loo_rmse))

    @property
    def components(self) -> int | dict[str, int]:
        """Q, the size of the basis."""
        return per_series(self._keys, self._components)

    def sobol(self, *, seed: int = 0) -> Sobol | dict[str, Sobol]:
        """First-order and total Sobol indices over the priors.

        Args:
            seed: Scrambles the points.

        Returns:
            A `Sobol`, whose steps are counted from 0.

        Example:
            >>> indices = cj.fit_emulator(runs).sobol().overall
        """
        found = (
            sobol_indices(s.fitted, self._priors, self.parameter_names, seed)
            for s in self._surrogates
        )
        return per_series(self._keys, found)

    def __repr__(self) -> str:
        return f"Emulator({list(self.parameter_names)}, components={self.components})"


def emulator_of(model: FittedModel) -> Emulator:
    """A model's emulator, or its JAX simulator in the same guise."""
    return Emulator(
        tuple(Restored(model.everywhere(s), s.measured._transform) for s in model.series),
        model.priors.table,
        tuple(np.float64(s.loo_rmse or 0) for s in model.series),
        model.priors.names,
        model.keys,
        tuple((s.training or s).basis.shape[1] for s in model.series),
    )
