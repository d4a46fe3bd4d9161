"""Counts whose mean is the simulated value."""

from numpyro import distributions as dist

from calibro_jax._likelihoods.independent import Independent
from calibro_jax._likelihoods.interface import Family, Readings
from calibro_jax._runtime.arrays import Array


def model(simulated: Array, _: Readings) -> dist.Distribution:
    """The readings' distribution."""
    return dist.Poisson(simulated)


FAMILY = Family(Independent.builder(model), "those of Poisson counts", ("limits",), counts=True)
