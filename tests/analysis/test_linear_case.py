"""A linear simulator: closed forms, warnings and comparisons."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import calibro_jax as cj
from calibro_jax._analysis.comparison import verdict
from calibro_jax._analysis.errors_in_time import ErrorModel
from calibro_jax._sampling.ais import Estimate
from tests import toy

DRIFT = 0.6 * np.sin(np.linspace(0, 4, toy.STEPS))


@pytest.fixture(scope="module")
def plain():
    return toy.calibrate()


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


def test_a_bound_is_reported_with_a_new_range():
    fit = toy.calibrate(values=toy.observed(np.array([2.1, 0.4])))
    assert fit.summary()["at_bound"].tolist() == ["upper", None]
    assert "1.5 to 3.5" in next(w.message for w in fit.warnings if w.code == "at_bound")


def rough_runs():
    table = cj.design(toy.PRIORS, toy.RUNS)
    wobble = np.random.default_rng(0).normal(0, 0.1, table.shape)
    return cj.Ensemble(table, (table.to_numpy() + wobble) @ toy.SHAPES, toy.PRIORS)


@pytest.mark.parametrize(
    "code, options",
    [
        (
            "uninformed",
            lambda: {
                "ensemble": toy.runs(shapes=toy.SHAPES * [[1], [1e-3]]),
                "values": toy.observed(np.array([1, 0])),
            },
        ),
        (
            "trade_off",
            lambda: {
                "ensemble": toy.runs(shapes=toy.SHAPES[[0, 0]]),
                "values": toy.observed(np.array([1.5, 0])),
            },
        ),
        ("emulator_coarse", lambda: {"ensemble": rough_runs()}),
        ("outside_envelope", lambda: {"values": toy.observed() + 30}),
        ("noise_mismatch", lambda: {"noise_sd": 0.02}),
        ("noise_mismatch", lambda: {"noise_sd": 0.5}),
        ("unexplained_error", lambda: {"values": toy.observed() + DRIFT}),
        (
            "biased_parameters",
            lambda: {"values": toy.observed() + 0.2 * toy.WIND, "boundary": {"w": toy.WIND}},
        ),
        (
            "alike_causes",
            lambda: {
                "values": toy.observed() + 0.2 * toy.WIND,
                "boundary": {"w": toy.WIND, "gust": 2 * toy.WIND + 0.01 * toy.SHAPES[0]},
            },
        ),
        ("constant_boundary", lambda: {"boundary": {"off": np.zeros(96)}, "discrepancy": "auto"}),
        ("low_ess", lambda: {"start": "prior", "budget": 10}),
    ],
)
def test_each_warning_is_raised_and_kept(code, options):
    with pytest.warns(cj.CalibrationWarning, match=code):
        fit = toy.calibrate(**options())
    assert code in toy.codes(fit)


def test_twelve_bills_and_eight():
    for steps, short in ((12, False), (8, True)):
        shapes = toy.SHAPES[:, : 2 * steps : 2]
        fit = toy.calibrate(toy.runs(shapes=shapes), toy.observed()[: 2 * steps : 2])
        assert (abs(fit.summary()["mean"] - toy.TRUTH) < 3 * fit.summary()["sd"]).all()
        assert ("short_series" in toy.codes(fit)) == short


def test_the_delay_of_a_cause_is_found():
    from scipy.signal import lfilter

    decay = np.exp(-1 / 4)
    effect = lfilter([1 - decay], [1, -decay], toy.WIND - toy.WIND.mean())
    fit = toy.calibrate(values=toy.observed() + effect, boundary={"other": DRIFT, "wind": toy.WIND})
    assert fit.attribution[["boundary", "confirmed"]].values.tolist() == [
        ["wind", True],
        ["other", False],
    ]
    assert fit.attribution["delay"][0] == 4


def test_restricted_likelihood_matches_dense_algebra():
    generator = np.random.default_rng(0)
    weight, elapsed = generator.uniform(0.5, 2, (2, 96))
    residual, effects = (
        weight * (toy.observed() + DRIFT),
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


def test_compare_refuses_other_measurements_and_warns_of_unfair_rules(plain):
    for other in (toy.calibrate(values=toy.observed(seed=1)), toy.calibrate(noise_sd=0.11)):
        with pytest.raises(cj.InputError, match="cannot be compared"):
            cj.compare({"a": plain, "b": other})
    wider = toy.calibrate(toy.runs({"a": (-9.0, 11.0), "b": (0.0, 1.0)}, 30))
    with pytest.warns(cj.CalibrationWarning):
        table = cj.compare({"wide": wider, "narrow": plain})
    assert {w.code for w in table.attrs["warnings"]} == {"unequal_runs", "unequal_priors"}
    assert table.loc["wide", "log10_bayes_factor"] == pytest.approx(1, abs=0.12)  # Occam's factor


def test_verdicts_follow_the_papers_table():
    words = [verdict(Estimate(factor, 0.05)) for factor in (0.05, 0.3, 0.7, 1.5, 2.1)]
    assert words == ["inconclusive", "weak", "substantial", "strong", "decisive"]
