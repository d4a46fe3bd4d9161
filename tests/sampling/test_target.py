"""How chains are laid out in calls."""

import numpy as np

from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.target import Target


def _doubled(density, data, shared, position):
    return 2 * position


def test_long_chains_of_a_large_density_go_few_to_a_call(monkeypatch):
    """Hundreds in one call took tens of gigabytes."""
    sizes, call = [], Program.__call__
    monkeypatch.setattr(
        Program, "__call__", lambda p, *a: sizes.append(len(a[1][0])) or call(p, *a)
    )
    target, rows = Target(None, None, None, 1, 1, bytes_per_chain=1e9), np.arange(30.0)[:, None]
    with fitting():
        np.testing.assert_array_equal(target.over_chains(_doubled, None, rows), 2 * rows)
    assert max(sizes) <= 8
