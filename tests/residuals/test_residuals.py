"""Causes and hidden error, against dense algebra and known faults."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from calibro_jax._residuals.errors_in_time import ErrorModel
from tests import toy


def test_the_delay_of_a_cause_is_found():
    decay = np.exp(-1 / 4)
    effect = lfilter([1 - decay], [1, -decay], toy.WIND - toy.WIND.mean())
    fit = toy.calibrate(
        values=toy.observed() + effect, boundary={"other": toy.DRIFT, "wind": toy.WIND}
    )
    assert fit.attribution[["boundary", "confirmed"]].values.tolist() == [
        ["wind", True],
        ["other", False],
    ]
    assert fit.attribution["delay"][0] == 4


def test_restricted_likelihood_matches_dense_algebra():
    generator = np.random.default_rng(0)
    weight, elapsed = generator.uniform(0.5, 2, (2, 96))
    residual, effects = (
        weight * (toy.observed() + toy.DRIFT),
        np.linalg.qr(toy.SHAPES.T * weight[:, None])[0],
    )
    found, time = ErrorModel(residual, weight, elapsed).fit(effects), np.cumsum(elapsed)
    process = np.exp(found.log_ratio - abs(time[:, None] - time) / np.exp(found.log_memory))
    outside = np.linalg.svd(effects)[0][:, 2:]
    covariance = (
        found.white_variance
        * outside.T
        @ (np.eye(96) + np.outer(weight, weight) * process)
        @ outside
    )
    expected = stats.multivariate_normal.logpdf(outside.T @ residual, cov=covariance)
    assert found.log_likelihood - 47 * np.log(2 * np.pi * np.e) == pytest.approx(expected)
