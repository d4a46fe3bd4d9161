import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._reading.runs import read_series
from calibro_jax._reading.settings import TableSettings
from calibro_jax._report.axes import label, off_screen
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


def test_reading_and_designing_in_threads_leaves_the_warning_filters_alone(tmp_path):
    pd.DataFrame({"y": toy.observed()}, toy.TIME.strftime("%d %b %Y %H:%M")).to_csv(
        tmp_path / "y.csv"
    )

    def work(seed):
        read_series(tmp_path / "y.csv", "y", TableSettings(), [])
        cj.design({"a": (0, 1)}, 5, seed=seed)

    work(0)  # Libraries add filters of their own when first imported.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with ThreadPoolExecutor(8) as pool:
                list(pool.map(work, range(64)))
        finally:
            sys.setswitchinterval(interval)
        assert not [entry for entry in warnings.filters[:1] if entry[0] == "ignore"]
        warnings.warn("still heard", stacklevel=1)
    assert [str(each.message) for each in caught] == ["still heard"]


@pytest.mark.filterwarnings("error")
def test_nothing_needs_silencing():
    cj.design(
        {"a": dist.Beta(2.0, 5.0), "b": dist.LogNormal(0.0, 1.0), "c": dist.Gamma(2.0, 1.0)}, 5
    )
    with off_screen():
        assert label("温度 ²") == "□□ ²"
    assert label("温度 ²") == "温度 ²"
