"""The missing term as a forecast: a regression of the fit's errors, weighed by blocked cross-validation.

The record is cut into blocks. Each is forecast from the others, with the term and without, and the term is
weighed by how much of the error it foretold. Errors last, so single steps left out would prove nothing.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from calibro_jax._data.noise import noise_prior
from calibro_jax._diagnosis.candidates import TREND
from calibro_jax._diagnosis.errors_in_time import ErrorModel
from calibro_jax._diagnosis.term_drivers import Drivers
from calibro_jax._diagnosis.term_shapes import TermShapes
from calibro_jax._diagnosis.term_sizes import hidden_ratio
from calibro_jax._inference.correction_records import MissingTerm
from calibro_jax._inference.fitted_model import FittedSeries
from calibro_jax._time.clock import elapsed_steps

BLOCKS = 6  # of the record. A trend fades over the length of one, which is as far as it was tested.
_NO_SLOW_ERROR = np.array([-30.0, 0.0])


@dataclass(frozen=True, eq=False)
class TermForecast:
    """Of one series. Its columns are the parameters' effects, and then the term's patterns."""

    shapes: TermShapes
    amounts: np.ndarray  # (M,)
    root: np.ndarray  # (M, M), of their covariance
    hidden_root: (
        np.ndarray
    )  # likewise, were the amplitudes those of what the parameters can imitate
    weight: float  # of all but a trend
    trend_weight: float
    left: np.ndarray  # (N,), the errors of the blocks' forecasts under those weights; NaN at a gap

    def at(self, drivers: Drivers) -> tuple[np.ndarray, np.ndarray]:
        """What it adds (N,) in some period, and columns (N, k) whose standard normal amounts make its doubt."""
        columns, fitted = _columns(self.shapes, drivers), _columns(self.shapes, self.shapes.fitted)
        trend = _is_trend(self.shapes)
        level = fitted[self.shapes.usable][:, trend].mean(0)
        away = (columns[:, trend] - level) * fading(self.shapes.fitted.time, drivers.time)[:, None]
        columns[:, trend] = level + self.trend_weight * away
        # What the fit hid of a fault shows where the conditions differ from its own, whatever the weight.
        hidden, usual = (each @ self.hidden_root for each in (columns, fitted[self.shapes.usable]))
        beyond = 1 - np.sum(usual**2, axis=1).mean() / (np.sum(hidden**2, axis=1) + 1e-300)
        columns *= self.weight
        columns[:, trend] = self.weight * level + self.trend_weight * away
        doubt = np.hstack([columns @ self.root, np.sqrt(beyond.clip(0))[:, None] * hidden])
        return columns @ self.amounts, doubt


def fading(fitted: pd.Index, time: pd.Index) -> np.ndarray:
    """The share (N,) of a trend that is left at these times."""
    if not all(isinstance(each, pd.DatetimeIndex) for each in (fitted, time)):
        return np.ones(len(time))
    start, end = fitted.tz_localize(None)[[0, -1]]
    share = np.asarray((time.tz_localize(None) - start) / (end - start))
    return np.exp(-BLOCKS * np.abs(share - share.clip(0, 1)))


def _columns(shapes: TermShapes, drivers: Drivers) -> np.ndarray:
    return np.hstack([drivers.slopes, shapes.patterns(drivers)])


def _is_trend(shapes: TermShapes) -> np.ndarray:
    calendar = TREND in shapes.causes and TREND not in shapes.fitted.conditions
    own = shapes.owners == (shapes.causes.index(TREND) if calendar else -1)
    return np.append(np.zeros(shapes.fitted.slopes.shape[1], bool), own)


def _amplitudes(term: MissingTerm) -> np.ndarray:
    if term.amplitudes is not None:
        return term.amplitudes
    assert term.amounts is not None
    squares, owners = np.mean(np.square(term.amounts), axis=0), term.shapes.owners
    return np.sqrt(np.bincount(owners, squares) / np.bincount(owners).clip(1))


def _solved(
    errors: ErrorModel, columns: np.ndarray, point: np.ndarray, variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and a root of the covariance of standard normal amounts of columns (n, M)."""
    gram = errors.gram(np.column_stack([errors.weight[:, None] * columns, errors.residual]), point)[
        0
    ]
    factor = np.linalg.cholesky(gram[:-1, :-1] / variance + np.eye(len(gram) - 1))
    root = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
    return root @ (root.T @ gram[:-1, -1] / variance), root


