"""Whole fits under a likelihood that the user names or writes."""

import json

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import calibro_jax as cj
from benchmarks import likelihoods as study
from calibro_jax._cli import main
from tests import toy

DESIGN = cj.design(study.PRIORS, study.RUNS, seed=0)
OUTPUTS = np.array([study.decay(*z) for z in DESIGN.to_numpy()])
RUNS = cj.Ensemble(DESIGN, OUTPUTS, study.PRIORS)
COUNTS, TRUE = study.readings("poisson", 0), study.decay(*study.TRUTH)


def fitted(observed, runs=RUNS, **settings):
    return cj.calibrate(runs, cj.Measurements(observed, **settings), discrepancy="skip", ess=200)


@pytest.fixture(scope="module")
def counted():
    return fitted(COUNTS, likelihood="poisson")


@pytest.fixture(scope="module")
def normal():
    return fitted(study.readings("normal", 0), likelihood="normal")


def assert_exact(fit, name):
    """Within four Monte Carlo errors, beside the 5% that the emulator's variance may add."""
    found, chance = study.errors(fit, name, 0), 4 / np.sqrt(fit.ess)
    assert found["shift"] < chance + 0.03 and found["width"] < chance + 0.05
    assert found["nats"] < 4 * np.log(10) * fit.log10_evidence.se + 0.1


def test_counts_give_the_exact_posterior_and_evidence(counted):
    assert_exact(counted, "poisson")
    assert counted.likelihood == "poisson" and counted.noise.empty and not counted.warnings


def test_the_noise_level_is_in_the_posterior(normal):
    assert_exact(normal, "normal")
    mean, sd = study.exact(study.CASES["normal"], normal.measured.observed)[0].loc["noise_sd"]
    row = normal.noise.loc["noise_sd"]
    assert row["mean"] == pytest.approx(
        np.exp(mean + sd**2 / 2), abs=4 * row["sd"] / np.sqrt(normal.ess)
    )
    assert "noise_sd" in normal.to_arviz()["posterior"] and "noise_sd" in repr(normal)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("censored", "max_runs"),
        ("proportional", "jax"),
        ("drift", "runs"),
        ("student_t", "runs"),
        ("negative_binomial", "jax"),
        ("binomial", "max_runs"),
    ],
)
def test_each_other_likelihood_gives_the_exact_posterior_and_evidence(name, way):
    assert_exact(study.calibrate(name, way, 0), name)


def test_its_log_likelihood_has_the_noise_level_integrated_out(normal, x64):
    y, z = normal.measured.observed, normal.summary()["mean"].to_numpy()
    log_sd, miss = np.linspace(-4, 3, 3501), y - np.asarray(normal.emulator(z))
    joint = stats.norm.logpdf(miss, 0, np.exp(log_sd)[:, None]).sum(1) + study.noise_prior(y)(
        log_sd
    )
    assert normal.log_likelihood(z) == pytest.approx(
        np.log(np.trapezoid(np.exp(joint), log_sd)), abs=0.1
    )


def test_the_evidences_gradient_is_the_posterior_mean_of_the_score(counted):
    rates = np.array([study.decay(*z) for z in counted.draws.to_numpy()])

    expected = counted.weights @ np.log(rates) - special.digamma(COUNTS + 1)
    assert counted.evidence_gradient().observed.to_numpy() == pytest.approx(expected, abs=0.03)


def test_predictions_and_arviz_draw_from_the_likelihood(counted):
    table = counted.predict().table
    assert (table["low"] >= 0).all() and (table[["low", "high"]] % 1 == 0).all(axis=None)
    assert np.all(np.abs(table["high"] - stats.poisson.ppf(0.975, table["mean"])) <= 2)
    later = counted.predict(
        cj.Ensemble(DESIGN, OUTPUTS[:, :30], study.PRIORS), cj.Measurements(COUNTS[:30])
    )
    assert (
        np.all(np.abs(later.table["high"] - table["high"][:30]) <= 1)
        and later.table["low"].min() == 0
    )
    data = counted.to_arviz()
    size, tau = (data["posterior"][name].to_numpy()[0, 0] for name in study.PRIORS)
    expected = stats.poisson.logpmf(COUNTS, study.decay(size, tau))
    assert data["log_likelihood"]["y"].to_numpy()[0, 0] == pytest.approx(expected, abs=0.05)
    assert np.isfinite(az.loo(data).se)


def test_it_saves_and_loads(counted, normal, tmp_path):
    for fit in (counted, normal):
        fit.save(tmp_path / "fit.nc")
        again, z = cj.load(tmp_path / "fit.nc"), fit.summary()["mean"].to_numpy()
        assert again.likelihood == fit.likelihood and again.noise.equals(fit.noise)
        assert again.predict().table.equals(fit.predict().table)
        assert again.log_density(z) == pytest.approx(float(fit.log_density(z)), abs=1e-3)


