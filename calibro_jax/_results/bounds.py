"""Posteriors that the data push against a bound of their prior."""

import numpy as np

from calibro_jax._priors.prior_parts import Fractions, Options
from calibro_jax._priors.priors import Priors

# A posterior is piled against a bound if its mean is nearer to it than this many sds (a half-normal
# has 1.32), and nearer than this share of the way from the bound to the prior's median.
_PILED_SDS, _PILED_SHARE = 1.25, 0.25


def piled_sides(priors: Priors, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """``"lower"``, ``"upper"`` or None (..., P), for posteriors with these moments.

    The posterior must hug the bound and fall away from it as fast as a half-normal does, so
    that a peak merely near a bound does not count. Nor does a prior that itself lives there.
    """
    typical, sides = priors.table.marginal_quantile([0.5])[0], np.full(mean.shape, None, object)
    for side, bound in zip(("lower", "upper"), priors.support):
        piled = np.abs(mean - bound) < np.minimum(
            _PILED_SDS * sd, _PILED_SHARE * abs(typical - bound)
        )
        sides[piled & np.isfinite(bound) & ~priors.table.within(Options, Fractions)] = side
    return sides
