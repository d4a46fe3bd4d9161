"""`write_report`: fits as one page."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from calibro_jax._api.fit import Fit, models_of
from calibro_jax._api.fleet import Fleet, fleet_models
from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError
from calibro_jax._report.fleet_page import render_fleets
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._report.page import render
from calibro_jax._report.settings import ReportSettings
from calibro_jax._results.comparison import compare_models
from calibro_jax._results.fleet.comparison import compare_fleets
from calibro_jax._results.prediction import Prediction
from calibro_jax._results.sensitivity import sobol_by_series
from calibro_jax._results.worth import Rates, series_saved


def write_report(
    fits: Fit | Fleet | Mapping[str, Fit] | Mapping[str, Fleet],
    path: str | os.PathLike[str],
    *,
    title: str = "Calibration",
    predictions: Prediction | Mapping[str, Prediction | Mapping[str, Prediction]] | None = None,
    savings: pd.DataFrame | None = None,
    metered: MeteredSavings | None = None,
    text: str = "",
    labels: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    prices: Mapping[str, float] | None = None,
    currency: str = "",
    carbon: Mapping[str, float] | None = None,
) -> None:
    """Write one self-contained HTML page.

    Args:
        fits: A dict of variants, or one fit, which is called ``"model"``. They may be fleets.
        path: The file, whose folder is made if need be.
        title: Of the page.
        predictions: What `Fit.predict` gave for held-out series, by the variant's name if there
            are several. Not for fleets.
        savings: What `savings` gave.
        metered: What `metered_savings` gave.
        text: Your own, shown under the verdict. An empty line starts a paragraph.
        labels: By parameter, what the client is to know it as.
        units: By parameter, its unit.
        prices: By series, the price of one unit of its saving.
        currency: That of the prices, such as ``"EUR"``.
        carbon: By series, the kg of CO2e in one unit of its saving.

    Raises:
        InputError: The fits cannot be compared, or a label, a unit or a rate is of nothing in the report.
        OSError: The file cannot be written.

    Example:
        >>> cj.write_report({"sealed": sealed, "leaky": fit}, "report.html")
    """
    if isinstance(savings, MeteredSavings) and metered is None:
        savings, metered = None, savings
    if savings is not None and getattr(savings, "index", pd.Index([])).names != [
        "retrofit",
        "series",
    ]:
        raise InputError("`savings` must be the table that cj.savings gives.")
    if metered is not None and not isinstance(metered, MeteredSavings):
        raise InputError("`metered` must be all of the table that cj.metered_savings gives.")
    named: Mapping[str, Any] = {"model": fits} if isinstance(fits, Fit | Fleet) else fits
    rates = Rates(prices or {}, carbon or {}, currency)
    settings = ReportSettings(title, text, labels or {}, units or {}, rates)
    rates.check(series_saved(savings, metered))
    if fleets := fleet_models(named):
        settings.check([name for each in fleets.values() for name in each.priors.names])
        if predictions:
            raise InputError("A fleet's report shows no `predictions`. Leave them out.")
        write_atomically(
            path,
            render_fleets(
                fleets, compare_fleets(fleets), settings, savings=savings, metered=metered
            ),
        )
        return
    models = models_of(named)
    settings.check([name for each in models.values() for name in each.priors.names])
    comparison = compare_models(models)
    if isinstance(predictions, Prediction) and len(models) == 1:
        predictions = dict.fromkeys(models, predictions)
    if not isinstance(predictions or {}, Mapping):
        raise InputError(
            f"Give `predictions` by the variant's name, as in {{{next(iter(models))!r}: forecast}}."
        )
    held_out = {
        name: {p.name: p} if isinstance(p, Prediction) else p
        for name, p in (predictions or {}).items()  # type: ignore[union-attr]
    }
    sobol = {name: sobol_by_series(m) if m.can_simulate else {} for name, m in models.items()}
    write_atomically(
        path,
        render(models, comparison, settings, held_out, sobol, savings=savings, metered=metered),
    )
