"""Parameters and series by the names that the user gave them."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import pandas as pd

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._runtime.arrays import Array

Value = TypeVar("Value")


def as_parameters(z: Any, names: tuple[str, ...]) -> Array:
    """A vector (P,) from an array, or from anything indexed by the parameters' names."""
    if isinstance(z, Mapping) or isinstance(z, pd.Series) and z.index.dtype.kind not in "iu":
        for name in names:
            if name not in z:
                raise InputError(f"No value is given for {name!r}. {did_you_mean(name, z.keys())}")
        z = [z[name] for name in names]
        for text in (value for value in z if isinstance(value, str)):
            raise InputError(
                f"A JAX function takes numbers: pass the position of {text!r} in its Choice."
            )
    z = jnp.asarray(z.to_numpy() if isinstance(z, pd.Series) else z, dtype=float)
    if z.shape != (len(names),):
        raise InputError(
            f"Expected one value for each of {list(names)}, but the shape is {z.shape}. "
            "Use jax.vmap for a batch."
        )
    return z


def per_series(keys: tuple[str, ...] | None, values: Iterable[Value]) -> Value | dict[str, Value]:
    """A dict of the values if the series came as a dict, and otherwise the only one."""
    return next(iter(values)) if keys is None else dict(zip(keys, values))
