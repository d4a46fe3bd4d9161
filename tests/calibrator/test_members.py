"""Members as programs take them. Nothing here compiles a fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import distributions as dist
from scipy import special, stats

import calibro_jax as cj
from benchmarks import fleet_homes
from calibro_jax._api.fleet_members import fleet_data
from calibro_jax._api.sources import source_of
from calibro_jax._calibrator.members import arrange
from calibro_jax._calibrator.problem import _estimated_sd, from_scores, score_table
from calibro_jax._data.noise import estimate_sd
from calibro_jax._priors.priors import make_priors
from calibro_jax._runtime.threads import fitting


def arranged(runs, measured, inputs=None, priors=None):
    data = fleet_data(measured, inputs)
    with fitting():
        return arrange(source_of(runs, priors, None), data.measured, data.inputs)


def simulated(batch, z):
    with fitting():
        return jax.device_get(jax.vmap(batch.problem.simulated)(batch.members, z)[0])


def test_each_home_gets_its_own_bills_though_periods_of_several_share_a_start():
    case = fleet_homes.homes(60)
    starts = pd.Series(
        [p for each in case.measured.values() for p in each.periods]
    ).drop_duplicates()
    assert starts.map(lambda period: period.left).duplicated().any()
    (batch,) = arranged(fleet_homes.ensemble(), case.measured, case.inputs).batches
    for found, z, area, edges in zip(
        simulated(batch, case.truth.to_numpy()),
        case.truth.to_numpy(),
        case.inputs["area"],
        case.edges,
    ):
        wanted = np.add.reduceat(np.append(fleet_homes.daily(z, area), 0), edges)[:-1]
        assert found[: len(wanted)] == pytest.approx(wanted, rel=5e-3)


def test_each_member_that_cannot_be_used_gets_its_own_reason():
    case = fleet_homes.homes(8)
    inputs, later = (
        case.inputs.astype(object).drop("h1"),
        pd.period_range("2030-01", periods=4, freq="M"),
    )
    inputs.loc["h2", "area"], inputs.loc["h3", "area"] = "large", 9000
    measured = case.measured | {
        "h4": cj.Measurements([1.0, 2, 3, 4], time=later, aggregate="sum"),
        "h5": case.measured["h5"]._with(observed=0 * case.measured["h5"].observed),
        "h6": case.measured["h6"]._with(unit="degC"),
    }
    found = arranged(fleet_homes.ensemble(32), measured, inputs)
    words = [
        "missing",
        "no finite number",
        "the runs span only",
        "Check the year",
        "Every reading",
        "degC",
    ]
    assert [word in found.reasons[row] for row, word in enumerate(words, start=1)] == [True] * 6
    assert found.batches[0].rows.tolist() == [0, 7]


@pytest.mark.parametrize(
    ("function", "shapes"),
    [(lambda z, x: z[0] * x["a"].cumsum(), 1), (lambda z, x: z[0] * (x["a"] - x["a"].mean()), 2)],
)
def test_records_are_padded_only_for_a_simulator_that_padding_does_not_change(function, shapes):
    measured = {
        size: cj.Measurements(np.sin(np.arange(size)), {"a": np.arange(size) ** 2.0})
        for size in (5, 7)
    }
    batches = arranged(function, measured, priors={"k": (1, 2)}).batches
    assert len(batches) == shapes
    assert simulated(batches[0], np.full((len(batches[0].rows), 1), 1.5))[0, :5] == pytest.approx(
        function([1.5], measured[5].boundary)
    )


def test_members_name_their_ensembles():
    design, gains = cj.design({"k": (1, 2)}, 12), {"north": 1.0, "south": 3.0}
    runs = {
        name: cj.Ensemble(design, gain * design.to_numpy() * np.arange(5), {"k": (1, 2)})
        for name, gain in gains.items()
    }
    measured = dict.fromkeys("abc", cj.Measurements(np.arange(5.0) ** 2))
    found = arranged(
        runs, measured, pd.DataFrame({"site": ["south", "north", "suoth"]}, list("abc"))
    )
    assert "Did you mean 'south'" in found.reasons[2]
    slopes = {batch.rows[0]: simulated(batch, np.array([[1.5]]))[0, 1] for batch in found.batches}
    assert slopes == pytest.approx({0: 4.5, 1: 1.5}, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shared": ["balanse"]}, "Did you mean 'balance'"),
        ({"covariates": ["age"]}, "no column of `inputs`"),
        ({"pool": False, "shared": ["balance"]}, "nothing is shared"),
        ({"constraints": "loss < base"}, "must be independent"),
        ({"inputs": None}, "row per member"),
        ({"inputs": pd.DataFrame({"area": [99, 120]})}, "names none of the members"),
        ({"max_runs": 99}, "already made"),
    ],
)
def test_wrong_settings_are_refused(options, words):
    case = fleet_homes.homes(2)
    with pytest.raises(cj.InputError, match=words):
        cj.calibrate_fleet(
            fleet_homes.ensemble(16), case.measured, **{"inputs": case.inputs} | options
        )


def test_members_must_share_their_likelihood():
    measured = fleet_homes.homes(2).measured | {
        "h0": fleet_homes.homes(2, likelihood="normal").measured["h0"]
    }
    with pytest.raises(
        cj.InputError, match="`likelihood` of 'use' is 'normal' for the member 'h0'"
    ):
        cj.calibrate_fleet(fleet_homes.ensemble(16), measured, inputs=fleet_homes.homes(2).inputs)


def test_a_saved_emulator_keeps_its_inputs(tmp_path):
    cj.fit_emulator(fleet_homes.ensemble(32), noise_sd=30).save(tmp_path / "emulator.nc")
    source = source_of(cj.load(tmp_path / "emulator.nc"), None, None)
    assert source.inputs == ("area",) and source.priors.names == tuple(fleet_homes.PRIORS)


def test_a_normal_score_gives_the_priors_own_quantile():
    table, scores = (
        make_priors({"a": dist.Gamma(2.0, 3.0), "b": dist.LogUniform(1e-3, 10.0)}).table,
        np.linspace(-3.9, 3.9, 31),
    )
    found = table.to_parameters(
        from_scores(score_table(table), np.column_stack([scores, scores]), np), np
    )
    wanted = [
        each.ppf(special.ndtr(scores))
        for each in (stats.gamma(2, scale=1 / 3), stats.loguniform(1e-3, 10))
    ]
    assert pytest.approx(np.array(wanted), rel=5e-3) == found.T


@given(st.integers(0, 999), st.floats(0, 0.6), st.booleans())
def test_the_traced_noise_level_is_that_of_the_readings_that_are_there(seed, gaps, rounded):
    generator = np.random.default_rng(seed)
    values, seen = generator.normal(0, 0.3, 30), (generator.random(30) > gaps) | (np.arange(30) < 4)
    values = np.round(values) + (np.arange(30) == 1) if rounded else values
    with fitting():
        assert jax.jit(_estimated_sd)(values, seen, 1.0) == pytest.approx(estimate_sd(values[seen]))
