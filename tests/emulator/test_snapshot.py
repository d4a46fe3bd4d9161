"""A JAX simulator in place of an ensemble."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._emulator.snapshot import Snapshot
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


GAIN = 1.0


def amplified(z):
    return GAIN * z @ toy.SHAPES


@pytest.mark.parametrize("x64", [True, False])
def test_each_fit_keeps_the_simulator_as_it_was_when_a_global_changes(x64, monkeypatch):
    fits, measured = {}, cj.Measurements(toy.observed(), noise_sd=toy.NOISE)
    with jax.enable_x64(x64):
        for gain in (1.0, 2.0):
            monkeypatch.setitem(globals(), "GAIN", gain)
            fits[gain] = cj.calibrate(amplified, measured, priors=toy.PRIORS, ess=100)
        for gain, fit in fits.items():
            assert fit.summary()["mean"].to_numpy() == pytest.approx(toy.TRUTH / gain, abs=0.04)
            np.testing.assert_allclose(
                fit.emulator(toy.TRUTH), gain * toy.TRUTH @ toy.SHAPES, atol=1e-5
            )
        doubled = fits[1.0].predict(amplified).table["mean"]
    np.testing.assert_allclose(doubled, 2 * fits[1.0].predict().table["mean"], atol=0.01)


def test_an_array_that_is_changed_in_place_does_not_reach_a_snapshot(x64):
    shapes = toy.SHAPES.copy()
    inner = jax.jit(lambda z: z @ shapes)
    snapshot = Snapshot(lambda z: jax.lax.map(inner, z[None])[0] + shapes[0], ("a", "b"))
    shapes[:] = 0
    np.testing.assert_allclose(snapshot(toy.TRUTH), toy.TRUTH @ toy.SHAPES + toy.SHAPES[0])
