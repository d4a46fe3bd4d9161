"""Derivatives of the log evidence: the posterior mean of the log density's own derivative."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._inference import discrepancy
from calibro_jax._inference.choice import evidence_term, likelihood_for_evidence
from calibro_jax._inference.common_steps import evidence_anew
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.published import white_log_evidence
from calibro_jax._inference.targets import target_of
from calibro_jax._model import solvers
from calibro_jax._model.observation import Term
from calibro_jax._results.naming import per_series
from calibro_jax._runtime.arrays import Array, pad
from calibro_jax._runtime.devices import vector_width
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import fitting, on_every_core
from calibro_jax._sampling.ais import AnnealedSample
from calibro_jax._sampling.target import Density, Target

_NEGLIGIBLE_WEIGHT = 1e-3  # of the mean weight: such draws hold under 0.1% together


@dataclass(frozen=True, eq=False)
class EvidenceGradient:
    """Derivatives of ln evidence. With several series, each is a dict by series.

    Attributes:
        observed: By each measurement, (N,); 0 at a gap, and at a reading that is censored.
        noise_sd: By the noise level. A level that was estimated is otherwise held fixed.

    Example:
        >>> most_surprising = fit.evidence_gradient().observed.abs().idxmax()
    """

    observed: pd.Series | dict[str, pd.Series]
    noise_sd: float | dict[str, float]


def _chunk_gradient(
    density: Density, pick: Any, data: Any, positions: Array, weights: Array
) -> Any:
    def total(data: Any) -> Array:
        return weights @ jax.vmap(lambda x: density(data, x)[1])(positions)

    return pick(jax.grad(total, allow_int=True)(data))


def _expected_gradient(target: Target, run: AnnealedSample, pick: Any) -> Any:
    """The mean, over the weighted draws, of the gradient by the ``pick``-ed parts of the data."""
    weights, size = run.weights, vector_width(target.bytes_per_chain, 32, target.matrix_size)
    kept = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT / len(weights))
    data = jax.device_put(target.data)

    def chunk(first: int) -> Any:
        rows = kept[first : first + size]
        positions = pad(run.positions[np.resize(rows, size)], size, target.width)
        share = pad(weights[rows] / weights[kept].sum(), size)
        return jax.device_get(
            Program(_chunk_gradient, target.density, pick)(data, positions, share)
        )

    return jax.tree.map(lambda *parts: sum(parts), *on_every_core(chunk, range(0, len(kept), size)))


def _measurements(problem: Any) -> list[list[Array]]:
    return [[term.readings.observed, term.readings.noise_sd] for term in problem.terms]


def _statistics(density: Any) -> tuple[Array, ...]:
    return density.columns[:, -1], density.remainder, density.variance, density.rate


def _outside_basis(series: FittedSeries, term: Term, z: np.ndarray) -> tuple[Any, Any]:
    """The derivatives of the paper's second factor, ``p(v̂)``."""
    if series.discrepancy is None:
        gradient = jax.jit(jax.grad(white_log_evidence))(
            term, pad(z, term.surrogate.width)
        ).readings
        return np.asarray(gradient.observed), float(gradient.noise_sd)
    fitted, o, usable = series.discrepancy, term.readings, term.readings.weight > 0
    residuals = discrepancy.gather(series.measured, series.basis, series.offset)
    target = discrepancy.make_target(
        residuals, discrepancy.build(residuals, fitted.rank, fitted.guide)
    )
    by_column, by_remainder, by_variance, by_rate = _expected_gradient(
        target, fitted.run, _statistics
    )
    by_outside = by_column[: usable.sum()]
    if fitted.rank:  # Undo the compression, which is linear in the series.
        pivots = solvers.choose_pivots(residuals, fitted.guide, fitted.rank)
        interpolator = pivots.interpolator(fitted.rank)[1] * residuals.weight[:, None]
        noise_shape = target.data.noise_shape[: len(pivots.steps), : len(pivots.steps)]
        left = residuals.columns - interpolator @ target.data.columns[: len(pivots.steps)]
        by_outside = interpolator @ (noise_shape @ by_column[: len(pivots.steps)])
        by_outside += left @ (by_remainder + by_remainder.T)[:, -1]
    values, gradient = o.observed[usable], np.zeros(len(usable))
    gradient[usable] = residuals.weight * by_outside + by_variance * 2 * (
        values - values.mean()
    ) / len(values)
    return gradient, by_rate * 2 * o.rate * o.noise_sd


def _by_raw_values(measured: Measurements, gradient: np.ndarray) -> np.ndarray:
    """From a gradient by the transformed measurements. The Jacobian has a slope of its own."""
    if measured.transform is None:
        return gradient
    positive = measured._usable & (measured.observed > 0) & ~measured._censored
    values = np.where(positive, measured.observed, 1.0)
    own = -(1.0 if measured.transform == "log" else 0.5) / values
    return positive * (gradient * np.exp(measured._transform.log_slope(values)) + own)


def evidence_gradient(model: FittedModel) -> EvidenceGradient:
    """The derivatives by each measurement and by the noise level."""
    if any(s.evidence_likelihood != likelihood_for_evidence(s.measured) for s in model.series):
        model = evidence_anew(model)  # That of an earlier release was under another likelihood.
    if (run := model.evidence) is not None:
        terms = [
            evidence_term(s.measured, model.surrogate(s), s.working, s.error) for s in model.series
        ]
    else:
        terms, own = (
            list(map(model.term, model.series)),
            [s.own for s in model.series if s.own is not None],
        )
        run = replace(model.posterior, positions=np.hstack([*own, model.posterior.positions]))
    with fitting():
        gradients = _expected_gradient(
            target_of(model.priors.table, terms, padded=False), run, _measurements
        )
        for each, series, term in zip(gradients, model.series, terms):
            if series.measured._as_published:
                by_observed, by_noise = _outside_basis(series, term, model.best_fit)
                each[:] = each[0] + by_observed, each[1] + by_noise
    return EvidenceGradient(
        per_series(
            model.keys,
            (
                pd.Series(_by_raw_values(s.measured, g[0]), s.measured._index, name=s.name)
                for g, s in zip(gradients, model.series)
            ),
        ),
        per_series(model.keys, (float(g[1]) for g in gradients)),
    )
