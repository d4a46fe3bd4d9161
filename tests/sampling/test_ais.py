import os
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import calibro_jax as cj
from benchmarks.known_targets import banana, known_targets, two_modes
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling import ais as sampler
from calibro_jax._sampling import tuning
from calibro_jax._sampling.ais import Effort
from calibro_jax._sampling.costs import CALIBRATION
from calibro_jax._sampling.kernel import Trace
from calibro_jax._sampling.logarithms import Logarithms
from calibro_jax._sampling.mixture import Mixture
from calibro_jax._sampling.modes import find_modes
from calibro_jax._sampling.paths import AnnealingPath, Chains
from calibro_jax._sampling.shear import Shear, fit_shear
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import effective_size, hdi, resample


def assert_recovers(result, truth):
    assert result.ess > 400 and result.log_evidence.se < 0.1 and not result.warnings
    assert abs(result.log_evidence.estimate - truth) < 4 * result.log_evidence.se


@pytest.mark.parametrize("name", known_targets())
def test_known_evidence(name):
    density, prior, truth = known_targets()[name]
    result = cj.ais(density, prior)
    assert_recovers(result, truth)
    if density is two_modes:
        assert result.weights @ (result.draws[:, 0] > 0) == pytest.approx(0.2, abs=0.06)


@pytest.mark.slow
def test_annealing_from_the_prior_is_right_and_repeatable():
    _, prior, truth = known_targets()["banana"]
    first, second = (cj.ais(banana, prior, start="prior", seed=3) for _ in range(2))
    assert_recovers(first, truth)
    assert len(first.temperatures) > 8
    np.testing.assert_array_equal(first.log_weights, second.log_weights)


def test_a_density_without_gradients_and_with_holes():
    def density(x):
        square = jax.lax.while_loop(
            lambda s: s[0] < x[0] ** 2 - 1e9, lambda s: (s[0] + 1, s[1] * x[0]), (0.0, x @ x)
        )[1]
        return jnp.where(x[0] > 0, -2 * square, jnp.nan)

    assert_recovers(cj.ais(density, 2, start="prior"), np.log(np.pi / 4))


def test_a_spent_budget_warns():
    with pytest.warns(cj.CalibrationWarning, match="low_ess"):
        result = cj.ais(banana, 2, start="prior", budget=100)
    assert result.warnings[0].figure == result.ess < 400


@pytest.mark.parametrize("annealed, kept", [(0.02, False), (0.4, True)])
def test_annealing_is_charged_for_its_gradients_and_kept_only_if_it_pays(
    monkeypatch, annealed, kept
):
    """Direct draws count 3 times in 1,000. A chain of 84 evaluations must do 84 times as well."""
    start, gradients = Mixture.of(np.ones(1), np.zeros((1, 2)), np.eye(2)[None]), []

    def run(path, target, generator, count, adaptation):
        gradients.append(count * path.length * (path.leapfrogs + 1))
        weights = np.where(np.arange(count) < annealed * count, 0.0, -50.0)
        trace = Trace(*generator.random((3, count, path.length)))
        return Chains(generator.standard_normal((count, 2)), weights, trace, 0.0)

    monkeypatch.setattr(tuning, "fit_start", lambda *_: (start, 0.003, 0))
    monkeypatch.setattr(AnnealingPath, "run", run)
    target = Target(None, None, lambda g, n: g.standard_normal((n, 2)), 2, 2, cost=CALIBRATION)
    path, _, spent = tuning.tune(target, start, np.random.default_rng(0), False, 600_000, 400)
    assert (path.length > 1) == kept and 2 * sum(gradients) < spent <= 600_000


def test_conjugate_numpyro_model():
    y = np.array([0.3, 1.4, 0.9, 2.2, 1.1])

    def model(y):
        precision = numpyro.sample("precision", dist.Gamma(3.0, 2.0))
        mean = numpyro.sample("mean", dist.Normal(0, precision**-0.5))
        numpyro.deterministic("sd", precision**-0.5)
        numpyro.sample("y", dist.Normal(mean, precision**-0.5), obs=y)

    result = cj.ais(model, args=(y,))
    assert_recovers(
        result, stats.multivariate_t(np.zeros(5), 2 / 3 * (np.eye(5) + 1), df=6).logpdf(y)
    )
    assert set(result.draws) == {"precision", "mean", "sd"}
    assert result.weights @ result.draws["mean"] == pytest.approx(y.sum() / 6, abs=0.05)


def test_a_density_that_is_nowhere_finite_is_refused():
    with pytest.raises(cj.InputError, match="NaN or infinite"):
        cj.ais(lambda x: jnp.nan * x[0], 1)


