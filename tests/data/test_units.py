import numpy as np
import pint
import pytest
import xarray as xr

import calibro_jax as cj
from calibro_jax._data.pairing import pair
from calibro_jax._data.units import conversion, is_unit
from tests import toy


@pytest.mark.parametrize(
    "source, target, value, expected",
    [
        ("C", "K", 20, 293.15),
        ("°F", "degC", 212, 100),
        ("J", "kWh", 7.2e6, 2),
        ("therms", "MJ", 1, 105.505585),
        ("W/m2", "kW/m²", 500, 0.5),
        ("m3/h", "l/s", 3.6, 1),
        ("%", "-", 50, 0.5),
    ],
)
def test_conversions_match_their_definitions(source, target, value, expected):
    scale, shift = conversion(source, target)
    assert scale * value + shift == pytest.approx(expected, rel=1e-6)


def test_arithmetic_is_no_unit():
    assert not any(map(is_unit, ["9**9**9", "m**99999", "<b>", ""]))


def test_runs_are_converted_to_the_unit_of_the_measurements():
    runs = toy.runs()
    kelvin = xr.DataArray(runs.outputs + 273.15, attrs={"units": "K"})
    measured = cj.Measurements(pint.Quantity(toy.observed(), "degC"))
    paired = pair(cj.Ensemble(runs.parameters, kelvin), None, measured)
    np.testing.assert_allclose(paired.outputs, runs.outputs, atol=1e-9)
    with pytest.raises(cj.InputError, match="'W' cannot be converted"):
        pair(cj.Ensemble(runs.parameters, runs.outputs, unit="W"), None, measured)


def test_a_difference_of_temperatures_is_not_shifted_in_silence():
    runs = cj.Ensemble(toy.runs().parameters, toy.runs().outputs, unit="K")
    paired = pair(runs, None, cj.Measurements(toy.observed(), unit="°C"))
    assert [notice.code for notice in paired.notices] == ["unit_mismatch"]
    np.testing.assert_array_equal(paired.outputs, runs.outputs)
