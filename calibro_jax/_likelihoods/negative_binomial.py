"""Counts that scatter more than Poisson ones: their variance is ``mean + dispersion × mean²``."""

import numpy as np
import numpyro
from numpyro import distributions as dist

from calibro_jax._likelihoods.independent import Independent
from calibro_jax._likelihoods.interface import Family, Readings
from calibro_jax._runtime.arrays import Array


def model(simulated: Array, _: Readings) -> dist.Distribution:
    """The dispersion's prior spans 0.002 to 5, 19 times in 20."""
    dispersion = numpyro.sample("dispersion", dist.LogNormal(float(np.log(0.1)), 2.0))
    return dist.NegativeBinomial2(simulated, 1 / dispersion)


FAMILY = Family(
    Independent.builder(model), "those of negative binomial counts", ("limits",), counts=True
)
