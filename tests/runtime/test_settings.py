import subprocess
import sys

import jax
import jax.numpy as jnp

from tests import toy


def test_importing_and_fitting_leave_the_settings_alone():
    code = "import jax; a = dict(jax.config.values); from calibro_jax import *; "
    code += "assert all(jax.config.values[key] == value for key, value in a.items())"
    subprocess.run([sys.executable, "-c", code], check=True)
    before = dict(jax.config.values)
    with jax.numpy_rank_promotion("raise"):
        toy.calibrate()
    assert all(jax.config.values[key] == value for key, value in before.items())
    assert jnp.ones(1).dtype == jnp.float32
