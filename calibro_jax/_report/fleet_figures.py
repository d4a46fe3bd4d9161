"""The plots of a fleet's report."""

from typing import Any

import numpy as np
from scipy import ndimage

from calibro_jax._fleet.records import FleetModel
from calibro_jax._report.axes import BLUE, GREY, ORANGE, RED, axes_for, label, tidy
from calibro_jax._report.fleet_words import cause_name
from calibro_jax._results.fleet import tables
from calibro_jax._results.fleet.prediction import predict_fitted
from calibro_jax._sampling.estimate import Z_95

_COLUMNS, _BINS, _FINE_BINS = 3, 24, 120
_MOST_POINTS = 5000  # readings in a plot: more would only blacken it
_GROUPS, _DRAWS = 32, 1000  # members' covariates, and draws at each, for a smooth curve


def _grid(count: int, height: float) -> np.ndarray:
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    return axes_for(None, rows, columns, (min(8.4, 3.8 * columns), height * rows))


def _density(draws: np.ndarray, edges: np.ndarray) -> np.ndarray:
    counts = np.histogram(draws, edges)[0] / (len(draws) * np.diff(edges))
    return ndimage.gaussian_filter1d(counts, 1.5)


def population(model: FleetModel) -> Any:
    """For each parameter: its prior, the population, and the members' posterior means."""
    names, generator = model.priors.names, np.random.default_rng(model.seed)
    means = tables.summary(model)["mean"].to_numpy().reshape(-1, len(names))
    belongs, drawn = model.belongs[list(model.places.values())], None
    if model.population is not None:
        regressors = generator.choice(model.population.regressors, _GROUPS)
        drawn = model.parameters(
            tables.new_positions(model, regressors, _DRAWS, generator)[0]
        ).reshape(-1, len(names))
    levels = np.linspace(0.002, 0.998, 400)
    axes = _grid(len(names), 2.1)
    for index, (name, ax, prior) in enumerate(
        zip(names, axes.flat, model.priors.table.marginal_quantile(levels).T)
    ):
        own = means[:, index]
        span = min(prior[0], own.min()), max(prior[-1], own.max())
        edges = np.linspace(*span, _FINE_BINS + 1)
        height = np.diff(levels) / np.maximum(np.diff(prior), 1e-300)
        ax.fill_between((prior[1:] + prior[:-1]) / 2, height, color=GREY, alpha=0.3, lw=0)
        if name not in model.shared:
            ax.hist(own[belongs], _BINS, range=span, density=True, color=BLUE, alpha=0.6)
        if drawn is not None:
            ax.plot((edges[1:] + edges[:-1]) / 2, _density(drawn[:, index], edges), color=ORANGE)
        if len(apart := own[~belongs]):
            ax.plot(apart, 0 * apart, "x", color=RED, clip_on=False, zorder=5)
        ax.set(xlabel=label(name) + " (shared)" * (name in model.shared), yticks=[], ylim=(0, None))
        ax.spines["left"].set_visible(False)
    return tidy(axes, None, len(names))


def agreement(model: FleetModel) -> Any:
    """For each series, what was fitted against what was measured: each reading, and each member's mean."""
    axes, apart = _grid(len(model.names), 3.6), model.index(model.rows[~model.belongs])
    for ax, (name, each) in zip(axes.flat, predict_fitted(model).items()):
        table = each.table[["observed", "mean"]].dropna()
        means = table.groupby(level=0, sort=False).mean()
        readings = table[~table.index.get_level_values(0).isin(apart)]
        some = readings.iloc[:: len(readings) // _MOST_POINTS + 1]
        ax.plot(*some.to_numpy().T, ".", color=GREY, ms=3, alpha=0.5, rasterized=True)
        ax.plot(*means.drop(apart, errors="ignore").to_numpy().T, ".", color=BLUE, rasterized=True)
        low, high = min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim())
        ax.plot([low, high], [low, high], color=ORANGE, lw=1)
        # One in the wrong unit would squeeze all the others into a corner, so it is drawn at the edge.
        beyond = means[means.index.isin(apart)].clip(low, high)
        ax.plot(*beyond.to_numpy().T, "x", color=RED, clip_on=False)
        ax.set(xlim=(low, high), ylim=(low, high), aspect="equal")
        ax.set(xlabel="measured " + label(name, each.unit), ylabel="fitted")
    return tidy(axes, None, len(model.names))


def effects(model: FleetModel) -> Any:
    """The members' mean error against each confirmed cause that varies in time."""
    causes = [(cause, cause.shape) for cause in model.causes if cause.shape is not None]
    axes = _grid(len(causes), 2.5)
    for ax, (cause, (value, error, sd)) in zip(axes.flat, causes):
        ax.axhline(0, color=GREY, lw=0.8)
        ax.errorbar(value, error, Z_95 * sd, fmt="o-", color=ORANGE, ms=4, lw=1.2)
        ax.set(xlabel=label(cause_name(model, cause)), ylabel="error, in sds")
    return tidy(axes, None, len(causes))
