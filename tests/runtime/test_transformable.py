"""Small factorisations against NumPy's, and a float64 function under each of JAX's transformations."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibro_jax._runtime.small_matrices import cholesky, orthonormal, span
from calibro_jax._runtime.threads import fitting
from calibro_jax._runtime.transformable import split_digits, transformable


@given(st.integers(0, 999), st.sampled_from([2, 6]))
def test_factors_and_spans_are_numpys(seed, rows):
    columns = np.random.default_rng(seed).normal(size=(rows, 4))
    covariance = columns.T @ columns + np.eye(4)
    with fitting():
        (factor, inverse), frame, unit = jax.device_get(
            (cholesky(covariance), span(columns), orthonormal(columns))
        )
    assert factor == pytest.approx(
        np.linalg.cholesky(covariance)
    ) and inverse @ factor == pytest.approx(np.eye(4))
    assert frame @ frame.T == pytest.approx(columns @ np.linalg.pinv(columns), abs=1e-4)
    assert rows < 4 or np.abs(unit) == pytest.approx(np.abs(np.linalg.qr(columns)[0]), abs=1e-6)


def cancelling(y):
    """Its first result is lost to rounding in float32."""

    def function(large, key, y):
        return jnp.sum(((large + y) - large) ** 2), jnp.argmin(y)

    return transformable(function, 4)(
        split_digits(np.float64(1e9 + 0.1)), np.zeros(2, np.uint32), y
    )


@pytest.mark.parametrize("shape", [(3,), (11,), (5, 2)])
def test_batches_and_gradients_are_in_float64_inside_a_float32_program(shape):
    y, mapped, slope = (
        np.random.default_rng(0).random((*shape, 3), np.float32),
        cancelling,
        jax.grad(lambda y: cancelling(y)[0]),
    )
    for _ in shape:
        mapped, slope = jax.vmap(mapped), jax.vmap(slope)
    squares, least = jax.jit(mapped)(y)
    assert squares.dtype == np.float32 and np.asarray(squares) == pytest.approx(
        np.sum(y**2, -1), rel=1e-4
    )
    assert np.array_equal(least, y.argmin(-1)) and np.asarray(jax.jit(slope)(y)) == pytest.approx(
        2 * y, abs=1e-5
    )


SHARDED = """
import jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tests.runtime.test_transformable import cancelling
y, rows = np.random.default_rng(0).random((20, 3), np.float32), PartitionSpec("rows")
both = jax.vmap(jax.value_and_grad(lambda y: cancelling(y)[0]))
automatic, explicit = Mesh(np.array(jax.devices()), ("rows",)), jax.make_mesh((2,), ("rows",))
found = [jax.jit(both)(jax.device_put(y, NamedSharding(mesh, rows))) for mesh in (automatic, explicit)]
found.append(jax.jit(jax.shard_map(both, mesh=automatic, in_specs=rows, out_specs=rows))(y))
for squares, slopes in found:
    assert np.allclose(squares, (y**2).sum(1), 1e-4) and np.allclose(slopes, 2 * y, atol=1e-5)
    assert not squares.sharding.is_fully_replicated
"""


def test_each_way_of_sharding_splits_the_records():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    subprocess.run(
        [sys.executable, "-c", SHARDED], env=os.environ | {"XLA_FLAGS": flags}, cwd=root, check=True
    )
