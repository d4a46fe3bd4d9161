import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import calibro_jax as cj
from calibro_jax._priors.priors import make_priors

CASES = {
    "uniform": (lambda: (2, 5), stats.uniform(2, 3)),
    "normal": (lambda: dist.Normal(300.0, 0.01), stats.norm(300, 0.01)),
    "lognormal": (lambda: dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    "gamma": (lambda: dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
    "beta": (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    "cauchy": (lambda: dist.Cauchy(0.0, 2.0), stats.cauchy(0, 2)),
    "capped": (lambda: dist.TruncatedNormal(0.0, 1.0, high=1.0), stats.truncnorm(-np.inf, 1)),
}


@pytest.mark.parametrize("name", CASES)
def test_density_and_quantiles_match_scipy(name):
    make, truth = CASES[name]
    table, probability = make_priors({name: make()}).table, np.linspace(0.01, 0.99, 25)[:, None]
    z = truth.ppf(probability)
    np.testing.assert_allclose(table.log_density(z, np), truth.logpdf(z), atol=1e-4)
    np.testing.assert_allclose(truth.cdf(table.quantile(probability)), probability, atol=2e-4)


def test_density_is_zero_outside_the_support_and_finite_on_its_edge():
    table = make_priors({"a": (2, 5)}).table
    values = table.log_density(np.array([[1.9], [2.0], [5.0], [5.1]]), np)[:, 0]
    np.testing.assert_allclose(values, [-np.inf, -np.log(3), -np.log(3), -np.inf])


@pytest.mark.parametrize("prior", [(2, 1), (0, np.inf), "wide", 3.0])
def test_bad_priors_are_named(prior):
    with pytest.raises(cj.InputError, match="prior of 'k'"):
        make_priors({"k": prior})


@pytest.mark.parametrize("kind", ["sobol", "lhs"])
def test_designs_are_seeded_even_and_extendable(kind):
    priors = {"a": (0, 1), "b": (10, 20)}
    small = cj.design(priors, 16, kind=kind, seed=3)
    assert small.equals(cj.design(priors, 16, kind=kind, seed=3))
    assert not small.equals(cj.design(priors, 16, kind=kind, seed=4))
    large = cj.design(priors, 32, kind=kind, seed=3, extend=small)
    assert large[:16].equals(small)
    assert sorted((32 * large["a"]).astype(int)) == list(range(32))


def test_a_choice_of_a_billion_options_is_refused_unread():
    with pytest.raises(cj.InputError, match="give a range to more"):
        cj.Choice(range(10**9))
