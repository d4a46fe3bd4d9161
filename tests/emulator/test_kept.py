"""An emulator as a thing of its own."""

import jax
import numpy as np
import pytest

import calibro_jax as cj
from tests import toy

MEASURED = cj.Measurements(toy.observed(), noise_sd=toy.NOISE)
QUICK = {"ess": 100, "discrepancy": "skip"}


@pytest.fixture(scope="module")
def emulator():
    return cj.fit_emulator(toy.runs())


def test_it_gives_the_fit_of_its_runs_before_and_after_saving(emulator, plain, tmp_path):
    emulator.save(tmp_path / "emulator.nc")
    again = cj.load(tmp_path / "emulator.nc")
    assert isinstance(again, cj.Emulator) and again.loo_rmse == emulator.loo_rmse
    assert np.array_equal(again.variance(toy.TRUTH), emulator.variance(toy.TRUTH))
    for each in (emulator, again):
        fit = cj.calibrate(each, MEASURED, **QUICK)
        assert fit.summary().equals(plain.summary()) and fit.warnings == plain.warnings


def test_a_fits_emulator_serves_other_measurements(plain, tmp_path):
    plain.emulator.save(tmp_path / "emulator.nc")
    values = toy.observed(np.array([0.5, 0.8]), 1)
    ours = cj.calibrate(
        cj.load(tmp_path / "emulator.nc"), cj.Measurements(values, noise_sd=toy.NOISE), **QUICK
    )
    theirs = toy.calibrate(values=values).summary()
    assert np.all(
        np.abs(ours.summary()["mean"] - theirs["mean"]) < 6 * theirs["sd"] / np.sqrt(ours.ess)
    )


def test_priors_replace_its_own_by_name_or_rename_them_in_order(emulator):
    narrowed = cj.calibrate(emulator, MEASURED, priors={"b": (0.2, 0.7)}, **QUICK).summary()[
        "prior"
    ]
    assert "0.7" in narrowed["b"] and "2" in narrowed["a"]
    renamed = cj.calibrate(emulator, MEASURED, priors={"x": (0, 2), "y": (0, 1)}, **QUICK)
    assert renamed.parameter_names == ("x", "y")
    with pytest.raises(cj.InputError, match="no such parameter"):
        cj.calibrate(emulator, MEASURED, priors={"a": (0, 2), "bb": (0, 1)})


@pytest.mark.slow
def test_a_copy_by_jax_is_fitted_as_a_function_and_says_so(emulator, tmp_path):
    copy = jax.tree.map(lambda leaf: leaf, emulator)
    assert "emulator_taken_as_exact" in toy.codes(
        cj.calibrate(copy, MEASURED, priors=toy.PRIORS, **QUICK)
    )
    with pytest.raises(cj.InputError, match="no runs to save"):
        copy.save(tmp_path / "emulator.nc")


def test_an_unknown_key_of_noise_sd_is_refused():
    runs = toy.runs()
    with pytest.raises(cj.InputError, match="one value"):
        cj.fit_emulator(runs, noise_sd={"y": 0.1})
    with pytest.raises(cj.InputError, match="Did you mean 'flux'"):
        cj.fit_emulator(cj.Ensemble(runs.parameters, {"flux": runs.outputs}), noise_sd={"flx": 0.1})
