"""The plot of a missing term."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from calibro_jax._diagnosis.candidates import cause_values
from calibro_jax._inference.correction_records import MissingTerm
from calibro_jax._inference.fitted_model import FittedSeries
from calibro_jax._report.axes import GREY, ORANGE, axes_for, label, label_time, tidy
from calibro_jax._report.figures import cause_label
from calibro_jax._results.corrected import term_table

_MOST_CAUSES = 3  # More would not fit a page.


def missing_term(series: FittedSeries, term: MissingTerm, ax: Any = None) -> Axes | np.ndarray:
    """Over time on the first axes, and against a cause on each further one."""
    measured, table = series.measured, term_table(series, term)
    causes = [cause for cause in series.error.causes if cause.confirmed][:_MOST_CAUSES]
    widths = (2.4, *[1] * len(causes))
    axes = axes_for(
        ax, 1, len(widths), (6.5 + 1.5 * len(causes), 3), least=1, sharey=True, width_ratios=widths
    )
    first = axes.flat[0]
    first.fill_between(table.index, table["low"], table["high"], color=ORANGE, alpha=0.2, lw=0)
    first.plot(table.index, table["mean"], color=ORANGE, lw=1)
    first.set_ylabel("missing from " + label(series.name, measured.unit))
    label_time(np.array([[first]]), table.index)
    for each, cause in zip(axes.flat[1:], causes):
        each.plot(
            cause_values(measured, cause.boundary, cause.delay or 0),
            table["mean"],
            ".",
            color=ORANGE,
            ms=2,
        )
        each.set_xlabel(cause_label(cause, measured))
    for each in axes.flat[: len(widths)]:
        each.axhline(0, color=GREY, lw=0.8)
    return tidy(axes, ax)
