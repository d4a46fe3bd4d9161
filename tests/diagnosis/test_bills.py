import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import calibro_jax as cj
from calibro_jax._runtime import programs
from tests import houses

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


def fitted(size=1.0, unit="kWh", values=KWH, **settings):
    design = cj.design(PRIORS, 20)
    runs = cj.Ensemble(
        design, [3.6e6 * (a * COLD + b) for a, b in design.to_numpy()], PRIORS, unit="J"
    )
    bills = cj.Measurements(size * values, time=PERIODS, aggregate="sum", unit=unit, **settings)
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
    error = billed._model.series[0].error
    misses = misses + error.shift[np.isfinite(KWH)]
    weights = special.softmax(stats.multivariate_normal(cov=error.covariance).logpdf(misses))
    mean = weights @ points
    sd, chance = np.sqrt(weights @ (points - mean) ** 2), 4 / np.sqrt(billed.ess)
    assert np.all(np.abs(billed.summary()["mean"] - mean) < chance * sd)
    assert billed.summary()["sd"].to_numpy() == pytest.approx(sd, rel=chance)
    assert "short_series" not in {notice.code for notice in billed.warnings}


def test_the_evidence_is_the_mean_density_over_the_priors(billed):
    usable, generator, count = np.isfinite(KWH), np.random.default_rng(0), 200_000
    steps, month = READ_ON[:-1][usable], np.median(np.diff(READ_ON[:-1]))
    apart, typical = np.abs(steps[:, None] - steps), np.nanmean(KWH)
    simulated = (generator.uniform([2, 4], [6, 16], (count, 2)) @ SHAPES)[:, usable]
    a, b, c, d, e = generator.standard_normal((5, count, 1, 1))
    floor = 0.15 * np.exp(1.1 * e[:, 0])
    levels = np.hypot(simulated, floor * typical) / np.hypot(1, floor)
    shares = (0.06 * np.exp(1.2 * a)) ** 2 * np.eye(11)
    shares += (0.05 * np.exp(1.08 * a + 0.9 * b)) ** 2 * np.exp(
        -apart / (4 * np.exp(0.8 * d) * month)
    )
    shares += (0.03 * np.exp(0.54 * a + 0.9 * c)) ** 2 * np.exp(
        -2 * np.sin(np.pi * apart / 365.25) ** 2
    )
    misses = ((KWH[usable] - simulated) / levels)[:, :, None]
    squares = np.sum(misses * np.linalg.solve(shares, misses), axis=(1, 2))
    densities = -(squares + np.linalg.slogdet(2 * np.pi * shares)[1]) / 2 - np.log(levels).sum(1)
    error = np.hypot(
        np.linalg.norm(special.softmax(densities)), np.log(10) * billed.log10_evidence.se
    )
    expected = special.logsumexp(densities) - np.log(count)
    assert billed.log10_evidence.estimate * np.log(10) == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(("size", "unit"), [(3.6e6, "J"), (3.6e6 / 105_505_585.262, "therm")])
def test_the_unit_of_the_bills_does_not_matter(billed, size, unit):
    ours, theirs = billed.summary(), fitted(size, unit).summary()
    # Each fit also has the error of its pilot, which has some 400 effective draws.
    chance = 4 * np.sqrt(2 / billed.ess + 2 / 400)
    for column in ("mean", "sd"):
        assert np.all(np.abs(ours[column] - theirs[column]) < chance * ours["sd"])


@pytest.mark.parametrize("seed", range(3))
def test_bills_that_scatter_keep_their_total(seed):
    values = np.array([4, 9]) @ SHAPES * np.random.default_rng(seed).normal(1, 0.25, 12)
    fit = fitted(values=values)
    assert (fit.summary()["mean"] @ SHAPES).sum() == pytest.approx(values.sum(), rel=0.04)
    assert abs(fit.guideline14["nmbe"].iloc[0]) < 0.03


def test_an_estimated_read_is_named_and_does_not_move_the_answer(billed):
    moved = KWH + 0.4 * KWH[7] * (np.eye(12)[8] - np.eye(12)[7])
    fit, before = fitted(values=moved), billed.summary()
    assert fit.suspect[["step", "reason"]].to_numpy().tolist() == [
        [7, "estimated"],
        [8, "estimated"],
    ]
    assert (
        f"{PERIODS[8].left:%Y-%m-%d}" in {w.code: w.message for w in fit.warnings}["estimated_read"]
    )
    assert np.all(np.abs(fit.summary()["mean"] - before["mean"]) < 0.4 * before["sd"])
    assert billed.suspect.empty and fitted(values=moved, outliers="keep").suspect.empty
    assert fitted(values=KWH * (1 + 0.6 * np.eye(12)[7])).suspect.empty


def test_the_band_of_a_bill_is_a_share_of_it(billed):
    table = billed.predict().table
    width, small, large = (
        table["high"] - table["low"],
        table["mean"].idxmin(),
        table["mean"].idxmax(),
    )
    assert width[large] / width[small] > 0.5 * table["mean"][large] / table["mean"][small] > 3


def test_the_evidence_changes_with_the_noise_level_as_its_gradient_says():
    low, middle, high = (fitted(noise_sd=sd) for sd in (60, 80, 100))
    change = np.log(10) * (high.log10_evidence.estimate - low.log10_evidence.estimate)
    assert 40 * middle.evidence_gradient().noise_sd == pytest.approx(change, abs=0.35)
    assert change < -1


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


def test_a_bill_of_nothing_that_the_next_makes_up_is_named_among_bills_that_scatter():
    values = np.array([4, 9]) @ SHAPES * np.random.default_rng(1).normal(1, 0.25, 12)
    values[7], values[8] = 0, values[7] + values[8]
    assert fitted(values=values).suspect["step"].tolist() == [7, 8]


def test_a_fits_emulator_pairs_other_bills_by_their_periods(billed):
    def bills(values, periods):
        return cj.Measurements(values, time=periods, aggregate="sum", unit="kWh")

    ours, theirs = cj.calibrate(billed.emulator, bills(KWH[5:], PERIODS[5:])), billed.summary()
    assert np.all(np.abs(ours.summary()["mean"] - theirs["mean"]) < 2 * ours.summary()["sd"])
    later = pd.IntervalIndex.from_breaks(DAYS[READ_ON + 20])
    with pytest.raises(cj.InputError, match="only the 12 periods"):
        cj.calibrate(billed.emulator, bills(KWH, later))


def test_another_count_of_bills_compiles_nothing():
    use = houses.house(houses.TRUE) * np.exp(houses.errors(0, 0.1, memory=20))
    houses.fit(houses.bills(use, "2021"))
    known = set(programs._kept)
    for last in ("2021-09", "2022-06"):
        houses.fit(houses.bills(use, slice("2021-01", last)))
    assert set(programs._kept) <= known
