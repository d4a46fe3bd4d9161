"""The reference from end to end, on a linear simulator."""

import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax import reference
from tests import toy


def test_it_finds_the_posterior_the_evidence_and_the_cause_that_the_paper_preset_does():
    steps = 32
    runs, wind = toy.runs(shapes=toy.SHAPES[:, :steps]), toy.WIND[:steps]
    boundary = {"wind": wind, "other": np.cos(np.arange(steps) ** 2)}
    y = toy.observed()[:steps] + 0.15 * (wind - wind.mean())
    theirs = reference.calibrate(
        runs.parameters.to_numpy(),
        runs.outputs,
        y,
        np.transpose(list(boundary.values())),
        np.array(list(toy.PRIORS.values())),
        toy.NOISE,
        noise_confidence=1.0,
        temperatures=300,
    )
    ours = cj.calibrate(runs, cj.Measurements(y, boundary, toy.NOISE, 1.0), method="paper", ess=100)
    exact = np.linalg.lstsq(toy.SHAPES[:, :steps].T, y)[0]
    assert (abs(theirs.weights @ theirs.draws - exact) < 0.4 * ours.summary()["sd"]).all()
    assert theirs.log_evidence == pytest.approx(ours.log10_evidence.estimate * np.log(10), abs=1)
    r2 = ours.attribution.set_index("boundary")["r2"][list(boundary)]
    assert theirs.r2[0] > 0.5 and theirs.r2 == pytest.approx(r2.to_numpy(), abs=0.05)
