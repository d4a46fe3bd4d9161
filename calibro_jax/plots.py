"""Plots of a fit. Each draws on the Matplotlib axes it is given, or on new ones, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from calibro_jax._api.fit import Fit, models_of
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._inference.fitted_model import FittedSeries
from calibro_jax._report import figures, metered_page, term_figures
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._results.corrected import terms_of
from calibro_jax._results.prediction import Prediction, predict_fitted
from calibro_jax._results.sensitivity import Sobol

__all__ = [
    "annealing",
    "attribution",
    "effects",
    "emulator",
    "evidence",
    "metered_savings",
    "missing_term",
    "pairs",
    "posterior",
    "prediction",
    "sobol",
]


def _series(fit: Fit, name: str | None) -> FittedSeries:
    found = {series.name: series for series in fit._model.series}
    if name is not None and name not in found:
        raise InputError(f"The fit has no series {name!r}. {did_you_mean(name, found)}")
    return found[name] if name is not None else fit._model.series[0]


def prediction(
    source: Fit | Prediction, ax: Any = None, *, series: str | None = None
) -> Axes | np.ndarray:
    """The measurements in the predictive bands.

    Args:
        source: A fit, or what its ``predict`` gave.
        ax: One axes, or two to show the residual as well, as the default does.
        series: Which series of a fit. The default is the first.

    Returns:
        The axes.

    Raises:
        InputError: The fit has no such series.

    Example:
        >>> axes = plots.prediction(fit)
    """
    predicted = predict_fitted(_series(source, series)) if isinstance(source, Fit) else source
    return figures.prediction(predicted, ax)


def metered_savings(
    saved: MeteredSavings, ax: Any = None, *, series: str | None = None
) -> Axes | np.ndarray:
    """The cumulative saving with its 95% band and any events, and each month's baseline beside what was measured.

    Args:
        saved: What `metered_savings` gave.
        ax: One axes, or two to show the months as well, as the default does.
        series: Which series. The default is the first.

    Returns:
        The axes.

    Raises:
        InputError: There is no saving of that series.

    Example:
        >>> axes = plots.metered_savings(cj.metered_savings(fit, runs, measured))
    """
    if not isinstance(saved, MeteredSavings):
        raise InputError("Pass all of the table that cj.metered_savings gives.")
    return metered_page.saving_over_time(*saved._series(series), ax)


def missing_term(fit: Fit, ax: Any = None, *, series: str | None = None) -> Axes | np.ndarray:
    """What the simulator lacks, in your units: over time with its 95% band, and against each cause.

    Args:
        fit: A fit that has a correction.
        ax: One axes for the time, and any further ones for the causes.
        series: Which series. The default is the first that has a confirmed cause.

    Returns:
        The axes.

    Raises:
        InputError: No cause of that series is confirmed.

    Example:
        >>> axes = plots.missing_term(sealed)
    """
    wanted = None if series is None else _series(fit, series)
    for each, term in terms_of(fit._model):
        if term.shapes.causes and wanted in (None, each):
            return term_figures.missing_term(each, term, ax)
    raise InputError(
        "There is no missing term to draw. It needs a confirmed cause, and the default preset."
    )


def attribution(fit: Fit, ax: Any = None) -> Axes | np.ndarray:
    """R̃² of each boundary condition, with its 95% HDI. Confirmed causes are orange.

    Args:
        fit: The fit.
        ax: One axes.

    Returns:
        The axes.

    Raises:
        InputError: The fit has no boundary conditions, or skipped the discrepancy analysis.

    Example:
        >>> axes = plots.attribution(fit)
    """
    return figures.attribution(fit._model, ax)


def effects(fit: Fit, ax: Any = None) -> Axes | np.ndarray:
    """The error against each confirmed cause, taken at its delay.

    Args:
        fit: The fit.
        ax: An axes per cause.

    Returns:
        The axes.

    Example:
        >>> axes = plots.effects(fit)
    """
    return figures.effects(fit._model, ax)


def posterior(fit: Fit, ax: Any = None) -> Axes | np.ndarray:
    """Each parameter's prior (grey) and posterior (blue), with its 95% HDI.

    Args:
        fit: The fit.
        ax: An axes per parameter.

    Returns:
        The axes.

    Raises:
        InputError: There are too few axes.

    Example:
        >>> axes = plots.posterior(fit)
    """
    return figures.posterior(fit._model, ax)


def pairs(fit: Fit, ax: Any = None, *, parameters: list[str] | None = None) -> Axes | np.ndarray:
    """Posterior draws, pair by pair.

    Args:
        fit: The fit.
        ax: (P - 1, P - 1) axes, for P parameters shown.
        parameters: Their names. The default is the 7 most correlated.

    Returns:
        The axes.

    Raises:
        InputError: A name is unknown, or there are too few parameters or axes.

    Example:
        >>> axes = plots.pairs(fit, parameters=["rc", "crack_area"])
    """
    return figures.pairs(fit._model, ax, parameters=parameters)


def evidence(fits: Mapping[str, Fit], ax: Any = None) -> Axes | np.ndarray:
    """How far each variant is behind the best, with the line beyond which that is decisive.

    Args:
        fits: The variants, by name.
        ax: One axes.

    Returns:
        The axes.

    Raises:
        InputError: The fits cannot be compared.

    Example:
        >>> axes = plots.evidence({"leaky": fit, "sealed": sealed})
    """
    return figures.evidence(models_of(fits), ax)


def emulator(fit: Fit, ax: Any = None, *, series: str | None = None) -> Axes | np.ndarray:
    """Each run's leave-one-out error against what the emulator expected.

    Args:
        fit: The fit.
        ax: One axes.
        series: Which series. The default is the first.

    Returns:
        The axes.

    Raises:
        InputError: The fit has no such series, or calls a JAX simulator directly.

    Example:
        >>> axes = plots.emulator(fit)
    """
    return figures.emulator(_series(fit, series), ax)


def annealing(fit: Fit, ax: Any = None) -> Axes | np.ndarray:
    """The effective share of the chains along each density's path. A good start needs one step.

    Args:
        fit: The fit.
        ax: One axes.

    Returns:
        The axes.

    Example:
        >>> axes = plots.annealing(fit)
    """
    return figures.annealing(fit._model, ax)


def sobol(indices: Sobol, ax: Any = None) -> Axes | np.ndarray:
    """The total index of the most influential parameters at each step.

    Args:
        indices: One series' result of ``fit.sobol()``.
        ax: One axes.

    Returns:
        The axes.

    Example:
        >>> axes = plots.sobol(fit.sobol())
    """
    return figures.sobol(indices, ax)
