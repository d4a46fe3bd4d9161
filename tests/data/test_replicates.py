import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._data.pairing import pair
from calibro_jax._studies.inputs import read_inputs
from calibro_jax._studies.study_file import read_study
from calibro_jax._time import clock
from tests import toy

TWICE = toy.TIME[:48].repeat(2)
SHAPES = toy.SHAPES[:, :48]
VALUES = (toy.TRUTH @ SHAPES).repeat(2) + 0.1 * np.random.default_rng(0).standard_normal(96)
DESIGN = cj.design(toy.PRIORS, toy.RUNS)
RUNS = cj.Ensemble(DESIGN, DESIGN.to_numpy() @ SHAPES, toy.PRIORS, time=toy.TIME[:48])


@given(st.lists(st.integers(1, 4), min_size=48, max_size=48), st.booleans())
def test_each_replicate_gets_the_output_and_the_condition_of_its_time(counts, dated):
    runs = RUNS if dated else cj.Ensemble(DESIGN, RUNS.outputs)
    wind, time = pd.Series(toy.WIND, toy.TIME), toy.TIME[:48].repeat(counts)
    paired = pair(runs, None, cj.Measurements(np.arange(len(time)), {"wind": wind}, time=time))
    assert np.array_equal(paired.outputs, RUNS.outputs.repeat(counts, axis=1))
    assert np.array_equal(paired.measured.boundary["wind"], toy.WIND[:48].repeat(counts))
    assert clock.elapsed_steps(time)[1] == 3600


@pytest.mark.parametrize("direct", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_replicates_are_so_many_measurements(direct, tmp_path):
    measured = cj.Measurements(VALUES, noise_sd=0.1, time=TWICE)
    fit = cj.calibrate(
        (lambda z: z @ jnp.asarray(SHAPES)) if direct else RUNS,
        measured,
        priors=toy.PRIORS,
        ess=100,
    )
    columns = SHAPES.repeat(2, axis=1).T
    mean, sd = (
        np.linalg.lstsq(columns, VALUES)[0],
        0.1 * np.sqrt(np.diag(np.linalg.inv(columns.T @ columns))),
    )
    assert (
        np.all(np.abs(fit.summary()["mean"] - mean) < 4 * sd / np.sqrt(fit.ess))
        and not fit.warnings
    )
    assert fit.summary()["sd"].to_numpy() == pytest.approx(sd, rel=0.2)
    fit.save(tmp_path / "fit.nc")
    assert cj.load(tmp_path / "fit.nc").measured.time.equals(TWICE.as_unit("ns"))


def test_rows_that_are_copies_are_named_and_a_clock_is_not_fitted():
    copied = cj.Measurements(VALUES[::2].repeat(2), noise_sd=0.1, time=TWICE)
    assert "repeated_rows" in toy.codes(cj.calibrate(RUNS, copied, ess=100))
    with pytest.raises(cj.InputError, match="replicates"):
        cj.calibrate(RUNS, cj.Measurements(VALUES, time=TWICE, clock_offset=1))


def test_the_hour_that_clocks_repeat_is_no_replicate():
    time = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Madrid").tz_localize(None)
    assert time.has_duplicates and not clock.replicates(time).any()
    assert clock.elapsed_steps(time)[0].tolist() == [1] * 60


@pytest.mark.parametrize(
    ("copies", "setting", "count"),
    [
        (False, "", 96),
        (True, "", 48),
        (True, "replicates = true", 96),
        (False, "replicates = false", None),
    ],
)
def test_a_log_has_replicates_where_rows_of_one_time_differ(copies, setting, count, tmp_path):
    path = toy.write_study(tmp_path, ["full"], setting)
    pd.DataFrame({"y": VALUES[::2].repeat(2) if copies else VALUES}, TWICE).to_csv(
        tmp_path / "log.csv"
    )
    if count is None:
        with pytest.raises(cj.InputError, match="line 3.*does not follow"):
            read_inputs(read_study(path))
        return
    study = read_study(path)
    assert len(read_inputs(study).fitted["y"]) == count
    assert any("repeats some of its times" in note for note in study.notes) == (not setting)
