"""Independent normal errors of one size."""

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

from calibro_jax._likelihoods.independent import Independent
from calibro_jax._likelihoods.interface import Family, Readings
from calibro_jax._runtime.arrays import Array


def noise_sd(readings: Readings) -> Array:
    """At each step: as stated, or else a parameter whose precision has the readings' Gamma prior."""
    level = readings.noise_sd
    if not readings.known:
        precision = dist.Gamma(readings.shape, readings.rate * level**2)
        root = dist.transforms.PowerTransform(-0.5)
        level = numpyro.sample("noise_sd", dist.TransformedDistribution(precision, root))
    return level / jnp.where(readings.weight > 0, readings.weight, 1)


def model(simulated: Array, readings: Readings) -> dist.Distribution:
    """The readings' distribution."""
    return dist.Normal(simulated, noise_sd(readings))


FAMILY = Family(
    Independent.builder(model),
    "independent and normal, all of one size",
    ("noise_sd", "transform", "limits"),
)