def test_chains_are_sharded_over_several_devices():
    code = """
import jax, numpy as np, calibro_jax as cj
from calibro_jax._runtime.programs import Program
original, spans = Program.__call__, set()
def spy(*arguments):
    result = original(*arguments)
    spans.add(len(result[0].sharding.device_set))
    return result
Program.__call__ = spy
evidence = cj.ais(lambda x: -8 * (x - 1) @ (x - 1), 2, start="prior").log_evidence
assert max(spans) == 3, spans
assert abs(evidence.estimate - np.log(np.pi / 8)) < 4 * evidence.se
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, check=True)


@given(st.integers(0, 999), st.integers(1, 6))
def test_straightening_is_invertible_with_the_stated_jacobian(seed, dimension):
    x = np.random.default_rng(seed).normal(0, 0.5, (400, dimension))
    x[:, -1] = 0.1 * x[:, -1] + x[:, 0] ** 2 / 3
    shear = fit_shear(
        x, np.full(400, 1 / 400), 400, np.ones(dimension), np.arange(dimension) % 2 == 0
    )
    np.testing.assert_allclose(shear.bend(shear.straighten(x)), x, atol=1e-7)
    jacobian = (shear.straighten(x[0] + 1e-6 * np.eye(dimension)) - shear.straighten(x[:1])) / 1e-6
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(shear.log_slopes(x[0]).sum(), abs=1e-3)


@given(st.integers(0, 999), st.floats(0, 3), st.floats(-1, 1))
def test_logarithms_are_invertible_with_the_stated_jacobian(seed, floor, location):
    logs = Logarithms(
        np.array([1.0, 0.0]), np.full(2, floor), np.full(2, location), np.full(2, 0.7)
    )
    shear, x = (
        replace(Shear.none(2), logarithms=logs),
        np.random.default_rng(seed).normal(size=(9, 2)),
    )
    np.testing.assert_allclose(shear.bend(shear.straighten(x)), x, atol=1e-7)
    slopes = (shear.warp(x + 1e-6) - shear.warp(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(shear.log_slopes(x), np.log(slopes), atol=1e-5)


def test_a_product_that_the_data_fix_to_a_thousandth_needs_no_annealing():
    """a, b and c are uniform from 0.1 to 10. ln(a b) and ln(a / c) are seen to be 0."""

    def density(_, x):
        a, b, c = jnp.log(0.1 + 9.9 * jax.scipy.stats.norm.cdf(x))
        prior = jax.scipy.stats.norm.logpdf(x).sum()
        return prior, prior + jax.scipy.stats.norm.logpdf(jnp.array([a + b, a - c]), 0, 1e-3).sum()

    logs = Logarithms(np.ones(3), np.full(3, 0.2 / 9.9), np.zeros(3), np.ones(3))
    target = Target(
        density,
        None,
        lambda g, n: g.normal(size=(n, 3)),
        3,
        3,
        bounded=np.ones(3, bool),
        logarithms=logs,
    )
    with fitting():
        generator = np.random.default_rng(0)
        run = sampler.sample(target, generator, Effort(), find_modes(target, generator, [], 5))
    assert len(run.temperatures) == 2 and run.evaluations < 30_000
    assert abs(run.log_evidence.estimate - np.log(9.9**-2)) < 4 * run.log_evidence.se


@pytest.mark.parametrize("prior_spread", [[1.0, 9.0], [9.0, 1.0]])
def test_a_banana_is_straightened_whichever_coordinate_is_wider(prior_spread):
    x = np.random.default_rng(0).normal(0, [1, 0.2], (1000, 2))
    x[:, 1] += x[:, 0] ** 2
    shear = fit_shear(x, np.full(1000, 1e-3), 1000, np.array(prior_spread), None)
    assert np.linalg.det(np.cov(shear.straighten(x).T)) == pytest.approx(0.2**2, rel=0.2)


@given(st.integers(0, 999))
def test_resampling_gives_each_draw_its_share(seed):
    generator = np.random.default_rng(seed)
    log_weights = generator.normal(0, 2, 50)
    counts = np.bincount(resample(log_weights, 500, generator), minlength=50)
    assert np.abs(counts - 500 * special.softmax(log_weights)).max() <= 1
    assert 1 <= effective_size(log_weights) <= 50


def test_weighted_hdi_of_an_exponential():
    grid = np.linspace(0, 20, 20001)
    assert hdi(grid, np.exp(-grid)) == pytest.approx((0, -np.log(0.05)), abs=0.01)


def test_the_standard_error_counts_the_normaliser_of_a_start_that_bounds_cut(monkeypatch):
    """A start that is the target, but for its mass beyond the bounds, has even weights."""
    shear = replace(Shear.none(3), warped=np.ones(3))
    start = replace(
        Mixture.of(np.ones(1), np.full((1, 3), 0.9), 0.1 * np.eye(3)[None], shear),
        prior_share=1e-12,
    )

    def density(_, x):
        prior = jnp.sum(jax.scipy.stats.norm.logpdf(x))
        return prior, start.log_density(x[None], prior[None], jnp)[0]

    target = Target(density, None, lambda generator, n: generator.normal(size=(n, 3)), 3, 3)
    monkeypatch.setattr(sampler, "tune", lambda *_: (AnnealingPath.direct(start), 1.0, 0))
    with fitting():
        found = [
            sampler.sample(target, np.random.default_rng(seed), Effort(), start).log_evidence
            for seed in range(100)
        ]
    spread = np.std([each.estimate for each in found])
    assert np.mean([each.se for each in found]) == pytest.approx(spread, rel=0.25)
