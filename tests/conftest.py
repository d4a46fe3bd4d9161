"""Shared cases. Most tests use one small shape, so that they share their compiled programs."""

import contextlib
import os
import tempfile
from dataclasses import replace

import jax
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS, to be limited below)
from hypothesis import settings
from threadpoolctl import threadpool_limits

import calibro_jax as cj
from calibro_jax import testbox
from calibro_jax._inference.settings import Settings
from tests import lowering, toy

# The workers and any subprocess inherit these, and so share one new cache of compiled programs.
_scratch = None if "CALIBRO_JAX_CACHE" in os.environ else tempfile.TemporaryDirectory()
if _scratch:
    os.environ["CALIBRO_JAX_CACHE"] = _scratch.name
os.environ["MPLBACKEND"] = "Agg"

# On its first import of the day, ArviZ 0.23 writes a file, and of two workers that do so at once, one
# fails. By then the other has written it, so the next import works.
with contextlib.suppress(FileNotFoundError):
    import arviz  # noqa: F401

threadpool_limits(1, "blas")  # Each worker has one core.

if _shift := int(os.environ.get("CALIBRO_JAX_TEST_SEED", "0")):
    _stream = Settings.stream
    Settings.stream = lambda self, stage: _stream(
        replace(self, seed=self.seed + 1000 * _shift), stage
    )

if jax.__version_info__ >= (0, 12):  # Once is enough, and this costs a minute.
    lowering.check_every_program()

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
