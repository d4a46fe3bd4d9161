"""ArviZ's model comparison on a fit."""

from pathlib import Path

import arviz as az
import numpy as np
import pytest
from scipy import stats

import calibro_jax as cj
from tests import toy


def elpd(data):
    result = az.loo(data)
    return result.elpd if hasattr(result, "elpd") else result.elpd_loo


def test_leave_one_out_is_the_linear_models_own_and_skips_gaps(tmp_path):
    y = toy.observed()
    y[7] = np.nan
    fit = toy.calibrate(values=y, ess=400)
    x, y = np.delete(toy.SHAPES.T, 7, axis=0), np.delete(y, 7)
    hat = x @ np.linalg.pinv(x)
    residual, kept = y - hat @ y, 1 - hat.diagonal()
    expected = stats.norm.logpdf(residual / kept, 0, np.sqrt(residual @ residual / 93 / kept)).sum()
    fit.save(tmp_path / "fit.nc")
    for data in (fit.to_arviz(), az.from_netcdf(tmp_path / "fit.nc")):
        assert data.log_likelihood["y"].shape[-1] == 95
        assert elpd(data) == pytest.approx(expected, abs=0.4)


def test_compare_prefers_the_true_variant(fit, sealed_fit):
    assert (
        az.compare({"sealed": sealed_fit.to_arviz(), "leaky": fit.to_arviz()}).index[0] == "leaky"
    )


def test_several_series_are_scored_together(tmp_path):
    cj.load(Path(__file__).parents[1] / "fixtures/format-1/paper.nc").save(tmp_path / "fit.nc")
    data = az.from_netcdf(tmp_path / "fit.nc")
    assert data.log_likelihood["series"].values.tolist() == ["T"] * 19 + ["q"] * 8
    assert np.isfinite(elpd(data))
