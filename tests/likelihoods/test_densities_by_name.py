"""Each likelihood's density against SciPy's, and its integral over an emulator's error against quadrature."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import distributions as dist
from scipy import special, stats

import calibro_jax as cj
from benchmarks import likelihoods as study
from calibro_jax._data.readings import bills_of, named_likelihood, readings_of
from calibro_jax._likelihoods import registry
from calibro_jax._likelihoods.censoring import censored_log_prob
from calibro_jax._likelihoods.drift import Drift
from calibro_jax._likelihoods.interface import Gaussian
from calibro_jax._runtime.programs import Program

SERIES = study.decay(7.0, 10.0)


def output(mean, basis=None, variance=1.0):
    basis = np.zeros((len(mean), 0)) if basis is None else basis
    count = basis.shape[1]
    return Gaussian(
        jnp.asarray(mean), basis, jnp.zeros(count), jnp.full(count, variance), 0 * mean, False
    )


def built(observed, **settings):
    measured = cj.Measurements(observed, **settings)
    return named_likelihood(measured), readings_of(measured)


def log_prob(likelihood, readings, mean, own, *error):
    return jax.jit(lambda own: likelihood.log_prob(readings, output(mean, *error), own))(own)


def test_every_named_likelihood_is_in_the_study():
    assert set(registry.NAMES) <= set(study.CASES)


@pytest.mark.parametrize("name", study.CASES)
def test_the_density_and_its_prior_are_scipys(name, x64):
    case, y = study.CASES[name], study.readings(name, 0)
    likelihood, readings = built(y, **case.settings)
    priors = case.own_priors(y)
    own = np.linspace(-1.5, 1, len(priors))
    expected = case.log_prob(y, SERIES[None], *own[:, None, None]).sum()
    assert log_prob(likelihood, readings, SERIES, own) == pytest.approx(expected, abs=1e-3)
    expected = sum(prior(x) for prior, x in zip(priors.values(), own))
    assert jax.jit(type(likelihood).log_prior)(likelihood, readings, own) == pytest.approx(
        expected, abs=1e-4
    )


def hierarchical(simulated):
    typical = numpyro.sample("typical", dist.HalfNormal(1.0))
    sds = numpyro.sample("sds", dist.Uniform(0.0, typical).expand([2]))
    return dist.Normal(simulated, jnp.tile(sds, len(simulated) // 2))


@pytest.mark.parametrize("kind", ["student_t", "drift", hierarchical, "ranking", "bills"])
def test_the_prior_of_its_own_parameters_is_normalised_and_is_what_is_sampled(kind, x64):
    months = np.arange("2020-01", "2023-05", dtype="M8[M]").astype("M8[ns]")
    measured = cj.Measurements(study.readings("normal", 0), time=months)
    readings = readings_of(measured)
    likelihood = {"ranking": Drift.for_ranking(readings, 1), "bills": bills_of(measured)}.get(kind)
    likelihood = likelihood or built(measured.observed, likelihood=kind)[0]
    draws = likelihood.sample_prior(readings, np.random.default_rng(0), 20_000)
    spread = stats.iqr(draws, axis=0) / 4
    inner = stats.multivariate_normal(np.median(draws, axis=0), np.diag(spread**2))
    log_prior = Program(jax.vmap(type(likelihood).log_prior, (None, None, 0)))(
        likelihood, readings, draws
    )
    ratios = np.exp(inner.logpdf(draws) - np.asarray(log_prior))
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios)) and stats.sem(ratios) < 0.1


@pytest.mark.parametrize(
    ("name", "nats"), [("censored", 0.02), ("poisson", 0.02), ("student_t", 0.1)]
)
def test_the_emulators_error_is_integrated_out(name, nats, x64):
    case, y = study.CASES[name], study.readings(name, 2)
    likelihood, readings = built(y, **case.settings)
    own, amounts = np.array([-1.0, 1.5])[: likelihood.own_count], np.linspace(-5, 5, 2001)[:, None]
    basis = 0.1 * SERIES[:, None]
    terms = case.log_prob(y, SERIES + amounts * basis.T, *own[:, None, None]).sum(1)
    expected = special.logsumexp(terms + stats.norm.logpdf(amounts[:, 0]), b=0.005)
    assert log_prob(likelihood, readings, SERIES, own, basis) == pytest.approx(expected, abs=nats)
    assert abs(log_prob(likelihood, readings, SERIES, own) - expected) > 3 * nats


@jax.jit
def _t_tails(df, x):
    at = jnp.array([0.0, 1e6])
    return censored_log_prob(dist.StudentT(df, jnp.stack([x, 1e6 - x]), 1.0), at, (0.0, 1e6))


@given(st.floats(0.7, 300), st.floats(-40, 40))
def test_a_censored_student_t_has_scipys_tails(df, x):
    with jax.enable_x64(True):
        assert np.asarray(_t_tails(df, x)) == pytest.approx(
            [stats.t.logsf(x, df)] * 2, abs=2e-3, rel=1e-3
        )


def test_censored_counts_have_scipys_tails(x64):
    rates = np.tile([0.01, 2.0, 30.0, 90.0], 2)
    ours = censored_log_prob(dist.Poisson(rates), np.repeat([3.0, 25.0], 4), (3.0, 25.0))
    expected = np.append(stats.poisson.logcdf(3, rates[:4]), stats.poisson.logsf(24, rates[:4]))
    np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "binomial"])
def test_an_emulator_that_strays_below_zero_is_led_back(name, x64):
    likelihood, readings = built(study.readings(name, 0), **study.CASES[name].settings)
    own = np.zeros(likelihood.own_count)
    value, slope = jax.jit(
        jax.value_and_grad(lambda d: likelihood.log_prob(readings, output(SERIES + d), own))
    )(-1.0)
    assert np.isfinite(value) and slope > 0


def test_a_gap_plays_no_part(x64):
    y = study.readings("poisson", 0)
    likelihood, readings = built(np.where(np.arange(40) == 3, np.nan, y), likelihood="poisson")
    moved = replace(readings, observed=readings.observed + 9 * (np.arange(40) == 3))
    expected = np.delete(stats.poisson.logpmf(y, SERIES), 3).sum()
    assert log_prob(likelihood, moved, SERIES, np.empty(0)) == pytest.approx(expected, abs=1e-6)


def test_a_place_where_the_emulator_is_unsure_gains_nothing_beyond_the_ceiling(x64):
    observed, basis = (
        SERIES + 3 * np.sin(np.arange(len(SERIES)) / 4),
        np.sin(np.arange(len(SERIES)) / 4)[:, None],
    )
    likelihood, readings = built(observed, likelihood="normal", noise_sd=0.3)
    capped = replace(likelihood, ceiling=np.float64(0.01))
    covariance = 0.09 * np.eye(len(SERIES)) + 0.01 * basis @ basis.T
    expected = stats.multivariate_normal(SERIES, covariance).logpdf(observed)
    assert log_prob(capped, readings, SERIES, np.zeros(0), basis, 9.0) == pytest.approx(expected)
    assert log_prob(likelihood, readings, SERIES, np.zeros(0), basis, 9.0) > expected + 100
