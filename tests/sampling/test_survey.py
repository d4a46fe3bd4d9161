"""The search for modes, and its warnings."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import calibro_jax as cj
from benchmarks.known_targets import known_targets, narrow_mode
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.survey import survey_modes
from calibro_jax._sampling.unbounded import from_density


def surveys(density, prior, seeds, budget=None):
    with fitting():
        target = from_density(density, prior).target()
        return [survey_modes(target, np.random.default_rng(seed), budget) for seed in seeds]


@pytest.mark.parametrize(
    "name, share", [("two modes, 4-D", 0.2), ("a narrow second mode, 6-D", 0.3)]
)
def test_a_mode_with_a_small_basin_is_found_under_every_seed(name, share):
    for mixture, _ in surveys(*known_targets()[name][:2], range(8)):
        assert mixture.shares == pytest.approx([1 - share, share], abs=0.01)


def test_searches_that_disagree_say_so():
    """With a budget for 300 probes each, some surveys find the narrow mode and some do not."""
    found = surveys(narrow_mode, dist.Normal(np.zeros(6), 4.0), range(6), budget=4800)
    figures = [
        notice.figure
        for _, notices in found
        for notice in notices
        if notice.code == "searches_disagree"
    ]
    assert len(figures) >= 2 and figures == pytest.approx([0.3] * len(figures), abs=0.01)


def test_more_modes_than_components_are_owned_up_to():
    with pytest.warns(cj.CalibrationWarning, match="many_modes.*16 separate modes"):
        result = cj.ais(lambda x: -20 * jnp.sum((x**2 - 1) ** 2), 4, budget=200_000)
    assert result.warnings[0].figure == pytest.approx(0.5, abs=0.01)


def test_a_ring_is_one_ridge_and_no_cause_for_a_warning():
    for _, notices in surveys(lambda x: -50 * (jnp.linalg.norm(x) - 1.5) ** 2, 2, range(3)):
        assert not notices
