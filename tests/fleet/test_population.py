"""Sites and the population's prior, against closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from calibro_jax._fleet import sites as sites_module
from calibro_jax._fleet.member_fits import stein_moments
from calibro_jax._fleet.population import Layout
from calibro_jax._fleet.sites import Sites
from calibro_jax._runtime.small_matrices import Normal
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.compiled import Draws


def linear_member(generator, readings):
    """A member's site under a random cavity, and its exact marginal likelihood."""
    slopes, observed = generator.normal(size=(readings, 3)), generator.normal(size=readings)
    mean, root = generator.normal(size=3), np.linalg.cholesky(np.cov(generator.normal(size=(3, 9))))

    def exact(mean, root):
        return stats.multivariate_normal.logpdf(
            observed, slopes @ mean, np.eye(readings) + slopes @ root @ root.T @ slopes.T
        )

    prior = np.linalg.inv(root @ root.T)
    covariance = np.linalg.inv(prior + slopes.T @ slopes)
    centre = covariance @ (prior @ mean + slopes.T @ observed)
    cavity = Normal(mean[None], root[None])
    return (
        Sites.matching(cavity, centre[None], covariance[None], exact(mean, root)[None]),
        exact,
        cavity,
    )


def log_marginal(sites, mean, root):
    with fitting():
        return float(jax.jit(Sites.log_marginals)(sites.by_column(), mean[:, None], root)[0])


@given(st.integers(0, 999), st.sampled_from([1, 5]), st.sampled_from([0, 2]))
def test_a_linear_members_site_gives_its_marginal_under_any_population_even_a_singular_one(
    seed, readings, rank
):
    generator = np.random.default_rng(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sites_module, "_FARTHEST_PEAK", 1e9)
        sites, exact, _ = linear_member(generator, readings)
    mean, root = generator.normal(size=3), generator.normal(size=(3, rank))
    assert log_marginal(sites, mean, root) == pytest.approx(exact(mean, root), abs=1e-6)


@given(st.integers(0, 999))
def test_a_site_has_the_true_value_and_slope_at_its_cavity(seed):
    generator = np.random.default_rng(seed)
    sites, exact, cavity = linear_member(generator, 2)
    moved = (
        cavity.mean[0] + 1e-5 * generator.normal(size=3),
        cavity.root[0] + 1e-5 * generator.normal(size=(3, 3)),
    )
    assert log_marginal(sites, *moved) == pytest.approx(exact(*moved), abs=1e-7)


def test_the_correlations_have_the_lkj_prior_and_the_sds_a_half_normal_one():
    layout = Layout(5, (0, 1, 2, 4), 4, 1)
    x = layout.sample_prior(np.random.default_rng(0), 4000)
    root = layout.population(x, np).root
    covariance = root @ root.swapaxes(1, 2)
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    assert not sds[:, 3].any() and stats.kstest(sds[:, 4], "halfnorm").pvalue > 1e-3
    for i, j in [
        (0, 1),
        (1, 2),
        (2, 4),
    ]:  # Each is a beta distribution with the shape 2 - 1 + 4 / 2.
        assert (
            stats.kstest(
                covariance[:, i, j] / sds[:, i] / sds[:, j], stats.beta(3, 3, -1, 2).cdf
            ).pvalue
            > 1e-3
        )
    inner = stats.multivariate_normal(np.zeros(layout.size), x.var(0) * 0.8)
    with fitting():
        ratios = np.exp(inner.logpdf(x) - np.asarray(jax.vmap(layout.log_prior)(x)))
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios)) and stats.sem(ratios) < 0.03


def test_scores_give_the_moments_of_a_normal_exactly_from_a_few_draws():
    generator = np.random.default_rng(0)
    mean, covariance, x = (
        generator.normal(size=3),
        np.cov(generator.normal(size=(3, 6))),
        generator.normal(size=(12, 3)),
    )
    with fitting():
        found = stein_moments(
            Draws(
                x, generator.normal(size=12), np.zeros(12), (mean - x) @ np.linalg.inv(covariance)
            )
        )
    assert np.asarray(found[0]) == pytest.approx(mean) and np.asarray(found[1]) == pytest.approx(
        covariance
    )
