"""The compiled optimiser, on losses whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._runtime.descent import descend


def test_searches_side_by_side_end_at_the_minimum_or_stay_where_nothing_is_finite(x64):
    def loss(x):
        valley = (1 - x[0]) ** 2 + 30 * (x[1] - x[0] ** 2) ** 2
        return jnp.where(x[0] < 1.2, valley, jnp.nan)

    starts = np.array([[-1.2, 1.0], [0.0, -2.0], [1.1, 0.5], [5.0, 0.0]])
    ends, losses = jax.vmap(lambda start: descend(loss, start, 2000, 1.0, 1e-12))(starts)
    np.testing.assert_allclose(ends, [[1, 1]] * 3 + [[5, 0]], atol=1e-4)
    assert losses[3] == np.inf
