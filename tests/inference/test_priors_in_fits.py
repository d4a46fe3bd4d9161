"""Options, joint priors, constraints and earlier fits, against sums over a grid."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special, stats

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._priors.priors import make_priors

X = np.linspace(0, 1, 60)
SHAPES = np.array([np.ones(60), X, np.sin(5 * X), X**2])
NOISE = 0.3 * np.random.default_rng(1).standard_normal(60)
GAINS = {"single": 0.62, "triple": 0.4, "double": 0.5, "foil": 1.5}


def measured(values):
    return cj.Measurements(values + NOISE, noise_sd=0.3, noise_confidence=1)


def weights_on(fit, outputs, log_prior):
    """The noise level is integrated out, under the prior that its stated confidence gives it."""
    squares = np.sum((fit.measured.observed - outputs) ** 2, axis=1)
    return special.softmax(log_prior - 60 * np.log1p(squares / (60 * 0.3**2)))


def assert_moments(fit, points, weights):
    mean, summary = weights @ points, fit.summary()
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert np.abs((summary["mean"].to_numpy() - mean) / sd).max() < 0.1
    assert summary["sd"].to_numpy() == pytest.approx(sd, rel=0.07)


def room(p):
    return p["base"] + GAINS[p["glazing"]] * SHAPES[2] + 0.12 * p["people"] * SHAPES[1]


CHOICES = {
    "glazing": cj.Choice(list(GAINS), [1, 2, 3, 1]),
    "people": dist.DiscreteUniform(1, 5),
    "base": (0, 2),
}
ROOM = measured(room({"base": 1, "glazing": "double", "people": 3}))


@pytest.fixture(scope="module")
def chosen():
    design = cj.design(CHOICES, 80)
    return cj.calibrate(
        cj.Ensemble(design, [room(p) for p in design.to_dict("records")], CHOICES), ROOM
    )


def assert_enumerated(fit):
    grid = pd.DataFrame(
        itertools.product(GAINS, range(1, 6), np.linspace(0.005, 1.995, 200)), columns=list(CHOICES)
    )
    prior = np.log(grid["glazing"].map(dict(zip(GAINS, [1, 2, 3, 1]))).to_numpy(float))
    grid["weight"] = weights_on(fit, np.array([room(p) for p in grid.to_dict("records")]), prior)
    for name in ("glazing", "people"):
        expected = grid.groupby(name)["weight"].sum()
        assert expected.max() < 0.9 and (fit.probabilities(name) - expected).abs().max() < 0.03


def test_the_probabilities_of_options_are_those_of_enumeration(chosen):
    assert_enumerated(chosen)
    assert (
        chosen.summary().loc["glazing", "probabilities"]
        == chosen.probabilities("glazing").to_dict()
    )
    assert (
        set(chosen.sample(50)["glazing"]) <= set(GAINS) and chosen.draws["people"].dtype.kind == "i"
    )
    assert chosen.expected_rmse.parameters["glazing"] in GAINS
    with pytest.raises(cj.InputError, match="no discrete parameter 'base'"):
        chosen.probabilities("base")


@pytest.mark.slow
def test_a_black_box_is_given_the_options_themselves():
    fit = cj.calibrate(room, ROOM, priors=CHOICES, max_runs=120)
    assert_enumerated(fit)
    assert fit.verification.parameters["glazing"] in GAINS
    assert set(fit.ensemble.parameters["glazing"]) == set(GAINS)


def plane(z):
    return z[:2] @ SHAPES[:2]


EDGES = np.linspace(-1, 3, 401)
SQUARE = np.array(list(itertools.product((EDGES[1:] + EDGES[:-1]) / 2, EDGES[1:])))
COVARIANCE = 0.15**2 * np.array([[1, 0.8], [0.8, 1]])
A, B = SQUARE.T


def joint_case(name):
    """The priors, any constraint, and the log density on the square."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        if name == "normal":
            prior = dist.MultivariateNormal(np.array([0.8, 0.9]), COVARIANCE)
            return (
                {("a", "b"): prior},
                None,
                stats.multivariate_normal([0.8, 0.9], COVARIANCE).logpdf(SQUARE),
            )
        if name == "student":
            prior = dist.MultivariateStudentT(
                3, np.array([0.3, 0.6]), np.linalg.cholesky(COVARIANCE)
            )
            return (
                {("a", "b"): prior},
                None,
                stats.multivariate_t([0.3, 0.6], COVARIANCE, 3).logpdf(SQUARE),
            )
        if name == "ordered":
            prior = dist.TransformedDistribution(
                dist.Normal(np.array([1, -2.0]), 0.7), dist.transforms.OrderedTransform()
            )
            return (
                {("a", "b"): prior},
                None,
                stats.norm(1, 0.7).logpdf(A) + stats.lognorm(0.7, scale=np.exp(-2)).logpdf(B - A),
            )
        return {"a": (0, 2), "b": (0, 2)}, "a < b", np.log(((A > 0) & (A < B) & (B < 2)) / 2)


