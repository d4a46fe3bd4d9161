"""Both forms of the filter, against the dense covariance."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibro_jax._likelihoods import kalman

FILTERS = {each.__name__: jax.jit(each) for each in (kalman.in_sequence, kalman.in_parallel)}


@pytest.mark.parametrize("name", FILTERS)
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-8, 12), st.floats(-1, 8))
def test_a_filter_gives_the_gaussian_terms(name, seed, log_ratio, log_memory):
    generator, steps, ratio = np.random.default_rng(seed), 37, np.exp(log_ratio)
    elapsed, weight = generator.choice([1.0, 9.0], steps), generator.choice([0, 0.5, 1], steps)
    columns, place = generator.standard_normal((steps, 2)), np.cumsum(elapsed)
    with jax.enable_x64(True):
        found = FILTERS[name](ratio, np.exp(-elapsed / np.exp(log_memory)), weight, columns)
    excess, predicted = map(np.asarray, found)
    process = ratio * np.exp(-np.abs(place[:, None] - place) / np.exp(log_memory))
    covariance = np.eye(steps) + np.outer(weight, weight) * process
    whitened = (columns - predicted) * (weight / np.sqrt(1 + excess))[:, None]
    weighted = weight[:, None] * columns
    assert np.log1p(excess).sum() == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-7)
    np.testing.assert_allclose(
        whitened.T @ whitened, weighted.T @ np.linalg.solve(covariance, weighted), 1e-6, 1e-9
    )
