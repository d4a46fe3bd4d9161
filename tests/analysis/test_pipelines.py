"""A fit inside other JAX and NumPyro programs."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpyro import infer, optim

import calibro_jax as cj
from tests import toy


def test_importing_and_fitting_leave_the_settings_alone():
    code = "import jax; a = dict(jax.config.values); from calibro_jax import *; "
    code += "assert all(jax.config.values[key] == value for key, value in a.items())"
    subprocess.run([sys.executable, "-c", code], check=True)
    before = dict(jax.config.values)
    with jax.numpy_rank_promotion("raise"):
        toy.calibrate()
    assert all(jax.config.values[key] == value for key, value in before.items())
    assert jnp.ones(1).dtype == jnp.float32


def test_pytrees_pass_through_every_transformation_in_either_precision(fit):
    def program(emulator, density, discrepancy, draws):
        def one(total, z):
            value, gradient = jax.value_and_grad(density)(z)
            return total + value, (emulator(z), gradient)

        total, (means, gradients) = jax.lax.scan(one, 0.0, draws)
        other = jax.value_and_grad(discrepancy)(jnp.array([3.7, -3, -1, -1, -2, -2, -3, -4]))
        return total / len(draws), means, gradients, jax.vmap(emulator.variance)(draws), *other

    arguments = (
        fit.emulator,
        fit.log_density,
        fit.discrepancy_log_density,
        fit.sample(20).to_numpy(),
    )
    single = jax.device_get(jax.jit(program)(*arguments))
    with jax.enable_x64(True):
        double = jax.device_get(jax.jit(program)(*arguments))
    assert all(
        a.dtype == np.float32 and b.dtype == np.float64 and np.isfinite(a).all()
        for a, b in zip(single, double)
    )
    noise, sd = fit.measured.noise_sd, fit.summary()["sd"].to_numpy()
    assert abs(single[1] - double[1]).max() < 0.01 * noise
    assert abs(np.sqrt(single[3]) - np.sqrt(double[3])).max() < 0.01 * noise
    assert abs(single[0] - double[0]) < 0.05 and abs(single[4] - double[4]) < 0.1
    assert abs((single[2] - double[2]) * sd).max() < 0.1


def test_float32_keeps_its_digits_where_the_emulator_is_all_but_exact():
    """Many runs of a smooth response give the worst-conditioned kernels."""
    time, priors = np.linspace(0, 1, toy.STEPS), {"level": (1, 3), "rate": (1, 6)}
    table = cj.design(priors, toy.RUNS)
    runs = cj.Ensemble(
        table, [level * np.exp(-rate * time) for level, rate in table.values], priors
    )
    noise = np.random.default_rng(0).normal(0, 0.002, toy.STEPS)
    fit = toy.calibrate(runs, 2.7 * np.exp(-5 * time) + noise, 0.002)
    draws, sd = fit.sample(20).to_numpy(), fit.summary()["sd"].to_numpy()

    def at(emulator, density, z):
        return emulator(z), jax.grad(density)(z), jax.hessian(density)(z)

    program = jax.jit(jax.vmap(at, (None, None, 0)))
    single = jax.device_get(program(fit.emulator, fit.log_density, draws))
    with jax.enable_x64(True):
        double = jax.device_get(program(fit.emulator, fit.log_density, draws))
    for low, high, scale in zip(single, double, (1 / 0.002, sd, np.outer(sd, sd))):
        assert low.dtype == np.float32 and abs((low - high) * scale).max() < 0.01


def test_closures_work_in_one_precision_after_the_other():
    fit, programs = toy.calibrate(), []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            programs.append(jax.jit(lambda z: fit.emulator(z).sum() + fit.log_density(z)))
            assert programs[-1](toy.TRUTH).dtype == (np.float64 if x64 else np.float32)


@pytest.mark.slow
def test_a_simulator_with_numpy_constants_serves_float32_before_and_after_its_fit():
    shapes = toy.SHAPES.copy()
    simulate = jax.jit(lambda z: (z[:, None] * shapes).sum(0))
    before = simulate(toy.TRUTH)
    fit = cj.calibrate(simulate, cj.Measurements(toy.observed()), priors=toy.PRIORS, ess=100)
    np.testing.assert_allclose(fit.emulator(toy.TRUTH), before, atol=1e-5)
    assert fit.sobol().overall["total"].sum() == pytest.approx(1, abs=0.03)
    assert (jnp.ones(96) * shapes).dtype == np.float32


def test_gradient_of_the_mode(fit, x64):
    y, noise = fit.measured.observed, fit.measured.noise_sd
    direction, sd = np.sin(np.arange(384) / 20), fit.summary()["sd"].to_numpy()
    by_y, by_noise = jax.jacobian(fit.mode, (0, 1))(y, noise)
    expected = (
        fit.mode(y + 1e-3 * direction, noise) - fit.mode(y - 1e-3 * direction, noise)
    ) / 2e-3
    np.testing.assert_allclose(by_y @ direction / sd, expected / sd, rtol=0.01, atol=0.01)
    expected = (fit.mode(y, noise + 0.005) - fit.mode(y, noise - 0.005)) / 0.01
    np.testing.assert_allclose(by_noise / sd, expected / sd, atol=0.01)


@pytest.mark.parametrize("method, solver", [("robust", "skip"), ("paper", "exact")])
def test_gradient_of_the_evidence_matches_refitting(method, solver):
    def refit(y, noise=toy.NOISE):
        return toy.calibrate(
            None, y, noise, {"wind": toy.WIND}, method=method, discrepancy=solver, ess=600
        )

    def slope(above, below, step):
        return (
            np.log(10)
            * (above.log10_evidence.estimate - below.log10_evidence.estimate)
            / (2 * step)
        )

    y, direction = toy.observed(), toy.observed() - toy.TRUTH @ toy.SHAPES
    gradient = refit(y).evidence_gradient()
    expected = slope(refit(y + 0.05 * direction), refit(y - 0.05 * direction), 0.05)
    assert gradient.observed @ direction == pytest.approx(expected, rel=0.04)
    expected = slope(refit(y, 0.16), refit(y, 0.14), 0.01)
    assert refit(y, 0.15).evidence_gradient().noise_sd == pytest.approx(expected, rel=0.1)


def test_evidence_gradient_passes_through_the_scalable_solver(paper_fit, x64):
    from dataclasses import replace

    record, series = paper_fit._record, paper_fit._record.series[0]
    run = series.discrepancy.run
    few = replace(run, positions=run.positions[:40], log_weights=run.log_weights[:40])

    def with_rank(rank):
        changed = replace(series, discrepancy=replace(series.discrepancy, run=few, rank=rank))
        return cj.Fit._of(replace(record, series=(changed,))).evidence_gradient().observed

    exact = with_rank(0)
    assert np.linalg.norm(with_rank(128) - exact) < 0.02 * np.linalg.norm(exact)


def test_nuts_and_svi_agree_with_the_posterior():
    fit = toy.calibrate(toy.runs({"a": (0.0, 2.0), "b": dist.Gamma(8.0, 20.0)}))
    summary = fit.summary()
    mcmc = infer.MCMC(
        infer.NUTS(fit.numpyro_model), num_warmup=300, num_samples=1500, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    guide = infer.autoguide.AutoNormal(fit.numpyro_model)
    rate = optax.cosine_decay_schedule(0.05, 3000)
    svi = infer.SVI(fit.numpyro_model, guide, optim.Adam(rate), infer.Trace_ELBO())
    medians = guide.median(svi.run(jax.random.key(0), 3000, progress_bar=False).params)
    for name, draws in mcmc.get_samples().items():
        mean, sd = summary.loc[name, ["mean", "sd"]]
        assert abs(draws.mean() - mean) < 0.15 * sd and draws.std() == pytest.approx(sd, rel=0.12)
        assert abs(medians[name] - mean) < 0.5 * sd


@pytest.mark.parametrize(
    "prior", [dist.Normal(2000, 100), dist.Gamma(8, 20), dist.TruncatedNormal(-50, 2, high=-3)]
)
def test_numpyro_starts_inside_the_prior(prior):
    from calibro_jax._analysis.numpyro_export import _prior
    from calibro_jax._data.priors import make_priors

    support = _prior(make_priors({"k": prior}).table, 0).support
    starts = dist.biject_to(support)(jnp.array([-2.0, 2.0]))
    assert np.sort(prior.cdf(starts)) == pytest.approx([0.02, 0.98], abs=0.02)


def test_a_simulator_that_jax_cannot_trace_is_explained():
    with pytest.raises(cj.InputError, match="jax.numpy"):
        cj.calibrate(
            lambda z: np.asarray(z) @ toy.SHAPES, cj.Measurements(toy.observed()), priors=toy.PRIORS
        )
