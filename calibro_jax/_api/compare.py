"""`compare`: which variant to keep."""

from collections.abc import Mapping

import pandas as pd

from calibro_jax._api.fit import Fit, models_of
from calibro_jax._api.fleet import Fleet, fleet_models
from calibro_jax._errors import warn
from calibro_jax._results.comparison import compare_models
from calibro_jax._results.fleet.comparison import compare_fleets


def compare(fits: Mapping[str, Fit] | Mapping[str, Fleet]) -> pd.DataFrame:
    """Rank variants by their evidence.

    Args:
        fits: Each variant's fit to the same measurements, or its fleet of the same members, by name.

    Returns:
        A row per variant, best first: the ``log10_bayes_factor`` of the best over it, that
        factor's 95% interval ``hdi_low`` to ``hdi_high``, a ``verdict``, and its own
        ``log10_evidence`` and ``se``. Warnings are kept in ``attrs["warnings"]``.

    Raises:
        InputError: The fits differ in their measurements, noise settings or preset.

    Example:
        >>> cj.compare({"sealed": sealed, "leaky": fit}).index[0]
        'leaky'
    """
    fleets = fleet_models(fits)
    table = compare_fleets(fleets) if fleets else compare_models(models_of(fits))  # type: ignore[arg-type]
    warn(table.attrs["warnings"])
    return table
