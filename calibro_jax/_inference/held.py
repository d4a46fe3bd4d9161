"""Inert parameters are left out of the sampling, and given their priors afterwards."""

from dataclasses import replace

import jax
import numpy as np

from calibro_jax._data.priors import Priors
from calibro_jax._emulator.training import Training
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._sampling.ais import AnnealedSample


def only(priors: Priors, active: np.ndarray) -> Priors:
    """The priors of the parameters that are true in ``active`` (P,)."""
    names, descriptions = (
        tuple(np.array(each)[active].tolist()) for each in (priors.names, priors.descriptions)
    )
    return Priors(names, descriptions, jax.tree.map(lambda column: column[active], priors.table))


def _widened(
    values: np.ndarray, active: np.ndarray, others: np.ndarray | float = 0.0
) -> np.ndarray:
    whole = np.array(np.broadcast_to(others, (*values.shape[:-1], len(active))))
    whole[..., active] = values
    return whole


def _with_inert_inputs(training: Training, design: np.ndarray, active: np.ndarray) -> Training:
    return replace(
        training,
        design=design,
        kernels=tuple(
            replace(k, roughness=_widened(k.roughness, active)) for k in training.kernels
        ),
        bend=None if training.bend is None else _widened(training.bend, active),
    )


def with_held(
    model: FittedModel, priors: Priors, active: np.ndarray, design: np.ndarray
) -> FittedModel:
    """A model of the ``active`` parameters as one of them all. ``design`` is that of its emulators."""
    generator = np.random.default_rng([model.seed, 0])

    def with_prior_draws(run: AnnealedSample) -> AnnealedSample:
        first, count = run.positions.shape[1] - active.sum(), len(run.positions)
        drawn = priors.table.quantile_unbounded(generator.random((count, len(active))))
        parameters = _widened(run.positions[:, first:], active, drawn)
        return replace(run, positions=np.hstack([run.positions[:, :first], parameters]))

    return replace(
        model,
        priors=priors,
        series=tuple(
            replace(
                each, training=each.training and _with_inert_inputs(each.training, design, active)
            )
            for each in model.series
        ),
        best_fit=_widened(model.best_fit, active, priors.table.quantile(np.array([[0.5]]))[0]),
        posterior=with_prior_draws(model.posterior),
        evidence=model.evidence and with_prior_draws(model.evidence),
    )