@pytest.fixture(scope="module")
def linear():
    design = cj.design({"a": (-1, 3), "b": (-1, 3)}, 30)
    runs = cj.Ensemble(design, design.to_numpy() @ SHAPES[:2], {"a": (-1, 3), "b": (-1, 3)})
    return runs, cj.calibrate(runs, measured(plane(np.array([1.05, 0.95]))))


@pytest.fixture(
    scope="module",
    params=["normal", "constraint", "student", "ordered"],
)
def joint(request, linear):
    priors, constraint, density = joint_case(request.param)
    return cj.calibrate(
        linear[0], linear[1].measured, priors=priors, constraints=constraint
    ), density


@pytest.mark.slow
def test_joint_priors_agree_with_quadrature(joint):
    fit, density = joint
    assert_moments(fit, SQUARE, weights_on(fit, SQUARE @ SHAPES[:2], density))
    assert fit.draws["a"].lt(fit.draws["b"]).all() or np.isfinite(density).all()


def evidence_by_quadrature(observed, outputs, log_masses):
    """Under the robust preset's error: white noise, and a slow part, each drawn from its prior."""
    generator, apart, terms = (
        np.random.default_rng(0),
        np.abs(np.arange(60)[:, None] - np.arange(60)),
        [],
    )
    misses = observed - outputs
    kept = np.argsort(np.sum(misses**2, 1) / 2 - log_masses)[:20_000:5]
    for _ in range(600):
        white, slow = (
            0.3**2 * 30 / generator.gamma(30),
            45 * 0.3**2 * generator.gamma(0.3) / generator.gamma(3),
        )
        memory = np.exp(generator.normal(np.log(60) / 2, np.log(60) / 3))
        normal = stats.multivariate_normal(cov=white * np.eye(60) + slow * np.exp(-apart / memory))
        terms.append(special.logsumexp(normal.logpdf(misses[kept]) + log_masses[kept]))
    return special.logsumexp(terms) + np.log(5 / 600)


@pytest.mark.slow
def test_their_evidence_agrees_too(joint):
    fit, density = joint
    expected = evidence_by_quadrature(
        fit.measured.observed, SQUARE @ SHAPES[:2], density + np.log(1e-4)
    )
    assert fit.log10_evidence.estimate * np.log(10) == pytest.approx(expected, abs=0.25)


@pytest.fixture(scope="module")
def shares():
    priors = {("a", "b", "c"): dist.Dirichlet(jnp.array([1.0, 2, 3]))}
    return cj.calibrate(
        lambda z: z @ SHAPES[1:], measured(np.array([0.2, 0.3, 0.5]) @ SHAPES[1:]), priors=priors
    )


