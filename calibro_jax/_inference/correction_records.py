"""What a fit keeps of its correction."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._diagnosis.term_shapes import TermShapes
from calibro_jax._sampling.ais import AnnealedSample


@dataclass(frozen=True, eq=False)
class MissingTerm:
    """Of one series, on its fitted scale. Each moment is a mean and a variance, (2, N)."""

    shapes: TermShapes
    simulated: np.ndarray  # the moments of the simulator alone,
    term: np.ndarray  # of the term,
    total: np.ndarray  # and of their sum, in which most of their variances cancel
    noise_variance: float  # at a step of weight 1
    slow_variance: float  # of the error that is still left
    amplitudes: np.ndarray | None = None  # of each group of shapes, as far as the record shows them
    memory: float = 0.0  # of that slow error, in typical steps
    amounts: np.ndarray | None = (
        None  # (n, M), draws of the patterns' own. Files before format 4 have only these.
    )


@dataclass(frozen=True, eq=False)
class Correction:
    """The posterior of the parameters, with a term for the confirmed causes integrated out."""

    posterior: AnnealedSample  # positions in the priors' unbounded coordinates
    draws: np.ndarray  # (n, P), equally weighted, in the user's units
    terms: tuple[MissingTerm, ...]  # one per series
