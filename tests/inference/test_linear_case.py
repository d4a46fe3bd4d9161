"""A linear simulator, whose posterior and evidence have closed forms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import calibro_jax as cj
from tests import toy


def test_posterior_is_the_conjugate_one():
    priors = {"a": dist.Normal(1.0, 0.02), "b": dist.Normal(0.4, 0.3)}
    y = toy.observed(np.array([1.03, 0.4]))
    measured = cj.Measurements(y, noise_sd=toy.NOISE, noise_confidence=1)
    summary = cj.calibrate(toy.runs(priors), measured).summary()
    precision = np.diag([0.02**-2, 0.3**-2])
    covariance = np.linalg.inv(precision + toy.SHAPES @ toy.SHAPES.T / toy.NOISE**2)
    mean = covariance @ (precision @ [1.0, 0.4] + toy.SHAPES @ y / toy.NOISE**2)
    np.testing.assert_allclose(
        summary["mean"], mean, atol=0.1 * np.sqrt(covariance.diagonal()).min()
    )
    np.testing.assert_allclose(summary["sd"], np.sqrt(covariance.diagonal()), rtol=0.07)


def test_robust_evidence_is_the_integral_of_its_model(plain):
    """The parameters in closed form, and the error's three coordinates by drawing their prior."""
    generator, y, count = np.random.default_rng(0), toy.observed(), 1500
    white = 1 / generator.gamma(9.6, 1 / (9.6 * toy.NOISE**2), count)
    slow = stats.betaprime(0.3, 4.8, scale=72 * toy.NOISE**2).rvs(count, random_state=generator)
    memory = np.exp(generator.normal(np.log(96) / 2, np.log(96) / 3, count))
    lags, terms = abs(np.subtract.outer(np.arange(96), np.arange(96))), []
    for w, s, m in zip(white, slow, memory):
        covariance = w * np.eye(96) + s * np.exp(-lags / m)
        solved = np.linalg.solve(covariance, np.c_[toy.SHAPES.T, y])
        information, projected = toy.SHAPES @ solved[:, :2], toy.SHAPES @ solved[:, 2]
        square = y @ solved[:, 2] - projected @ np.linalg.solve(information, projected)
        volume = (
            np.linalg.slogdet(2 * np.pi * covariance)[1]
            + np.linalg.slogdet(information / 2 / np.pi)[1]
        )
        terms.append(-(square + volume) / 2 - np.log(2))
    assert plain.log10_evidence.estimate * np.log(10) == pytest.approx(
        special.logsumexp(terms) - np.log(count), abs=0.25
    )


def test_paper_evidence_is_close_to_the_white_noise_one():
    measured = cj.Measurements(toy.observed(), noise_sd=toy.NOISE, noise_confidence=1)
    fit = cj.calibrate(toy.runs(), measured, method="paper", ess=100)
    square = np.linalg.lstsq(toy.SHAPES.T, toy.observed())[1][0]
    scale = np.sqrt(square / 94)
    expected = stats.multivariate_t(np.zeros(94), toy.NOISE**2, df=192).logpdf(np.full(94, scale))
    expected -= np.linalg.slogdet(toy.SHAPES @ toy.SHAPES.T)[1] / 2 + np.log(2)
    assert fit.log10_evidence.estimate * np.log(10) == pytest.approx(expected, abs=0.2)


def test_a_good_fit_is_silent_and_repeatable(plain):
    assert not plain.warnings and plain.attribution.empty
    assert toy.calibrate().summary().equals(plain.summary())
    assert not toy.calibrate(seed=1).summary().equals(plain.summary())


def test_unknown_and_uneven_noise(plain):
    np.testing.assert_allclose(
        toy.calibrate(noise_sd=None).summary()["sd"], plain.summary()["sd"], rtol=0.12
    )
    sd = np.where(np.arange(96) < 48, 0.02, 1.0)
    y = toy.TRUTH @ toy.SHAPES + sd * np.random.default_rng(0).standard_normal(96)
    expected = np.sqrt(np.linalg.inv(toy.SHAPES / sd**2 @ toy.SHAPES.T).diagonal())
    np.testing.assert_allclose(
        toy.calibrate(values=y, noise_sd=sd).summary()["sd"], expected, rtol=0.15
    )
