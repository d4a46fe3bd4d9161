"""The plots. Each draws on the Matplotlib axes it is given, or on new ones, and returns them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from scipy import ndimage

from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.candidates import DAY_OF_WEEK, TIME_OF_DAY, TREND, cause_values
from calibro_jax._diagnosis.confirmation import Cause
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._priors.joint_priors import chances_of
from calibro_jax._report.axes import (
    BLUE,
    GREY,
    ORANGE,
    axes_for,
    label,
    label_time,
    tidy,
    value_label,
)
from calibro_jax._report.record_figures import mark_left_out
from calibro_jax._results import tables
from calibro_jax._results.comparison import compare_models
from calibro_jax._results.prediction import Prediction
from calibro_jax._results.sensitivity import Sobol
from calibro_jax._time.clock import spelled_steps

_CALENDAR_UNITS = {TIME_OF_DAY: " (h)", DAY_OF_WEEK: " (days from Monday)", TREND: " (days)"}
_MOST_PAIRS = 7  # parameters: more would not fit a page
_PRIOR_DRAWS, _MOST_TICKS = 20_000, 6  # for a smooth histogram, and labels that do not collide
_HAIRLINE = 0.04  # of the prior's range: a narrower interval would show no shape


def prediction(predicted: Prediction, ax: Any = None) -> Axes | np.ndarray:
    """The measurements in the predictive bands. Given two axes, or none, the residual too."""
    table = predicted.table
    axes = axes_for(ax, 2, 1, (8, 4.4), least=1, sharex=True, height_ratios=(3, 1.2))
    top, time = axes.flat[0], table.index
    top.fill_between(
        time,
        table["low"],
        table["high"],
        color=BLUE,
        alpha=0.16,
        lw=0,
        label="95%, with error and noise",
    )
    top.fill_between(
        time,
        table["simulator_low"],
        table["simulator_high"],
        color=BLUE,
        alpha=0.4,
        lw=0,
        label="95%, simulator",
    )
    top.plot(time, table["mean"], color=BLUE, lw=1)
    top.plot(
        time,
        table["observed"],
        ".",
        color="black",
        ms=float(np.clip(60 / np.sqrt(len(table)), 0.8, 9)),
        label="measured",
    )
    mark_left_out(top, time, predicted._record)
    top.set_ylabel(value_label(predicted.name, predicted.unit))
    top.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        columnspacing=1,
        frameon=False,
        fontsize="small",
    )
    if axes.size > 1:
        axes.flat[1].axhline(0, color=GREY, lw=0.8)
        axes.flat[1].plot(time, table["observed"] - table["mean"], color=ORANGE, lw=0.8)
        axes.flat[1].set_ylabel("measured\n− simulated")
    label_time(axes, time)
    return tidy(axes, ax)


def _bars(ax: Any, names: list[str], values: Any, low: Any, high: Any, marked: Any) -> None:
    rows = np.arange(len(names))
    ax.barh(rows, values, color=np.where(marked, ORANGE, BLUE), height=0.6)
    ax.hlines(rows, low, high, color="black", lw=1.2)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_yticks(rows, [label(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)


def attribution(model: FittedModel, ax: Any = None) -> Axes | np.ndarray:
    """R̃² of each boundary condition, with its 95% HDI. Confirmed causes are orange."""
    table = tables.attribution(model)
    if table["r2"].isna().all():
        raise InputError(
            "This fit has no R̃². It needs boundary conditions and a discrepancy analysis."
        )
    table = table.dropna(subset="r2")  # The calendar has none.
    axes = axes_for(ax, 1, 1, (6, 1.1 + 0.35 * len(table)))
    names = (
        table["boundary"] if len(model.series) == 1 else table["series"] + ": " + table["boundary"]
    )
    _bars(
        axes.flat[0],
        list(names),
        table["r2"],
        table["hdi_low"],
        table["hdi_high"],
        table["confirmed"],
    )
    axes.flat[0].set_xlim(right=max(0.2, axes.flat[0].get_xlim()[1]))
    axes.flat[0].set_xlabel(r"$\tilde{R}^2$, share of the discrepancy (orange: confirmed cause)")
    return tidy(axes, ax)


def cause_label(cause: Cause, measured: Measurements) -> str:
    """For an axis of its values."""
    lag = f", lagged {spelled_steps(cause.delay, measured.time)}" if cause.delay else ""
    return (
        label(cause.boundary)
        + lag
        + ("" if cause.boundary in measured.boundary else _CALENDAR_UNITS[cause.boundary])
    )


def effects(model: FittedModel, ax: Any = None) -> Axes | np.ndarray:
    """The error against each confirmed cause, taken at its delay: one axes per cause."""
    causes = [(s, c) for s in model.series for c in s.error.causes if c.shape is not None]
    axes = axes_for(ax, *_grid(len(causes), 3.2, 2.8), least=1)
    if not causes:
        axes.flat[0].text(
            0.5, 0.5, "No cause is confirmed.", ha="center", transform=axes.flat[0].transAxes
        )
    for each, (series, cause) in zip(axes.flat, causes):
        measured = series.measured
        condition = cause_values(measured, cause.boundary, cause.delay or 0)
        each.axhline(0, color=GREY, lw=0.8)
        each.plot(
            condition,
            measured._in_own_units(series.error.residual),
            ".",
            color=GREY,
            ms=2,
            alpha=0.6,
        )
        each.plot(*np.asarray(cause.shape)[:2], "o-", color=ORANGE, ms=4)
        each.set(
            xlabel=cause_label(cause, measured),
            ylabel="error of " + label(series.name, measured.unit),
        )
    return tidy(axes, ax, len(causes))


def _grid(count: int, width: float, height: float) -> tuple[int, int, tuple[float, float]]:
    columns = min(3, max(count, 1))
    rows = -(-max(count, 1) // columns)
    return rows, columns, (max(4.5, width * columns), height * rows)


def _options(ax: Axes, posterior: pd.Series, prior: np.ndarray) -> None:
    places, every = np.arange(len(prior)), -(-len(prior) // _MOST_TICKS)
    ax.bar(places, prior, 0.8, color=GREY, alpha=0.3)
    ax.bar(places, posterior, 0.5, color=BLUE, alpha=0.75)
    ax.set_xticks(places[::every], [label(str(each)) for each in posterior.index[::every]])
    ax.set(xlabel=label(str(posterior.index.name)), ylim=(0, 1), yticks=[0, 0.5, 1])


def posterior(model: FittedModel, ax: Any = None) -> Axes | np.ndarray:
    """Each parameter's prior (grey) and posterior (blue), scaled to one height: one axes each."""
    priors, summary = model.priors, tables.summary(model)
    draws, table = pd.DataFrame(model.draws, columns=list(priors.names)), priors.table
    axes = axes_for(ax, *_grid(len(priors.names), 2.8, 1.7), least=len(priors.names))
    low, high = summary[["hdi_low", "hdi_high"]].to_numpy().T
    zoomed = (low < high) & (high - low < _HAIRLINE * np.ptp(priors.ranges, axis=0))
    near = np.clip([2 * low - high, 2 * high - low], *priors.support)
    first, last = np.where(zoomed, near, priors.ranges)
    grid = np.linspace(first, last, 200)
    drawn = table.sample(np.random.default_rng(0), _PRIOR_DRAWS if table.parts else 1)
    densities = np.exp(replace(table, parts=()).log_density(grid, np))
    for index, (each, name) in enumerate(zip(axes.flat, priors.names)):
        if name in priors.options:
            prior = chances_of(
                drawn[:, index], np.full(len(drawn), 1 / len(drawn)), priors.options[name]
            )
            _options(each, tables.probabilities(model, name), prior)
            continue
        if table.tied[index]:
            seen = np.histogram(drawn[:, index], len(grid), (first[index], last[index]))[0]
            densities[:, index] = ndimage.gaussian_filter1d(seen + 1e-9, 6)
        each.fill_between(
            grid[:, index],
            0.5 * densities[:, index] / densities[:, index].max(),
            color=GREY,
            alpha=0.3,
            lw=0,
        )
        span = np.quantile(
            draws[name], [0.0002, 0.9998], weights=model.posterior.weights, method="inverted_cdf"
        )
        counts, edges = np.histogram(draws[name], 60, tuple(span), weights=model.posterior.weights)
        counts = ndimage.gaussian_filter1d(counts, 2)
        each.fill_between(
            np.linspace(edges[0], edges[-1], 60),
            counts / counts.max(),
            color=BLUE,
            alpha=0.75,
            lw=0,
        )
        each.hlines(-0.05, *summary.loc[name, ["hdi_low", "hdi_high"]], color="black", lw=2)
        each.set(xlabel=label(name), yticks=[])
        if zoomed[index]:
            whole = "zoomed; prior {:.3g} to {:.3g}".format(*priors.ranges[:, index])
            each.set_title(whole, fontsize="x-small", color=GREY, loc="right")
        each.xaxis.set_major_locator(ticker.MaxNLocator(4))
        each.spines["left"].set_visible(False)
    return tidy(axes, ax, len(priors.names))


