import numpy as np
import pytest

import calibro_jax as cj
from tests import toy


@pytest.mark.slow
def test_refinement_adds_runs_at_the_posterior_and_stops_when_they_are_enough(tmp_path):
    steps = np.linspace(0, 1, toy.STEPS)

    def model(p):
        return p["a"] * np.sin(p["b"] * steps)

    noise = 0.02 * np.random.default_rng(0).standard_normal(toy.STEPS)
    measured = cj.Measurements(model({"a": 1.3, "b": 5}) + noise, noise_sd=0.02)
    runs = cj.simulate(
        model, {"a": (0.2, 3), "b": (1, 12)}, 17, folder=tmp_path, refine=15, measured=measured
    )
    assert 17 < len(runs) < 32
    assert abs(runs.parameters["b"][17:] - 5).median() < 0.5
