"""Independent errors with heavy tails."""

import numpyro
from numpyro import distributions as dist

from calibro_jax._likelihoods.independent import Independent
from calibro_jax._likelihoods.interface import Family, Readings
from calibro_jax._likelihoods.normal import noise_sd
from calibro_jax._runtime.arrays import Array


def model(simulated: Array, readings: Readings) -> dist.Distribution:
    """The noise level is the scale. The prior of the degrees of freedom spans 2 to 56, 19 times in 20."""
    scale = noise_sd(readings)
    return dist.StudentT(
        numpyro.sample("degrees_of_freedom", dist.Gamma(2.0, 0.1)), simulated, scale
    )


FAMILY = Family(
    Independent.builder(model),
    "independent, with the heavy tails of Student's t",
    ("noise_sd", "transform", "limits"),
)
