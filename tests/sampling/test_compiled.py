"""The sampler that runs inside a compiled program, on a ridge whose integral is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from calibro_jax._runtime.small_matrices import Normal
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.compiled import fit_start, weighted_draws
from calibro_jax._sampling.proposal import Proposal


@pytest.mark.parametrize("temperatures", [1, 4])
def test_a_bent_ridge_has_its_integral_its_mean_and_their_slopes(temperatures):
    def figures(height, key):
        def density(x):
            """Normalised but for `height`, which also moves the ridge."""
            scores = jnp.array([x[0], (x[1] - x[0] ** 2 / 3 - height) / 0.2, (x[2] - x[0]) / 0.5])
            return height - jnp.sum(scores**2) / 2 - jnp.log(0.1 * (2 * np.pi) ** 1.5)

        near = Proposal.near(
            Normal(jnp.array([0, height, 0]), jnp.diag(jnp.array([1, 0.4, 1]))),
            np.array([True, False, True]),
        )
        proposal = fit_start(lambda _, x: (density(x), None), None, near, key, 4)[0]
        draws = weighted_draws(density, proposal, key, 8, 8, temperatures)
        return jnp.array([draws.log_integral, draws.weights @ draws.positions[:, 1], draws.ess])

    with fitting():
        (log_integral, mean, ess), slopes = jax.jit(
            lambda key: jax.jvp(lambda h: figures(h, key), (0.3,), (1.0,))
        )(jax.random.key(0))
    error = 4 / np.sqrt(ess)
    assert (
        ess > 300
        and log_integral == pytest.approx(0.3, abs=error)
        and mean == pytest.approx(0.3 + 1 / 3, abs=error / 2)
    )
    assert np.asarray(slopes[:2]) == pytest.approx([1, 1], abs=error)