def pairs(
    model: FittedModel, ax: Any = None, *, parameters: list[str] | None = None
) -> Axes | np.ndarray:
    """Posterior draws, pair by pair, on (P - 1)² axes. By default, of the 7 most correlated."""
    draws = pd.DataFrame(model.sample(800), columns=list(model.priors.names))
    for name in parameters or []:
        if name not in draws:
            raise InputError(f"There is no parameter {name!r}. {did_you_mean(name, draws)}")
    strongest = (draws.corr().abs() - np.eye(draws.shape[1])).max().nlargest(_MOST_PAIRS)
    names = parameters or [name for name in draws if name in strongest]
    size = len(names) - 1
    if size < 1:
        raise InputError("A pair plot needs two parameters or more.")
    axes = axes_for(ax, size, size, (1.5 + 1.3 * size,) * 2, sharex="col", sharey="row").reshape(
        size, size
    )
    for (row, column), each in np.ndenumerate(axes):
        each.set_visible(column <= row)
        if column <= row:
            each.plot(
                draws[names[column]], draws[names[row + 1]], ".", color=BLUE, ms=2, alpha=0.35
            )
            each.locator_params(nbins=3)
            each.tick_params(labelsize="x-small")
            each.set_xlabel(label(names[column]) if row == size - 1 else "")
            each.set_ylabel(label(names[row + 1]) if column == 0 else "")
    return tidy(axes, ax)


