"""`write_report`: fits as one page."""

import os
from collections.abc import Mapping

import pandas as pd

from calibro_jax._api.fit import Fit, models_of
from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError
from calibro_jax._report.page import render
from calibro_jax._results.comparison import compare_models
from calibro_jax._results.prediction import Prediction
from calibro_jax._results.sensitivity import sobol_by_series


def write_report(
    fits: Fit | Mapping[str, Fit],
    path: str | os.PathLike[str],
    *,
    title: str = "Calibration",
    predictions: Mapping[str, Prediction | Mapping[str, Prediction]] | None = None,
    savings: pd.DataFrame | None = None,
) -> None:
    """Write one self-contained HTML page.

    Args:
        fits: A dict of variants, or one fit, which is called ``"model"``.
        path: The file, whose folder is made if need be.
        title: Of the page.
        predictions: What `Fit.predict` gave for held-out series, by the variant's name.
        savings: What `savings` gave.

    Raises:
        InputError: The fits cannot be compared.
        OSError: The file cannot be written.

    Example:
        >>> cj.write_report({"sealed": sealed, "leaky": fit}, "report.html")
    """
    if savings is not None and getattr(savings, "index", pd.Index([])).names != [
        "retrofit",
        "series",
    ]:
        raise InputError("`savings` must be the table that cj.savings gives.")
    models = models_of({"model": fits} if isinstance(fits, Fit) else fits)
    comparison = compare_models(models)
    held_out = {
        name: {p.name: p} if isinstance(p, Prediction) else p
        for name, p in (predictions or {}).items()
    }
    sobol = {name: sobol_by_series(m) if m.can_simulate else {} for name, m in models.items()}
    write_atomically(path, render(models, comparison, title, held_out, sobol, savings=savings))
