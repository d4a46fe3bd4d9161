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

_LEAST_CANDIDATES, _CANDIDATES_PER_RUN = 300, 4
_BROADENING = 1.3  # A coarse emulator can put the posterior in slightly the wrong place.


class _Component:
    """One process's variance at the candidates, as runs are added. It needs no outputs."""

    def __init__(self, kernel: Hyperparameters, design: np.ndarray, candidates: np.ndarray) -> None:
        self.correlate = functools.partial(
            correlation, roughness=kernel.roughness, xp=np, kernel=kernel.kernel
        )
        self.candidates = candidates
        self.nugget = kernel.diagonal / kernel.amplitude
        factor = stable_cholesky(self.correlate(design, design), self.nugget)
        cross = self.correlate(design, candidates)
        self.known = linalg.solve_triangular(factor, cross, lower=True)

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(1 - np.sum(self.known**2, axis=0), 0)

    def add(self, index: int) -> None:
        prior = self.correlate(self.candidates[[index]], self.candidates)[0]
        left = prior - self.known[:, index] @ self.known
        self.known = np.vstack([self.known, left / np.sqrt(max(left[index], 0) + self.nugget)])


def propose_runs(model: FittedModel, count: int, seed: int) -> pd.DataFrame:
    """Among draws of a broadened posterior, take in turn the one the emulator knows least about."""
    check_whole("count", count, 1)
    trainings = [(s.training, s.error.total_variance) for s in model.series if s.training]
    if not trainings:
        raise InputError("This fit calls the simulator itself, so it needs no further runs.")
    u = model.priors.table.to_unbounded(
        model.sample(max(_LEAST_CANDIDATES, _CANDIDATES_PER_RUN * count), seed), np
    )
    stretch = np.random.default_rng(seed).uniform(1, _BROADENING, (len(u), 1))
    candidates = model.priors.table.to_parameters(u.mean(0) + stretch * (u - u.mean(0)), np)
    with fitting():
        components = [
            (
                kernel.amplitude * variance / noise,
                _Component(kernel, training.scaled(training.design), training.scaled(candidates)),
            )
            for training, noise in trainings
            for kernel, variance in zip(training.kernels, training.coefficients.var(0))
        ]
        chosen: list[int] = []
        for _ in range(count):
            uncertainty = sum(weight * component.variance for weight, component in components)
            chosen.append(int(np.argmax(np.where(np.isin(range(len(u)), chosen), -1, uncertainty))))
            for _, component in components:
                component.add(chosen[-1])
    return pd.DataFrame(candidates[chosen], columns=list(model.priors.names))[
        list(model.simulator_priors.names)
    ]
