import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import calibro_jax as cj

DAYS = pd.date_range("2023-06-01", "2024-07-31")
OUTSIDE = pd.Series(10 + 12 * np.cos(2 * np.pi * (np.arange(len(DAYS)) - 45) / 365), DAYS)
COLD = np.maximum(18 - OUTSIDE, 0)
READ_ON = np.cumsum([5, 31, 28, 35, 27, 30, 33, 29, 31, 34, 27, 30, 32])
PERIODS = pd.IntervalIndex.from_breaks(DAYS[READ_ON])
SHAPES = np.array(
    [np.diff(np.append(0, np.cumsum(each))[READ_ON]) for each in (COLD, 0 * COLD + 1)]
)
KWH = np.array([4, 9]) @ SHAPES * (1 + 0.04 * np.sin(2.4 * np.arange(12)))
KWH[4] = np.nan
PRIORS = {"loss": (2, 6), "base": (4, 16)}


def fitted(size=1.0, unit="kWh"):
    design = cj.design(PRIORS, 20)
    runs = cj.Ensemble(
        design, [3.6e6 * (a * COLD + b) for a, b in design.to_numpy()], PRIORS, unit="J"
    )
    bills = cj.Measurements(size * KWH, time=PERIODS, aggregate="sum", unit=unit)
    return cj.calibrate(runs, bills)


@pytest.fixture(scope="module")
def billed():
    return fitted()


def grid():
    loss, base = np.meshgrid(np.linspace(2.01, 5.99, 200), np.linspace(4.03, 15.97, 200))
    points = np.column_stack([loss.ravel(), base.ravel()])
    return points, (KWH - points @ SHAPES)[:, np.isfinite(KWH)]


def test_the_posterior_is_that_of_the_stated_covariance(billed):
    points, misses = grid()
    covariance = billed._model.series[0].error.covariance
    weights = special.softmax(stats.multivariate_normal(cov=covariance).logpdf(misses))
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert np.all(np.abs(billed.summary()["mean"] - mean) < 0.08 * sd)
    assert billed.summary()["sd"].to_numpy() == pytest.approx(sd, rel=0.06)
    assert "short_series" in {notice.code for notice in billed.warnings}


def test_the_evidence_is_the_mean_density_over_the_errors_prior(billed):
    usable, generator = np.isfinite(KWH), np.random.default_rng(0)
    levels, steps = np.hypot(KWH[usable], 0.1 * np.nanmean(KWH)), READ_ON[:-1][usable]
    apart, misses = np.abs(steps[:, None] - steps), grid()[1][::7]
    month, densities = np.median(np.diff(READ_ON[:-1])), []
    for draw, (a, b, c) in enumerate(generator.standard_normal((1500, 3))):
        new, lasting = 0.04 * np.exp([1.3 * a, 0.39 * a + 0.7 * b])
        ways = -apart / (6 * np.exp(c) * month), -2 * np.sin(np.pi * apart / 365.25) ** 2
        covariance = np.outer(levels, levels) * (
            new**2 * np.eye(11) + lasting**2 * np.exp(ways[draw % 2])
        )
        densities.append(
            special.logsumexp(
                stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(misses)
            )
        )
    expected = special.logsumexp(densities) - np.log(1500 * len(misses))
    assert billed.log10_evidence.estimate * np.log(10) == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize(("size", "unit"), [(3.6e6, "J"), (3.6e6 / 105_505_585.262, "therm")])
def test_the_unit_of_the_bills_does_not_matter(billed, size, unit):
    ours, theirs = billed.summary(), fitted(size, unit).summary()
    assert np.all(
        np.abs(ours[["mean", "sd"]] - theirs[["mean", "sd"]]).max(axis=1) < 0.01 * ours["sd"]
    )


def test_degree_days_are_summed_from_daily_means():
    hourly = OUTSIDE.reindex(pd.date_range(DAYS[0], DAYS[-1], freq="h")).ffill()
    hourly += 5 * np.sin(2 * np.pi * hourly.index.hour / 24)

    def conditions(boundary, **options):
        return cj.Measurements(KWH, boundary, time=PERIODS, aggregate="sum", **options).boundary

    assert conditions({"Te": hourly})["heating degree days"] == pytest.approx(SHAPES[0], abs=1e-6)
    fahrenheit = conditions({"x": 1.8 * hourly + 32}, degree_days={"x": 64.4})
    assert fahrenheit["heating degree days"] == pytest.approx(1.8 * SHAPES[0], abs=1e-6)
    assert list(conditions({"Te": hourly}, degree_days={})) == ["Te"]
    with pytest.raises(cj.InputError, match="Did you mean 'Te'"):
        conditions({"Te": hourly}, degree_days={"Tee": 15})