def _earned(errors: list[np.ndarray], offered: list[np.ndarray]) -> float:
    """The weight, from 0 to 1, under which what was ``offered`` best foretells the errors of some blocks.

    It is shrunk as far as the blocks disagree about it (James and Stein).
    """
    products, squares = np.array([(e @ o, o @ o) for e, o in zip(errors, offered)]).T
    if not products.sum() > 0:
        return 0.0
    weight, count = products.sum() / squares.sum(), len(products)
    others = (products.sum() - products) / (squares.sum() - squares + 1e-300)
    variance = (count - 1) * np.var(others.clip(-1, 2))
    return float(min(weight * max(0.0, 1 - variance / weight**2), 1.0))


def term_forecast(series: FittedSeries, term: MissingTerm) -> TermForecast:
    """Of the errors about the posterior's mean series."""
    shapes, measured, error = term.shapes, series.gaussian, series.error
    weight, elapsed = noise_prior(measured).weight, elapsed_steps(measured._index)[0]
    residual, count = measured._transformed - series.mean, shapes.fitted.slopes.shape[1]
    scales = np.append(np.ones(count), _amplitudes(term)[shapes.owners])
    columns, trend = _columns(shapes, shapes.fitted) * scales, _is_trend(shapes)
    point = np.log([term.slow_variance / term.noise_variance, term.memory or error.memory])

    def solved(weight: np.ndarray, plain: bool = False) -> tuple[np.ndarray, np.ndarray]:
        errors, seen = ErrorModel.of(residual, weight, elapsed), columns[weight > 0]
        if plain:
            return _solved(errors, seen[:, :count], _NO_SLOW_ERROR, error.total_variance)
        return _solved(errors, seen, point, term.noise_variance)

    rows, place = np.flatnonzero(weight > 0), np.cumsum(elapsed)
    blocks = [each for each in np.array_split(rows, BLOCKS) if len(each)]
    misses, offered, trends = [], [], []
    for block in blocks:
        others = np.where(np.isin(np.arange(len(weight)), block), 0, weight)
        plain, amounts = columns[block, :count] @ solved(others, True)[0], solved(others)[0]
        course, seen = columns[:, trend] @ amounts[trend], np.flatnonzero(others)
        nearest = place[block].clip(place[seen[0]], place[seen[-1]])
        faded = np.exp(-BLOCKS * np.abs(place[block] - nearest) / np.ptp(place))
        level = course[seen].mean()
        misses.append(weight[block] * (residual[block] - plain))
        offered.append(
            weight[block] * (columns[block][:, ~trend] @ amounts[~trend] + level - plain)
        )
        trends.append(weight[block] * faded * (np.interp(nearest, place, course) - level))
    own = _earned(misses, offered)
    misses = [miss - own * each for miss, each in zip(misses, offered)]
    # Only the first block and the last lie beyond the rest, as a forecast does.
    of_trend = _earned([misses[0], misses[-1]], [trends[0], trends[-1]])
    left = np.full(len(weight), np.nan)
    left[rows] = np.concatenate(misses) / weight[rows]
    amounts, root = solved(weight)
    larger = np.where(np.arange(len(scales)) < count, 1, hidden_ratio())
    errors = ErrorModel.of(residual, weight, elapsed)
    hidden = _solved(errors, (columns * larger)[weight > 0], point, term.noise_variance)[1]
    return TermForecast(
        shapes=shapes,
        amounts=scales * amounts,
        root=scales[:, None] * root,
        hidden_root=(scales * larger)[:, None] * hidden,
        weight=own,
        trend_weight=of_trend,
        left=left,
    )
