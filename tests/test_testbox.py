import numpy as np
import pytest

from calibro_jax import testbox


def test_steady_state_follows_the_heat_loss_coefficient_and_a_hand_calculation(weather, x64):
    calm = weather.assign(Te=10.0, Gv=0.0, Ws=0.0, RHP=80.0)
    parameters = testbox.TRUTH | {"rc": 0.0}
    loss = testbox.heat_loss_coefficient(parameters)
    np.testing.assert_allclose(
        testbox.simulator("M3", calm)(list(parameters.values())), 10 + 80 / loss
    )
    # With the air at 1 K, the pane and the wall's face each lose what they gain.
    pane, wall = 0.52**2, 6 * 0.96**2 - 0.52**2
    films = 3.5 * np.array([pane, wall])
    outwards = np.array([4.2 * pane, wall / (0.06 / 1.05 + 0.06 / 0.048 + 1 / 20)])
    radiation = 5 * pane * np.array([[1, -1], [-1, 1]])
    faces = np.linalg.solve(np.diag(films + outwards) + radiation, films)
    assert float(loss) == pytest.approx(outwards @ faces)


def test_each_variant_reduces_to_the_one_before(weather, x64):
    z = list(testbox.TRUTH.values())
    sealed = testbox.simulator("M2", weather)(z[:5])
    np.testing.assert_allclose(testbox.simulator("M3", weather)([*z[:5], 0]), sealed)
    np.testing.assert_allclose(testbox.simulator("M7", weather)([*z[:5], 0, 0]), sealed)
    layered = testbox.simulator("M2", weather)([0.1, 2000, 0.1, 2000, 0.8])
    np.testing.assert_allclose(testbox.simulator("M1", weather)([0.1, 2000, 0.8]), layered)


def test_weather_is_seeded(weather):
    assert weather.equals(testbox.weather()) and not weather.equals(testbox.weather(seed=1))
