import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._diagnosis.widening import tolerable_widening
from tests import toy


def test_the_posterior_widens_smoothly_with_a_drift():
    sizes = np.linspace(0.02, 0.12, 11)
    wave = np.sin(np.arange(toy.STEPS) / 4.6 + 1)
    fits = [toy.calibrate(values=toy.observed() + size * wave) for size in sizes]
    errors = [fit._model.series[0].error for fit in fits]
    assert not errors[0].structured and errors[-1].structured
    variances = [
        e.widening * e.widened_variance + (1 - e.widening) * e.total_variance for e in errors
    ]
    steps = np.diff(np.log(variances))
    assert steps.min() > 0 and steps.max() < steps.sum() / 3
    for fit, variance in list(zip(fits, variances))[::10]:
        expected = np.sqrt(variance / np.sum(toy.SHAPES[0] ** 2))
        assert fit.summary()["sd"]["a"] == pytest.approx(expected, rel=4 / np.sqrt(2 * fit.ess))
    assert [fits[0].likelihood, fits[-1].likelihood] == ["normal", "drift"]
    assert list(fits[-1].noise.index) == ["noise_sd", "drift_sd", "memory"]


@given(st.floats(1, 100), st.floats(1, 5))
def test_the_limit_on_widening_has_no_jump(widened, ratio):
    here, there = (tolerable_widening(widened, 1.0, each) for each in (ratio, ratio + 1e-6))
    assert there == pytest.approx(here, rel=1e-4) and 1 <= there <= here <= widened


def test_the_label_of_a_series_does_not_choose_its_likelihood():
    runs = toy.runs(shapes=toy.SHAPES[:, :60])
    fits = [
        cj.calibrate(runs, cj.Measurements(toy.observed()[:60], unit=u), ess=100)
        for u in ("kW", "kWh")
    ]
    assert (
        fits[0].summary().equals(fits[1].summary())
        and fits[0].log10_evidence == fits[1].log10_evidence
    )
