"""The integrated density and the term's draws, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from calibro_jax._diagnosis.errors_in_time import ErrorModel
from calibro_jax._diagnosis.term_integration import Integrated
from calibro_jax._diagnosis.term_sizes import Sizes, Whitened
from calibro_jax._runtime.arrays import pad

STEPS, OWNERS = 40, np.array([0, 0, 0, 1, 1])
DRAWS = [Sizes(np.array([0.3, -1.0]), -1.0, (0, 1)), Sizes(np.array([-0.5, 0.2]), -0.7, (-1, 2))]


class Case:
    def __init__(self, seed):
        self.generator = generator = np.random.default_rng(seed)
        self.weight, self.elapsed = (
            generator.uniform(0.5, 2, STEPS),
            generator.uniform(0.5, 3, STEPS),
        )
        self.patterns, self.basis = (
            generator.normal(size=(STEPS, 5)),
            generator.normal(size=(STEPS, 3)),
        )
        self.observed, self.origin = generator.normal(size=(2, STEPS))
        w = self.weight[:, None]
        self.frame = np.linalg.qr(w * self.basis)[0]
        miss = w * (self.observed - self.origin)[:, None]
        errors = ErrorModel(miss[:, 0], self.weight, self.elapsed)
        whitened = Whitened(errors, w * self.patterns, OWNERS, np.hstack([self.frame, miss]))
        self.emulator_error = np.diag([0.5, 0.3, 0.2])
        self.projector = self.frame.T * self.weight
        self.integrated = Integrated(
            whitened, self.projector, self.origin, self.emulator_error, DRAWS, np.zeros(2)
        )
        self.observation = self.integrated.term(None)[1]

    def covariances(self, sizes, variance):
        """Of the term, and of everything else."""
        place = np.cumsum(self.elapsed)
        slow = sizes.slow_variance * np.exp(
            -np.abs(place - place[:, None]) / np.exp(1.2 * sizes.cell[1])
        )
        term = self.patterns * np.exp(2 * sizes.log_amplitudes)[OWNERS] @ self.patterns.T
        lifted = self.frame / self.weight[:, None]
        emulator = variance * lifted @ self.emulator_error @ lifted.T
        return term, slow + np.diag(sizes.noise_variance / self.weight**2) + emulator

    def log_densities(self, series, variance):
        totals = (sum(self.covariances(sizes, variance)) for sizes in DRAWS)
        return np.array(
            [stats.multivariate_normal(series, c).logpdf(self.observed) for c in totals]
        )


@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(0, 30))
def test_the_density_is_that_of_the_whole_series(seed, variance):
    case = Case(seed)
    series = case.origin + case.basis @ case.generator.normal(size=3)
    ours = case.observation.terms(pad(case.projector @ series, 16), variance, np)[0]
    constant = np.log(case.weight).sum() - STEPS * np.log(2 * np.pi) / 2
    np.testing.assert_allclose(ours + constant, case.log_densities(series, variance), atol=1e-6)


@pytest.mark.parametrize("variance", [0.0, 20.0])
def test_draws_of_the_term_have_the_conditional_mean(variance):
    case = Case(1)
    series = case.origin + case.basis @ np.array([0.5, -0.3, 0.2])
    draws = [
        case.integrated.draw_term(case.observation, series, variance, case.generator)[0]
        for _ in range(2000)
    ]
    terms, miss = np.array(draws) @ case.patterns.T, case.observed - series
    means = [
        t @ np.linalg.solve(t + rest, miss)
        for t, rest in (case.covariances(s, variance) for s in DRAWS)
    ]
    expected = special.softmax(case.log_densities(series, variance)) @ means
    np.testing.assert_array_less(np.abs(terms.mean(0) - expected), 0.12 * terms.std(0))
