from dataclasses import replace

import numpy as np

from calibro_jax._results.diagnostics import with_diagnosis
from calibro_jax._runtime.threads import fitting
from tests import toy

CODES = {"worse_than_least_squares", "misses_total"}


def test_a_fit_that_follows_the_measurements_says_nothing(plain, fit, sealed_fit):
    assert not any(CODES & toy.codes(each) for each in (plain, fit, sealed_fit))


def test_a_fit_far_worse_than_least_squares_says_so_first(plain):
    model = plain._model
    series = model.series[0]
    halved = replace(model, series=(replace(series, mean=series.mean / 2),), notices=())
    with fitting():
        first = with_diagnosis(halved).notices[0]
    ratio = np.linalg.norm(toy.observed() - series.mean / 2) / np.linalg.norm(series.error.residual)
    assert first.code == "worse_than_least_squares" and np.isclose(first.figure, ratio)


def test_a_total_that_the_priors_cannot_reach_is_named_first():
    fit = toy.calibrate(values=toy.observed(np.array([1.2, 1.3])))
    missed = (
        np.sum(fit.measured.observed - fit.predict().table["mean"])
        / np.abs(fit.measured.observed).sum()
    )
    assert fit.warnings[0].code == "misses_total" and np.isclose(fit.warnings[0].figure, missed)
