"""Shared cases. Most tests use one small shape, so that they share their compiled programs."""

import os
import tempfile

from tests import toy

# Set before JAX is imported; the workers and any subprocess inherit them.
_scratch = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else tempfile.TemporaryDirectory()
if _scratch:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _scratch.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import calibro_jax as cj  # noqa: E402
from calibro_jax import testbox  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def weather():
    return testbox.weather()


@pytest.fixture(scope="session")
def measured(weather):
    return testbox.measurements(weather)


@pytest.fixture(scope="session")
def runs(weather):
    return testbox.ensemble("M3", weather)


@pytest.fixture(scope="session")
def fit(runs, measured):
    return cj.calibrate(runs, measured)


@pytest.fixture(scope="session")
def paper_fit(runs, measured):
    return cj.calibrate(runs, measured, method="paper")


@pytest.fixture(scope="session")
def sealed_fit(weather, measured):
    return cj.calibrate(testbox.ensemble("M2", weather), measured, discrepancy="skip", ess=100)


@pytest.fixture(scope="session")
def plain():
    return toy.calibrate()
