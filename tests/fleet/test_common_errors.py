"""The share of their error that members have in common, on a linear fleet that is solved in closed form."""

import numpy as np
import pytest

from calibro_jax._fleet.common_errors import common_error
from calibro_jax._fleet.residuals import Residuals

MEMBERS, DAY = 200, 86400.0


def residuals(seed, share, steps, days, memory=1):
    """Each member's periods start on a day of its own. The common error is constant over `memory` days."""
    generator = np.random.default_rng(seed)
    edges = generator.integers(days, size=(MEMBERS, 1)) + days * np.arange(steps + 1)
    daily = np.repeat(generator.standard_normal(edges.max()), memory)
    common = np.diff(np.append(0, daily.cumsum())[edges]) / np.sqrt(days)
    errors = np.sqrt(share) * common + np.sqrt(1 - share) * generator.standard_normal(common.shape)
    season = 2 * np.pi * edges[:, 1:] / 365
    slopes = 3 * np.dstack([1 + 0 * season, np.cos(season), np.sin(season)])
    read = errors + np.einsum("nsp,np->ns", slopes, generator.standard_normal((MEMBERS, 3)))
    inverse = np.linalg.inv(np.eye(steps) + slopes @ slopes.swapaxes(1, 2))
    pulled = slopes.swapaxes(1, 2) @ inverse
    mean = np.linalg.solve((pulled @ slopes).sum(0), np.einsum("nps,ns->p", pulled, read))
    left = np.einsum("nst,nt->ns", inverse, read - slopes @ mean)
    return Residuals(
        places=np.arange(MEMBERS),
        measured=(),
        settings=None,
        seen=np.ones(left.shape, bool),
        values=left,
        projected=left,
        slopes=slopes,
        emulator=None,
        seconds=DAY * (edges[:, :-1] + days / 2),
        step_seconds=np.full((MEMBERS, 1), DAY * days),
    )


@pytest.mark.parametrize("share", [0.0, 0.15, 0.5])
def test_staggered_bills_give_the_share_though_the_fit_hides_much_of_it(share):
    found = [common_error([residuals(seed, share, 12, 30)], True) for seed in range(24)]
    # One fleet's estimate has some 8 degrees of freedom, so the mean of these is good to a tenth.
    assert np.mean([each.share for each in found]) == pytest.approx(share, rel=0.4, abs=0.005)
    assert not share or 4 <= np.median([each.freedom for each in found]) <= 12


def test_a_faint_error_that_lasts_counts_by_its_share_of_long_means():
    assert common_error([residuals(0, 0.03, 360, 1)], True).share < 0.06
    assert common_error([residuals(0, 0.03, 360, 1, memory=20)], True).share > 0.15