@pytest.mark.slow
def test_a_function_may_have_a_link_and_parameters_and_is_passed_again_on_loading(tmp_path):
    def lognormal(simulated):
        return dist.LogNormal(simulated, numpyro.sample("scatter", dist.HalfNormal(1.0)))

    y = TRUE * np.random.default_rng(0).lognormal(0, 0.1, 40)
    fit = fitted(y, cj.Ensemble(DESIGN, np.log(OUTPUTS), study.PRIORS), likelihood=lognormal)
    logged = fitted(y, likelihood="normal", transform="log").summary()
    assert np.all(np.abs(fit.summary()["mean"] - logged["mean"]) < 0.25 * logged["sd"])
    assert (
        fit.noise.loc["scatter", "hdi_low"]
        < np.log(y / TRUE).std()
        < fit.noise.loc["scatter", "hdi_high"]
    )
    assert fit.rmse < 0.5 and fit.predict().scores["coverage"] > 0.85 and not fit.warnings
    fit.save(tmp_path / "fit.nc")
    bare, z = cj.load(tmp_path / "fit.nc"), np.array(study.TRUTH)
    assert bare.likelihood == "function" and bare.noise.equals(fit.noise)
    cj.write_report(bare, tmp_path / "report.html")
    with pytest.raises(cj.InputError, match=r"likelihood=function"):
        bare.log_density(z)
    assert cj.load(tmp_path / "fit.nc", likelihood=lognormal).log_density(z) == pytest.approx(
        float(fit.log_density(z))
    )
    with numpyro.handlers.trace() as sites, numpyro.handlers.seed(rng_seed=0):
        fit.numpyro_model()
    assert "scatter" not in sites and "tau" in sites


@pytest.mark.slow
def test_a_function_is_read_afresh_for_each_fit():
    known = {"sd": 0.4}
    measured = cj.Measurements(
        study.readings("normal", 0), likelihood=lambda f: dist.Normal(f, known["sd"])
    )
    before = cj.calibrate(RUNS, measured, ess=100).summary()["sd"]
    known["sd"] = 0.8
    assert (cj.calibrate(RUNS, measured, ess=100).summary()["sd"] / before).between(1.7, 2.4).all()


def test_a_cause_is_named_from_the_standardised_residuals():
    wind = np.random.default_rng(1).uniform(0, 1, 40)
    y = np.random.default_rng(0).poisson(20 * TRUE * (0.4 + 1.2 * wind)).astype(float)
    fit = fitted(
        y,
        cj.Ensemble(DESIGN, 20 * OUTPUTS, study.PRIORS),
        likelihood="poisson",
        boundary={"wind": wind},
    )
    assert fit.attribution.query("confirmed")["boundary"].tolist() == ["wind"]


def test_the_default_names_the_likelihood_to_try(counted):
    def advice(fit, code):
        return next(each.message for each in fit.warnings if each.code == code)

    plain = fitted(COUNTS)
    assert plain.likelihood == "normal" and '"poisson"' in advice(plain, "looks_like_counts")
    wild = np.random.default_rng(0).negative_binomial(1, 1 / (1 + TRUE)).astype(float)
    assert '"negative_binomial"' in advice(fitted(wild), "looks_like_counts")
    assert '"negative_binomial"' in advice(fitted(wild, likelihood="poisson"), "overdispersed")
    heavy = toy.TRUTH @ toy.SHAPES + 0.05 * np.random.default_rng(0).standard_t(1.5, toy.STEPS)
    assert '"student_t"' in advice(toy.calibrate(values=heavy, noise_sd=None), "heavy_tails")
    with pytest.raises(cj.InputError, match="one is of counts"):
        cj.compare({"poisson": counted, "auto": fitted(COUNTS, outliers="keep")})


def test_fits_under_different_likelihoods_are_never_ranked_unawares(normal):
    auto = fitted(normal.measured.observed)
    with pytest.warns(cj.CalibrationWarning, match="different_likelihoods"):
        cj.compare({"normal": normal, "auto": auto})
    assert not cj.compare({"one": normal, "other": normal}).attrs["warnings"]