@pytest.mark.slow
def test_fractions_sum_to_one_and_agree_with_quadrature(shares):
    points = np.array(
        [
            (a, b, 1 - a - b)
            for a, b in itertools.product(np.arange(0.002, 1, 0.005), repeat=2)
            if a + b < 1
        ]
    )
    density = stats.dirichlet([1, 2, 3]).logpdf(points.T)
    assert_moments(shares, points, weights_on(shares, points @ SHAPES[1:], density))
    assert shares.draws.sum(axis=1).to_numpy() == pytest.approx(1)
    assert sum(shares.verification.parameters.values()) == pytest.approx(1)
    expected = evidence_by_quadrature(
        shares.measured.observed, points @ SHAPES[1:], density + np.log(0.005**2)
    )
    assert shares.log10_evidence.estimate * np.log(10) == pytest.approx(expected, abs=0.25)
    z = points[5000]
    assert float(shares.log_density(z) - shares.log_likelihood(z)) == pytest.approx(
        density[5000], abs=1e-3
    )


@pytest.mark.slow
def test_two_periods_in_turn_agree_with_both_at_once(linear, tmp_path):
    runs, first = linear
    design = cj.design({"b": (-1, 3), "new": (0, 1), "a": (-1, 3)}, 30)
    later = cj.Ensemble(design, design.to_numpy() @ SHAPES[[2, 3, 1]], {"new": (0, 1)})
    values = np.array([0.95, 0.4, 1.05]) @ SHAPES[[2, 3, 1]] + NOISE[::-1]
    first.save(tmp_path / "first.nc")
    second = cj.calibrate(
        later, measured(values - NOISE), priors=cj.load(tmp_path / "first.nc").as_prior()
    )
    grid = np.array(
        list(
            itertools.product(
                np.linspace(0.6, 1.3, 50), np.linspace(0.01, 0.99, 50), np.linspace(0.6, 1.4, 50)
            )
        )
    )
    before = np.log(weights_on(first, grid[:, [2, 0]] @ SHAPES[:2], 0))
    assert_moments(second, grid, weights_on(second, grid @ SHAPES[[2, 3, 1]], before))
    assert second.summary()["prior"].str.startswith("earlier fit").tolist() == [True, False, True]


@pytest.mark.slow
def test_an_earlier_fit_keeps_its_options_sums_and_constraints(chosen, shares):
    for fit in (chosen, shares):
        table = make_priors(fit.as_prior()).table
        drawn, own = table.sample(np.random.default_rng(0), 8000), fit._model.sample(8000)
        assert np.all(np.abs(drawn.mean(0) - own.mean(0)) < 0.06 * own.std(0))
        assert np.corrcoef(drawn.T) == pytest.approx(np.corrcoef(own.T), abs=0.05)
    assert list(cj.design(chosen.as_prior(["base", "people"]) | {"people": (0, 9)}, 4)) == [
        "people",
        "base",
    ]


