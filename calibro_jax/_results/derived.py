"""The posterior of a function of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.weights import hdi


@dataclass(frozen=True, eq=False)
class Derived:
    """The posterior of a function of the parameters.

    Attributes:
        mean: Over the draws.
        sd: Likewise.
        hdi: The shortest interval that holds 95% of them.
        draws: Equally weighted, (count,).

    Example:
        >>> low, high = fit.derive(lambda p: 1 / p["wall_ins_k"]).hdi
    """

    mean: float
    sd: float
    hdi: tuple[float, float]
    draws: np.ndarray

    def __repr__(self) -> str:
        return f"{self.mean:.4g} ± {self.sd:.2g} (95% HDI {self.hdi[0]:.4g} to {self.hdi[1]:.4g})"


def derive(
    draws: pd.DataFrame, function: Callable[[Mapping[str, Any]], Any]
) -> Derived | dict[str, Derived]:
    """Apply a function, which need not be JAX, to each draw."""

    def summarise(values: list[Any]) -> Derived:
        array = np.array([np.asarray(value, dtype=float) for value in values])
        if array.ndim != 1 or not np.isfinite(array).all():
            raise InputError(
                "The function must give one finite number for every draw, or a dict of them. "
                "For a whole series, use fit.predict."
            )
        return Derived(float(array.mean()), float(array.std()), hdi(array), array)

    with fitting():
        results = [function(draw) for draw in draws.to_dict("records")]
    if isinstance(results[0], Mapping):
        return {key: summarise([result[key] for result in results]) for key in results[0]}
    return summarise(results)
