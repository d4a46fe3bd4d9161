"""A JAX simulator in place of an ensemble."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import calibro_jax as cj
from tests import toy


@pytest.mark.slow
def test_a_simulator_with_numpy_constants_serves_float32_before_and_after_its_fit():
    shapes = toy.SHAPES.copy()
    simulate = jax.jit(lambda z: (z[:, None] * shapes).sum(0))
    before = simulate(toy.TRUTH)
    fit = cj.calibrate(simulate, cj.Measurements(toy.observed()), priors=toy.PRIORS, ess=100)
    np.testing.assert_allclose(fit.emulator(toy.TRUTH), before, atol=1e-5)
    assert fit.sobol().overall["total"].sum() == pytest.approx(1, abs=0.03)
    assert (jnp.ones(96) * shapes).dtype == np.float32


def test_a_simulator_that_jax_cannot_trace_is_explained():
    with pytest.raises(cj.InputError, match="jax.numpy"):
        cj.calibrate(
            lambda z: np.asarray(z) @ toy.SHAPES, cj.Measurements(toy.observed()), priors=toy.PRIORS
        )