@pytest.mark.parametrize(
    ("observed", "settings", "message"),
    [
        (COUNTS, {"likelihood": "poison"}, "Did you mean 'poisson'"),
        (COUNTS + 0.5, {"likelihood": "poisson"}, "Row 1 .* whole numbers"),
        (COUNTS, {"likelihood": "poisson", "noise_sd": 1}, "noise_sd has no meaning"),
        (COUNTS, {"likelihood": "proportional", "transform": "sqrt"}, "transform has no meaning"),
        (COUNTS, {"likelihood": "drift", "limits": (0, None)}, "limits has no meaning"),
        (COUNTS, {"limits": (1, None)}, "is 0, which is beyond the limit 1"),
        (COUNTS, {"limits": (9, 1)}, "lower one first"),
        (COUNTS, {"limits": 0.5}, r"\(low, high\)"),
        (COUNTS, {"likelihood": dist.Poisson(1.0)}, "function that returns"),
        (COUNTS, {"likelihood": lambda f: f}, "must return a NumPyro distribution"),
        (COUNTS, {"likelihood": lambda f: dist.Poisson(f[1:])}, "each of the 40 steps"),
        (
            COUNTS,
            {"likelihood": lambda f: dist.Poisson(np.abs(np.array(f)))},
            "must be a JAX function",
        ),
        (COUNTS, {"likelihood": lambda f: dist.Binomial(3, f / 25)}, "row 2 .* impossible"),
        (COUNTS, {"likelihood": lambda f: dist.MultivariateNormal(f, jnp.eye(40))}, '"drift"'),
    ],
)
def test_bad_input_names_the_fix(observed, settings, message):
    with pytest.raises(cj.InputError, match=message):
        fitted(observed, **settings)


def test_the_papers_method_and_averaging_refuse_counts():
    measured = cj.Measurements(COUNTS, likelihood="poisson", time=toy.TIME[:40])
    with pytest.raises(cj.InputError, match="likelihood of its own"):
        cj.calibrate(RUNS, measured, method="paper")
    with pytest.raises(cj.InputError, match="would not be counts"):
        measured.resample("2h")


@pytest.mark.slow
def test_a_study_names_a_likelihood_or_has_its_code(tmp_path, capsys):
    pd.DataFrame({"y": COUNTS.clip(max=6)}).to_csv(tmp_path / "log.csv", index=False)
    DESIGN.to_csv(tmp_path / "p.csv", index=False)
    pd.DataFrame(OUTPUTS.T).add_prefix("run").to_csv(tmp_path / "o.csv", index=False)
    (tmp_path / "own.py").write_text(
        "from numpyro.distributions import Poisson\ndef counts(f): return Poisson(f)\n"
    )
    found = []
    for likelihood, flags in (("poisson", []), ("own.py:counts", ["--simulate"])):
        (tmp_path / "study.toml").write_text(
            f'[measurements.y]\nfile = "log.csv"\ntarget = "y"\nlikelihood = "{likelihood}"\nlimits = [-inf, 6]\n'
            '[models.m]\nparameters = "p.csv"\noutputs.y = "o.csv"\nruns_in = "columns"\n'
        )
        command = ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--quiet"]
        assert main(["check", str(tmp_path / "study.toml")]) == 0
        if flags:
            assert main(command) == 2 and "add --simulate" in capsys.readouterr().err
        assert main(command + flags) == 0
        found.append(json.loads((tmp_path / "out/results.json").read_text())["models"]["m"])
        assert (
            f"Censored readings: {np.sum(COUNTS >= 6)}"
            in (tmp_path / "out/report.html").read_text()
        )
    assert [each["likelihood"]["y"]["name"] for each in found] == ["poisson", "function"]
    named, own = (each["parameters"]["tau"] for each in found)
    assert named["mean"] == pytest.approx(own["mean"], abs=0.1 * own["sd"])


@pytest.mark.slow
def test_series_may_differ_in_their_likelihoods():
    runs = cj.Ensemble(DESIGN, {"level": OUTPUTS, "count": OUTPUTS}, study.PRIORS)
    level = cj.Measurements(study.readings("normal", 0))
    count = cj.Measurements(COUNTS, likelihood="negative_binomial")
    fit = cj.calibrate(runs, {"count": count, "level": level}, ess=100)
    assert fit.likelihood == {"count": "negative_binomial", "level": "normal"}
    assert [list(each.index) for each in fit.noise.values()] == [["dispersion"], ["noise_sd"]]
    assert np.all(np.abs(fit.summary()["mean"] - list(study.TRUTH)) < 3 * fit.summary()["sd"])
    assert (
        np.abs(jax.device_get(fit.mode()) - fit.summary()["mean"]).max() < fit.summary()["sd"].min()
    )


@pytest.mark.slow
def test_a_function_that_reads_an_array_serves_both_precisions_and_is_checked_on_loading(tmp_path):
    exposure = np.linspace(0.5, 2, len(COUNTS))
    fit, z = fitted(COUNTS, likelihood=lambda f: dist.Poisson(exposure * f)), np.array(study.TRUTH)
    expected = stats.poisson.logpmf(COUNTS, exposure * TRUE).sum()
    assert fit.log_likelihood(z) == pytest.approx(expected, abs=0.2)
    with jax.enable_x64(True):
        assert fit.log_likelihood(z) == pytest.approx(expected, abs=0.2)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(cj.InputError, match="not the likelihood"):
        cj.load(tmp_path / "fit.nc", likelihood=lambda f: dist.Poisson(f))


def test_float32_readings_are_censored_at_their_limit():
    level = np.maximum(TRUE, 1.1).astype(np.float32)
    assert cj.Measurements(level, limits=(1.1, None))._censored.sum() == np.sum(TRUE <= 1.1) > 0
