"""The error of a member's bills is judged by their shape, whatever its size beside the population."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import calibro_jax as cj
from calibro_jax._calibrator.model_error import Linear, marginal_log_prob, with_free_total
from calibro_jax._data.readings import bills_of, readings_of
from calibro_jax._likelihoods.bills import from_normal
from calibro_jax._runtime.small_matrices import Normal

pytestmark = pytest.mark.usefixtures("x64")
TYPICAL = 100 + 60 * np.cos(np.pi * np.arange(12) / 6)
NARROW = Normal(np.zeros(1), np.full((1, 1), 0.02))


def member(size):
    use = size * TYPICAL * np.random.default_rng(0).normal(1, 0.05, 12)
    months = pd.period_range("2024-01", periods=12, freq="M")
    measured = cj.Measurements(pd.Series(use, months), aggregate="sum")
    line = Linear(TYPICAL, TYPICAL[:, None], np.zeros(1))
    return bills_of(measured), (readings_of(measured), line, NARROW)


def judged_share(model, given):
    own = from_normal(np.random.default_rng(0).standard_normal((2000, 5)))
    chances = special.softmax(jax.vmap(lambda x: marginal_log_prob(model, *given, x))(own))
    return np.exp(chances @ np.log(np.linalg.norm(np.exp(own[:, :3]), axis=1)))


@pytest.mark.parametrize("size", [0.4, 3.0])
def test_a_home_of_another_size_is_not_taken_to_have_a_large_error(size):
    model, given = member(size)
    assert judged_share(model, given) > 0.2
    assert 0.03 < judged_share(model, with_free_total(model, *given, np.ones(1))) < 0.1


def test_nothing_is_freed_where_no_parameter_differs_between_members():
    model, given = member(3.0)
    freed = with_free_total(model, *given, np.zeros(1))
    assert judged_share(model, freed) == pytest.approx(judged_share(model, given))
