"""Measured against modelled, as a client sees it: bars and a table for bills, and lines for a log."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data import units
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._report import figures
from calibro_jax._report.axes import BLUE, GREY, axes_for, tidy, value_label
from calibro_jax._report.embedding import embedded
from calibro_jax._report.savings_words import amounts
from calibro_jax._results.acceptance import called
from calibro_jax._results.guideline import best_series
from calibro_jax._results.prediction import predict_fitted
from calibro_jax._results.totals import calendar_shares, per_step
from calibro_jax._screening.record import with_suspects
from calibro_jax._time import clock

_FEWEST_MONTHS = 3  # of a log, for their sums to be worth a plot
_MOST_TICKS, _MOST_ROWS = 12, 36  # Beyond the second, the table is folded away.


def _by_period(series: FittedSeries, best: np.ndarray) -> tuple[pd.DataFrame, str | None] | None:
    """Each bill, or each month of a meter's log, with its unit. None for any other series."""
    measured, steps = series.measured, series.measured._dated_steps()
    if steps is None:
        return None
    if clock.is_monthly(measured.time):
        read = with_suspects(measured, series.record).observed
        named = [f"{each.left:%d %b %Y} to {each.right:%d %b %Y}" for each in steps]
        columns = {"period": named, "measured": read, "modelled": series.as_read(best)}
        return pd.DataFrame(columns, steps.left).dropna(), measured.unit
    if not measured._is_metered or measured.aggregate == "peak":
        return None
    counts, unit = per_step(steps, len(measured), measured.unit)
    months, shares = calendar_shares(steps, "month")
    both = np.column_stack([measured.observed, series.as_read(best)]) * counts[:, None]
    sums = shares @ np.where(np.isfinite(both).all(1, keepdims=True), both, 0)
    table = pd.DataFrame(sums, months, ["measured", "modelled"])[sums.any(1)]
    table.insert(0, "period", table.index.strftime("%B %Y"))
    return (table, unit) if len(table) >= _FEWEST_MONTHS else None


def _bars(name: str, unit: str | None, word: str, table: pd.DataFrame) -> Any:
    axes = axes_for(None, 1, 1, (7, 3))
    ax, places = axes.flat[0], np.arange(len(table))
    ax.bar(places - 0.2, table["measured"], 0.4, color=GREY, label=word)
    ax.bar(places + 0.2, table["modelled"], 0.4, color=BLUE, label="modelled")
    every = -(-len(table) // _MOST_TICKS)
    starts = table.index.strftime("%b\n%Y" if (table.index.day == 1).all() else "%d\n%b\n%Y")
    ax.set_xticks(places[::every], starts[::every])
    ax.set_ylabel(value_label(name, unit))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return tidy(axes, None)


def _rows(table: pd.DataFrame, unit: str | None, word: str, adds_up: bool) -> pd.DataFrame:
    precision, rows = table["measured"].abs().mean() / 10, list(table.to_numpy())
    rows += [("Total", table["measured"].sum(), table["modelled"].sum())] * adds_up
    within = f" ({unit})" * bool(unit)
    return pd.DataFrame(
        [
            (
                period,
                *amounts([read, ours], precision),
                f"{ours / read - 1:+z.1%}" if read > 0 else "",
            )
            for period, read, ours in rows
        ],
        columns=["period", word + within, "modelled" + within, "difference"],
    )


def _section(series: FittedSeries, best: np.ndarray) -> dict[str, Any]:
    measured, name, plots, rows = series.measured, called(series.name), [], pd.DataFrame()
    bills = clock.is_monthly(measured.time)
    if found := _by_period(series, best):
        table, unit = found
        word = "billed" if bills and measured._is_metered else "measured"
        caption = f"{word.capitalize()} and modelled, in each {'period' if bills else 'month'}."
        caption += " Only the steps that have a reading are counted." * (
            not bills and not np.isfinite(measured.observed).all()
        )
        plots.append(embedded(caption, partial(_bars, series.name, unit, word), table))
        rate = units.is_power(unit) or measured.aggregate in ("mean", "peak") and bills
        rows = _rows(table, unit, word, measured._is_metered and not rate)
    if not (bills and found):
        caption = f"The fit to {name}. Below it is what the model misses."
        plots.append(embedded(caption, figures.prediction, predict_fitted(series)))
    return {"name": series.name, "figures": plots, "table": rows, "long": len(rows) > _MOST_ROWS}


def agreement(model: FittedModel) -> list[dict[str, Any]]:
    """For each series. Bars are of the best estimate, as Guideline 14's figures are."""
    return [_section(*each) for each in zip(model.series, best_series(model)[0])]
