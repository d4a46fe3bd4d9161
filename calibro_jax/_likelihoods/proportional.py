"""Independent normal errors whose sd is a share of the simulated value, above a floor."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from calibro_jax._likelihoods.independent import Independent
from calibro_jax._likelihoods.interface import Family, Readings
from calibro_jax._likelihoods.normal import noise_sd
from calibro_jax._runtime.arrays import Array

_LEAST_FLOOR = 1e-6  # of the mean reading: readings of exactly zero would draw the floor to nothing


def model(simulated: Array, readings: Readings) -> dist.Distribution:
    """A noise level that is known is the floor. The share's prior spans 0.5% to 190%, 19 times in 20."""
    share = numpyro.sample("share", dist.LogNormal(float(np.log(0.1)), 1.5))
    if readings.known:
        return dist.Normal(simulated, jnp.hypot(share * simulated, noise_sd(readings)))
    typical = jax.lax.stop_gradient(jnp.abs(readings.observed).sum() / readings.count)
    floor = numpyro.sample("floor", dist.LogNormal(jnp.log(0.02 * typical), 2.0))
    return dist.Normal(simulated, jnp.hypot(share * simulated, floor + _LEAST_FLOOR * typical))


FAMILY = Family(
    Independent.builder(model),
    "independent and normal, with an sd that is a share of the simulated value, above a floor",
    ("noise_sd", "limits"),
)