@pytest.mark.parametrize("name", ["chosen", "shares"])
@pytest.mark.slow
def test_such_fits_are_saved_exported_and_reported(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    assert cj.load(tmp_path / "fit.nc").summary().equals(fit.summary())
    assert set(fit.to_arviz().prior.data_vars) == set(fit.parameter_names)
    cj.write_report(fit, tmp_path / "report.html")
    assert ("double " if name == "chosen" else "Dirichlet of a, b, c") in (
        tmp_path / "report.html"
    ).read_text("utf-8")
    assert set(fit.parameter_names) < set(
        handlers.trace(handlers.seed(fit.numpyro_model, 0)).get_trace()
    )


def test_designs_keep_to_the_priors_and_can_be_extended():
    priors = CHOICES | {"top": (0, 2), ("x", "y"): dist.Dirichlet(jnp.ones(2))}
    rule = {"constraints": ["base < top", "x < 2 * y"]}
    small, large = cj.design(priors, 10, **rule), cj.design(priors, 70, **rule)
    assert large.eval("base < top and x < 2 * y and abs(x + y - 1) < 1e-12").all()
    assert cj.design(priors, 70, extend=small, **rule).equals(large)
    assert cj.design(CHOICES, 70)["glazing"].value_counts()["double"] == pytest.approx(30, abs=2)


@pytest.mark.parametrize(
    ("priors", "constraints", "message"),
    [
        ({"a": (0, 1), "b": (2, 3)}, "b < a", "Only 0.0% of the priors"),
        ({"a": (0, 1), "b": (0, 1)}, "a * b < 1", "must compare sums"),
        ({"a": (0, 1)}, "aa < 1", "Did you mean 'a'"),
        ({"a": (0, 1)}, "a(1) < 1", "must compare sums"),
        ({"a": cj.Choice([1, 2]), "b": (0, 3)}, "a < b", "which is discrete"),
        ({("a", "b"): dist.Dirichlet(jnp.ones(3))}, None, "of 2 numbers"),
        ({("a", "b"): dist.Dirichlet(jnp.ones(2)), "a": (0, 1)}, None, "two priors"),
        ({"a": dist.Poisson(1000)}, None, "likely values"),
    ],
)
def test_priors_that_cannot_be_are_refused(priors, constraints, message):
    with pytest.raises(cj.InputError, match=message):
        cj.design(priors, 8, constraints=constraints)


@pytest.mark.parametrize(
    ("column", "message"),
    [(["a", "bb"], "Did you mean 'b'"), (["a", "b"], "No usable run has x = 'c'")],
)
def test_runs_must_have_the_options_and_no_others(column, message):
    with pytest.raises(cj.InputError, match=message):
        cj.Ensemble({"x": column * 3}, np.eye(6), {"x": cj.Choice(["a", "b", "c"])})


@pytest.mark.slow
def test_a_study_takes_them_all(linear, tmp_path):
    linear[1].save(tmp_path / "last.nc")
    (tmp_path / "model.py").write_text(
        "import numpy as np\nx = np.linspace(0, 1, 60)\ndef run(p):\n"
        "    wave = {'-none': 0, 'some': 0.5}[p['kind']] * np.sin(5 * x) + p['n'] * np.cos(9 * x) / 4\n"
        "    return p['a'] + p['b'] * x + wave + p['f'] * x**2 + p['lo'] * p['hi'] * np.sin(14 * x)\n"
    )
    values = (
        1.05
        + 0.95 * X
        + 0.5 * SHAPES[2]
        + np.cos(9 * X) / 2
        + 0.3 * X**2
        + np.sin(14 * X)
        + NOISE[::-1]
    )
    pd.DataFrame({"y": values}).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "study.toml").write_text("""
        measurements.y = { file = "log.csv", target = "y", noise_sd = 0.3 }
        [models.m]
        prior_fit = "last.nc"
        priors.kind = { options = ["-none", "some"] }
        priors.n = { distribution = "integer", low = 1, high = 3 }
        priors."f, g" = { distribution = "dirichlet", concentration = [2, 2] }
        priors."lo, hi" = { distribution = "lognormal", median = [1, 1], log_sd = [0.2, 0.2], correlation = 0.5 }
        constraints = "lo < hi"
        simulate = { function = "model.py:run", runs = 90 }
    """)
    assert (
        main(
            [
                "run",
                str(tmp_path / "study.toml"),
                "--out",
                str(tmp_path / "out"),
                "--simulate",
                "--quiet",
            ]
        )
        == 0
    )
    found = json.loads((tmp_path / "out" / "results.json").read_text())["models"]["m"]["parameters"]
    assert found["kind"]["probabilities"]["some"] > 0.95 and found["n"]["probabilities"]["2"] > 0.9
    assert found["f"]["mean"] + found["g"]["mean"] == pytest.approx(1)
    assert found["lo"]["mean"] < found["hi"]["mean"] and "earlier fit" in found["a"]["prior"]
