"""Measurements as the likelihoods take them."""

import numpy as np

from calibro_jax._data.likelihood_settings import FUNCTION
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._errors import InputError
from calibro_jax._likelihoods.bills import Bills
from calibro_jax._likelihoods.interface import Likelihood, Readings
from calibro_jax._likelihoods.registry import family
from calibro_jax._runtime.arrays import Array
from calibro_jax._time import clock

_FARTHEST_ZERO = 5.0  # sds below the mean: a zero further off, as of kelvin, says nothing of errors


def readings_of(measured: Measurements) -> Readings:
    """With the prior of their noise."""
    noise, transform = noise_prior(measured), measured._transform
    seen, limits = noise.weight > 0, measured.limits or (None, None)
    low, high = (
        None if each is None else float(transform.measured(np.float64(each))) for each in limits
    )
    return Readings(
        observed=np.where(seen, measured._transformed, 0.0),
        weight=noise.weight,
        elapsed=clock.elapsed_steps(measured._index)[0],
        noise_sd=np.float64(noise.sd),
        shape=np.float64(noise.shape),
        rate=np.float64(noise.rate),
        count=np.float64(seen.sum()),
        log_weight=np.log(noise.weight[seen]).sum(),
        log_jacobian=np.float64(
            transform.log_slope(measured.observed[seen & ~measured._censored]).sum()
        ),
        known=measured._is_named and noise.stated and measured.noise_confidence is None,
        limits=(low, high),
    )


def named_likelihood(measured: Measurements, readings: Readings | None = None) -> Likelihood:
    """The likelihood that the user named or wrote, for its own readings or for others."""
    readings = readings or readings_of(measured)
    if not callable(measured.likelihood):
        if measured.likelihood == FUNCTION:
            raise InputError(
                f"The likelihood of {measured.name!r} is a function, and a file holds no code. Load the fit "
                "with cj.load(path, likelihood=function)."
            )
        return family(measured._likelihood_name).build(readings)
    from calibro_jax._likelihoods.independent import (  # NumPyro is slow to load.
        FromFunction,
        Independent,
    )

    try:
        return Independent.of(FromFunction(measured.likelihood), readings)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError, AssertionError) as error:
        raise InputError(
            f"The likelihood of {measured.name!r} must be a JAX function from the simulated series, of "
            f"{len(readings.observed)} steps, to a NumPyro distribution, but: {str(error).splitlines()[0]}"
        ) from error


def bills_scale(
    values: Array, seen: Array, summed: bool, transform: str | None, xp: Array = np
) -> tuple[Array, Array]:
    """The ``zero`` and the ``typical`` of `Bills`, from the values (N,) that are ``seen``."""
    least, count = xp.min(xp.where(seen, values, xp.inf)), xp.maximum(seen.sum(), 1)
    mean = xp.sum(xp.where(seen, values, 0)) / count
    sd = xp.sqrt(xp.sum(xp.where(seen, values - mean, 0) ** 2) / count + 1e-300)
    zero = xp.minimum(0.0 if summed else xp.maximum(0.0, mean - _FARTHEST_ZERO * sd), least)
    # A share of a value is as much of its logarithm, and half as large a share of its square root.
    typical = {None: 1.0, "sqrt": 0.5}.get(transform, 0) * (mean - zero)
    return zero, xp.where(typical == 0, 1.0, typical)


def bills_of(measured: Measurements) -> Bills | None:
    """What ``"auto"`` takes for a series whose steps are months or longer, and None for any other."""
    if measured._is_named or measured._as_published or not clock.is_monthly(measured.time):
        return None
    zero, typical = bills_scale(
        measured._transformed, measured._usable, measured.aggregate == "sum", measured.transform
    )
    per_year = clock.SECONDS_PER_YEAR / (
        clock.seconds_per_step(measured.time) or clock.SECONDS_PER_YEAR / 12
    )
    found = zero, typical, measured.transform is None, measured.noise_sd is not None, per_year, 1
    return Bills(*map(np.float64, found))
