"""The calibrator against quadrature and `calibrate`, and under JAX's transformations."""

import jax
import numpy as np
import pytest

import calibro_jax as cj
from benchmarks import fleet_homes
from tests import cups, toy

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def infer():
    return cj.calibrator(cups.decay, cups.cups()["cup 0"], priors=cups.RATES)


def test_a_batch_in_float32_has_each_exact_posterior_and_flags_what_it_cannot_vouch_for(infer):
    records = np.array([each.observed for each in cups.cups().values()] * 5)
    records[1, [0, 1, 5]], records[2], records[3], records[4, 2] = (
        np.nan,
        10 * records[2],
        np.nan,
        np.inf,
    )
    found = jax.jit(jax.vmap(infer))(jax.random.split(KEY, len(records)), records)
    assert (
        found.mean.dtype == np.float32
        and found.reliable.tolist() == [True] * 2 + [False] * 3 + [True] * 35
    )
    for row in (0, 1, 39):
        mean, sd, log_evidence = cups.on_a_grid(records[row])
        error = 4 / float(found.ess[row]) ** 0.5
        assert np.all(np.abs(found.mean[row] - mean) < error * sd)
        assert np.asarray(found.sd[row]) == pytest.approx(sd, rel=error)
        assert found.log_evidence[row] == pytest.approx(log_evidence, abs=error)
        assert np.exp(found.log_weights[row]) @ found.draws[row] == pytest.approx(
            np.asarray(found.mean[row]), rel=1e-4
        )


@pytest.mark.slow
def test_its_gradient_matches_differences(infer, x64):
    observed, direction = cups.cups()["cup 0"].observed.copy(), cups.NOISE[3] * 1e-3
    observed[4] = np.nan

    def figure(observed):
        found = infer(KEY, observed)
        return found.mean[1] + 30 * found.sd[0] + found.log_evidence / 10

    both = jax.jit(jax.value_and_grad(figure))
    gradient, difference = (
        both(observed)[1],
        both(observed + direction)[0] - both(observed - direction)[0],
    )
    assert gradient[4] == 0
    assert float(gradient @ direction) == pytest.approx(float(difference) / 2, rel=1e-3)


def test_wrong_calls_are_refused_with_the_way_out(infer):
    observed = cups.cups()["cup 0"].observed
    for call, words in [
        (lambda: infer(KEY, np.zeros((3, 12))), "Use jax.vmap"),
        (lambda: infer(observed, KEY), "random key"),
        (lambda: infer(KEY, observed, {"area": 1.0}), "has no inputs"),
        (lambda: jax.vmap(lambda y: cj.calibrate(toy.runs(), y))(observed), "cj.calibrator"),
        (lambda: jax.jit(lambda y: cj.ais(lambda x: -x @ x + y[0], 2))(observed), "inside jit"),
        (
            lambda: cj.calibrator(
                cups.decay, cups.cup(observed), priors={"a": (1, 2), "b": cj.Choice([3, 4])}
            ),
            "discrete",
        ),
        (
            lambda: cj.calibrator(toy.runs(), cj.Measurements(toy.observed(), clock_offset=1)),
            "as they are",
        ),
    ]:
        with pytest.raises(cj.InputError, match=words):
            call()


@pytest.mark.slow
def test_under_auto_it_widens_as_calibrate_does():
    records = np.array([toy.observed(), toy.observed() + toy.DRIFT / 4])
    infer = cj.calibrator(
        cj.fit_emulator(toy.runs()), cj.Measurements(records[0], noise_sd=toy.NOISE)
    )
    found = jax.vmap(infer, (None, 0))(KEY, records)
    for row, observed in enumerate(records):
        fit = toy.calibrate(values=observed)
        table = fit.summary()
        assert np.all(
            np.abs(found.mean[row] - table["mean"].to_numpy()) < 0.2 * table["sd"].to_numpy()
        )
        assert np.asarray(found.sd[row]) == pytest.approx(table["sd"].to_numpy(), rel=0.2)
        assert found.log_evidence[row] == pytest.approx(
            np.log(10) * fit.log10_evidence.estimate, abs=1
        )
    assert found.sd[1, 1] > 2 * found.sd[0, 1]


@pytest.mark.slow
def test_the_check_of_a_sound_set_up_passes_and_draws(plain):
    check = plain.check_calibration(100)
    assert check.table["passes"].all() and not check.warnings and check.reliable > 0.95
    assert check.table["error"].to_numpy() == pytest.approx(1, abs=4 / np.sqrt(200) + 0.1)
    assert len(check.plot().axes) == 2


@pytest.mark.slow
def test_a_series_that_goes_below_zero_can_be_checked():
    measured = cj.Measurements(toy.observed(), noise_sd=toy.NOISE, likelihood="normal")
    check = cj.calibrate(toy.runs(), measured, discrepancy="skip").check_calibration(100)
    assert check.table["error"].to_numpy() == pytest.approx(1, abs=4 / np.sqrt(200) + 0.1)


def test_runs_that_span_an_input_give_the_fit_of_runs_at_its_value():
    case, spanning = (
        fleet_homes.homes(1, bills=(12, 12), noise_sd=30.0, likelihood="normal"),
        fleet_homes.ensemble(96),
    )
    design, area = cj.design(fleet_homes.PRIORS, 96), case.inputs["area"].iloc[0]
    own = cj.Ensemble(
        design,
        fleet_homes.daily(design.to_numpy(), area),
        fleet_homes.PRIORS,
        time=fleet_homes.DAYS,
    )
    options = {"discrepancy": "skip", "ess": 100}
    wanted = cj.calibrate(own, case.measured["h0"], **options).summary()
    found = cj.calibrate(spanning, case.measured["h0"], inputs={"area": area}, **options).summary()
    assert np.all(np.abs(found["mean"] - wanted["mean"]) < 0.25 * wanted["sd"])
    for inputs, words in [
        (None, "span the known inputs"),
        ({"area": 2000}, "the runs span"),
        ({"aera": 99}, "No value"),
    ]:
        with pytest.raises(cj.InputError, match=words):
            cj.calibrate(spanning, case.measured["h0"], inputs=inputs)
