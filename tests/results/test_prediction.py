import pytest

from calibro_jax import testbox


def test_free_float_prediction_and_heat_loss(fit):
    weather = testbox.weather(seed=9, heated=False)
    held_out = testbox.measurements(weather, seed=9)
    prediction = fit.predict(testbox.ensemble("M3", weather), held_out)
    miss, table = held_out.observed - prediction.table["mean"], prediction.table
    assert prediction.scores["rmse"] == pytest.approx(held_out.noise_sd, rel=0.15)
    assert prediction.scores["nmbe"] == pytest.approx(miss.mean() / held_out.observed.mean())
    assert 0.9 < prediction.scores["coverage"] < 0.99
    assert table.index.equals(weather.index) and (table["low"] < table["simulator_low"]).all()
    loss = fit.derive(testbox.heat_loss_coefficient, count=300)
    assert loss.hdi[0] < testbox.heat_loss_coefficient(testbox.TRUTH) < loss.hdi[1]
