"""Inert parameters are left out of the sampling, and given their priors afterwards."""

from dataclasses import replace

import numpy as np

from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.arrays import spread_over
from calibro_jax._sampling.ais import AnnealedSample


def with_held(
    model: FittedModel, priors: Priors, active: np.ndarray, design: np.ndarray
) -> FittedModel:
    """A model of the ``active`` parameters as one of them all. ``design`` is that of its emulators."""
    generator = np.random.default_rng([model.seed, 0])

    def with_prior_draws(run: AnnealedSample) -> AnnealedSample:
        first, count = run.positions.shape[1] - active.sum(), len(run.positions)
        drawn = priors.table.sample_unbounded(generator, count)
        parameters = spread_over(run.positions[:, first:], active, drawn)
        return replace(run, positions=np.hstack([run.positions[:, :first], parameters]))

    return replace(
        model,
        priors=priors,
        series=tuple(
            replace(each, training=each.training and each.training.with_idle_inputs(design, active))
            for each in model.series
        ),
        best_fit=spread_over(model.best_fit, active, priors.table.marginal_quantile([0.5])[0]),
        posterior=with_prior_draws(model.posterior),
        evidence=model.evidence and with_prior_draws(model.evidence),
    )
