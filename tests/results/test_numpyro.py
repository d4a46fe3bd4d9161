import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpyro import infer, optim

from calibro_jax._priors.priors import make_priors
from calibro_jax._results.numpyro_export import _prior
from tests import toy


@pytest.mark.slow
def test_nuts_and_svi_agree_with_the_posterior():
    fit = toy.calibrate(toy.runs({"a": (0.0, 2.0), "b": dist.Gamma(8.0, 20.0)}))
    summary = fit.summary()
    mcmc = infer.MCMC(
        infer.NUTS(fit.numpyro_model), num_warmup=300, num_samples=1500, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    guide = infer.autoguide.AutoNormal(fit.numpyro_model)
    rate = optax.cosine_decay_schedule(0.05, 3000)
    svi = infer.SVI(fit.numpyro_model, guide, optim.Adam(rate), infer.Trace_ELBO())
    medians = guide.median(svi.run(jax.random.key(0), 3000, progress_bar=False).params)
    for name, draws in mcmc.get_samples().items():
        mean, sd = summary.loc[name, ["mean", "sd"]]
        assert abs(draws.mean() - mean) < 0.15 * sd and draws.std() == pytest.approx(sd, rel=0.12)
        assert abs(medians[name] - mean) < 0.5 * sd


@pytest.mark.parametrize(
    "prior", [dist.Normal(2000, 100), dist.Gamma(8, 20), dist.TruncatedNormal(-50, 2, high=-3)]
)
def test_numpyro_starts_inside_the_prior(prior):

    support = _prior(make_priors({"k": prior}).table, 0).support
    starts = dist.biject_to(support)(jnp.array([-2.0, 2.0]))
    assert np.sort(prior.cdf(starts)) == pytest.approx([0.02, 0.98], abs=0.02)
