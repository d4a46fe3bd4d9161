import pytest

import calibro_jax as cj
from calibro_jax import testbox
from tests import toy


def test_free_float_prediction_and_heat_loss(fit):
    weather = testbox.weather(seed=9, heated=False)
    held_out = testbox.measurements(weather, seed=9)
    prediction = fit.predict(testbox.ensemble("M3", weather), held_out)
    miss, table = held_out.observed - prediction.table["mean"], prediction.table
    assert prediction.scores["rmse"] == pytest.approx(held_out.noise_sd, rel=0.15)
    assert prediction.scores["nmbe"] == pytest.approx(miss.mean() / held_out.observed.mean())
    assert 0.9 < prediction.scores["coverage"] < 0.99
    assert table.index.equals(weather.index) and (table["low"] < table["simulator_low"]).all()
    loss = fit.derive(testbox.heat_loss_coefficient)
    assert loss.hdi[0] < testbox.heat_loss_coefficient(testbox.TRUTH) < loss.hdi[1]


def half_width(prediction):
    return (prediction.table["high"] - prediction.table["mean"]).mean()


@pytest.mark.parametrize("factor", [1000.0, 0.001])
@pytest.mark.parametrize("given", ["units", "no units", "a name in common", "no measurements"])
def test_a_band_in_other_units_scales_with_them(factor, given):
    units = ("kW", "W") if given in ("units", "a name in common") else (None, None)
    name = "power" if given == "a name in common" else None
    fit = cj.calibrate(
        toy.runs(), cj.Measurements(toy.observed(), name=name, unit=units[0]), ess=100
    )
    later = cj.Measurements(factor * toy.observed(seed=1), name=name, unit=units[1])
    prediction = fit.predict(
        toy.runs(shapes=factor * toy.SHAPES), None if given == "no measurements" else later
    )
    assert half_width(prediction) == pytest.approx(1.96 * factor * toy.NOISE, rel=0.5)


def test_a_calmer_period_of_the_same_unnamed_quantity_keeps_the_fitted_error():
    def runs(swing):
        table = cj.design(toy.PRIORS, toy.RUNS)
        return cj.Ensemble(table, 20 + swing * table.to_numpy() @ toy.SHAPES, toy.PRIORS)

    fit = toy.calibrate(runs(1), 20 + toy.observed())
    assert half_width(fit.predict(runs(0.1))) == pytest.approx(1.96 * fit.rmse, rel=0.05)
