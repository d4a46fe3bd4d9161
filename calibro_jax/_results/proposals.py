"""Where to run the simulator next, so that the emulator's error stops mattering."""

import functools

import numpy as np
import pandas as pd
from scipy import linalg

from calibro_jax._emulator.hyperparameters import Hyperparameters
from calibro_jax._emulator.kernels import correlation
from calibro_jax._errors import InputError, check_whole
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._runtime.gaussian import stable_cholesky
from calibro_jax._runtime.threads import fitting
from calibro_jax._search.batches import most_informative

_LEAST_CANDIDATES, _CANDIDATES_PER_RUN = 300, 4  # so that each run has several to be chosen from
_BROADENING = 1.3  # A coarse emulator can put the posterior in slightly the wrong place.


def _covariance(kernel: Hyperparameters, design: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """One process's between the candidates (n, P), given the runs, as a share of its amplitude."""
    correlate = functools.partial(
        correlation, roughness=kernel.roughness, xp=np, kernel=kernel.kernel
    )
    factor = stable_cholesky(correlate(design, design), kernel.diagonal / kernel.amplitude)
    known = linalg.solve_triangular(factor, correlate(design, candidates), lower=True)
    return correlate(candidates, candidates) - known.T @ known


def propose_runs(model: FittedModel, count: int, seed: int) -> pd.DataFrame:
    """The `most_informative` among draws of a broadened posterior."""
    check_whole("count", count, 1)
    trainings = [(s.training, s.error.total_variance) for s in model.series if s.training]
    if not trainings:
        raise InputError("This fit calls the simulator itself, so it needs no further runs.")
    u = model.priors.table.to_unbounded(
        model.sample(max(_LEAST_CANDIDATES, _CANDIDATES_PER_RUN * count), seed), np
    )
    stretch = np.random.default_rng(seed).uniform(1, _BROADENING, (len(u), 1))
    candidates = model.priors.table.to_parameters(u.mean(0) + stretch * (u - u.mean(0)), np)
    covariance, noise = np.zeros((len(u),) * 2), np.full(len(u), 1e-12)
    with fitting():
        for training, borne in trainings:
            points = training.scaled(training.design), training.scaled(candidates)
            for kernel, variance in zip(training.kernels, training.coefficients.var(0) / borne):
                covariance += kernel.amplitude * variance * _covariance(kernel, *points)
                noise += kernel.diagonal * variance
        chosen = most_informative(covariance, noise, np.ones(len(u), bool), count)
    return pd.DataFrame(candidates[chosen], columns=list(model.priors.names))[
        list(model.simulator_priors.names)
    ]