def evidence(models: Mapping[str, FittedModel], ax: Any = None) -> Axes | np.ndarray:
    """How far each variant is behind the best, with the line beyond which that is decisive."""
    table = compare_models(models)
    axes = axes_for(ax, 1, 1, (6, 1.1 + 0.4 * len(table)))
    each, factor = axes.flat[0], table["log10_bayes_factor"]
    _bars(each, list(table.index), factor, table["hdi_low"], table["hdi_high"], factor == 0)
    for row, (value, word) in enumerate(zip(table["hdi_high"], table["verdict"])):
        each.annotate(
            word, (value, row), (4, 0), textcoords="offset points", va="center", fontsize="small"
        )
    each.axvline(2, color=GREY, lw=0.8, ls=":")
    each.set_xlim(0, max(3, 1.25 * table["hdi_high"].max()))
    each.set_xlabel("log10 Bayes factor of the best over this variant")
    return tidy(axes, ax)


def emulator(series: FittedSeries, ax: Any = None) -> Axes | np.ndarray:
    """Each run's leave-one-out error against what the emulator expected, beside the fit's residual."""
    training = series.training
    if training is None:
        raise InputError("This fit calls the simulator itself, so it has no emulator to check.")
    axes = axes_for(ax, 1, 1, (4.6, 3.6))
    each, steps = axes.flat[0], len(training.offset)
    expected, found = (
        series.stretch * np.sqrt(squares.sum(1) / steps + training.truncation.mean())
        for squares in (training.loo_variance, training.loo_error**2)
    )
    ends = [min(expected.min(), found.min()), max(expected.max(), found.max())]
    each.loglog(ends, ends, color=GREY, lw=0.8)
    each.loglog(expected, found, ".", color=BLUE, label="a run, left out")
    each.axhline(
        series.stretch * np.sqrt(series.error.total_variance),
        color=ORANGE,
        ls="--",
        lw=1,
        label="residual of the fit",
    )
    each.xaxis.set_minor_formatter(ticker.NullFormatter())
    each.xaxis.set_major_locator(
        ticker.LogLocator(subs=(1, 2, 5) if ends[1] < 50 * ends[0] else (1,))
    )
    each.xaxis.set_major_formatter("{x:g}")
    each.set(
        xlabel=label("expected RMSE", series.measured.unit),
        ylabel=label("actual RMSE", series.measured.unit),
    )
    each.legend(frameon=False, fontsize="small", loc="center left")
    return tidy(axes, ax)


def annealing(model: FittedModel, ax: Any = None) -> Axes | np.ndarray:
    """The effective share of the chains along each density's path. A good start needs one step."""
    runs = {"posterior": model.posterior, "evidence": model.evidence}
    runs |= {f"discrepancy of {s.name}": s.discrepancy.run for s in model.series if s.discrepancy}
    axes = axes_for(ax, 1, 1, (4.6, 3.6))
    each = axes.flat[0]
    for name, run in runs.items():
        if run is not None:
            each.plot(
                run.temperatures,
                run.path_efficiency,
                ".-",
                label=f"{label(name)}: ESS {run.ess:.0f}",
            )
    each.set(
        xlabel="temperature, from the start to the target",
        ylabel="effective draws per chain",
        ylim=(0, 1.05),
    )
    each.legend(frameon=False, fontsize="small", loc="lower left")
    return tidy(axes, ax)


def sobol(indices: Sobol, ax: Any = None) -> Axes | np.ndarray:
    """The total index of the most influential parameters at each step, from ``fit.sobol()``."""
    axes = axes_for(ax, 1, 1, (8, 2.8))
    each, names = axes.flat[0], indices.overall["total"].nlargest(8).index
    lines = each.plot(
        indices.total.index,
        indices.total[names],
        lw=1.1,
        marker="." if len(indices.total) < 30 else "",
    )
    each.legend(
        lines,
        [" " + label(name) for name in names],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
    )
    each.set(ylabel="total Sobol index", ylim=(0, 1.02))
    if isinstance(indices.total.index, pd.DatetimeIndex):
        each.xaxis.set_major_formatter(dates.ConciseDateFormatter(each.xaxis.get_major_locator()))
    return tidy(axes, ax)
