"""The emulator as users get it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.surrogate import Restored, pad_parameters
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.kept_emulator import KeptEmulator, kept_emulator
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._priors.priors import Priors, make_priors, stated_names
from calibro_jax._results.naming import as_parameters, per_series
from calibro_jax._results.search import ensemble_of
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

    It comes from `Fit.emulator`, `fit_emulator` or `load`, and `calibrate` takes it in place of runs.
    With several series, each value is a dict.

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

    # What it was made from. That is no part of the pytree, so a copy that JAX rebuilds has none.
    _source = None  # type: KeptEmulator | FittedModel | None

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically. `load` restores it, with its priors, its error and its runs.

        Args:
            path: The file, whose folder is made if need be.

        Raises:
            InputError: It stands for a JAX simulator, or is a copy that JAX has rebuilt from the leaves.
            OSError: The file cannot be written. Any old one is left as it was.

        Example:
            >>> fit.emulator.save("emulator.nc")
        """
        from calibro_jax._storage.saved_fit import save

        if (kept := kept_of(self)) is None:
            raise InputError(
                "This emulator has no runs to save: it stands for a JAX simulator, or is a copy made by "
                "JAX. Save the one that fit_emulator or a fit to runs gave."
            )
        save(kept, path)

    def __repr__(self) -> str:
        return f"Emulator({list(self.parameter_names)}, components={self.components})"


def _from(source: KeptEmulator | FittedModel, emulator: Emulator) -> Emulator:
    object.__setattr__(emulator, "_source", source)
    return emulator


def restored_emulator(kept: KeptEmulator) -> Emulator:
    """From its record."""
    emulator = Emulator(
        tuple(Restored(each.surrogate, each.transform) for each in kept.series),
        kept.priors.table,
        tuple(np.float64(each.loo_rmse) for each in kept.series),
        kept.priors.names,
        kept.keys,
        tuple(each.training.basis.shape[1] for each in kept.series),
    )
    return _from(kept, emulator)


def emulator_of(model: FittedModel) -> Emulator:
    """A model's emulator, or its JAX simulator in the same guise."""
    emulator = Emulator(
        tuple(Restored(model.everywhere(s), s.measured._transform) for s in model.series),
        model.priors.table,
        tuple(np.float64(s.loo_rmse or 0) for s in model.series),
        model.priors.names,
        model.keys,
        tuple((s.training or s).basis.shape[1] for s in model.series),
    )
    return _from(model, emulator)


def kept_of(emulator: Emulator) -> KeptEmulator | None:
    """Its record, if it was made from runs and still knows them."""
    if isinstance(source := emulator._source, FittedModel):
        return kept_emulator(source) if source.series[0].training else None
    return source


def as_source(
    emulator: Emulator, priors: Any, constraints: Any
) -> Ensemble | tuple[Snapshot, Priors]:
    """What `calibrate` fits in its place: its runs, from which it is fitted again for those measurements.

    Priors with other names rename its parameters in their order, as they would a JAX function's.
    """
    kept, source = kept_of(emulator), emulator._source
    if kept is None or len(kept.priors.names) > kept.runs.design.shape[1] and priors is not None:
        known = (
            source.priors
            if source and priors is None and not constraints
            else make_priors(priors, constraints)
        )
        return Snapshot(emulator, known.names), known
    own = kept.priors.only(np.arange(len(kept.priors.names)) < kept.runs.design.shape[1])
    if isinstance(priors, Mapping) and not set(stated_names(priors)) & set(own.names):
        renamed = make_priors(priors)
        own = renamed if len(renamed.names) == len(own.names) else own
    runs = ensemble_of(kept.runs, own)
    runs._notices += kept.notices
    runs.inputs = tuple(new for old, new in zip(kept.priors.names, own.names) if old in kept.inputs)
    return runs if priors is None and not constraints else runs._under(priors, constraints)


def exactness_notices(emulator: Emulator, source: object) -> list[Notice]:
    """A warning if an emulator that has an error was fitted as a JAX function, which has none."""
    error = max(map(float, emulator._loo_rmse))
    if isinstance(source, Ensemble) or not error:
        return []
    message = (
        f"This emulator was taken as exact, though it errs by about {error:.2g}, so the intervals may be too "
        "narrow. Pass the emulator as fit_emulator or the fit gave it, and no prior for an offset."
    )
    return [Notice("emulator_taken_as_exact", message, error)]
