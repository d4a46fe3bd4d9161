import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._data.pairing import pair
from calibro_jax._data.units import conversion, is_unit
from calibro_jax._simulators.fmu.fmu_inputs import Signals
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
        ("%", "1", 50, 0.5),
        ("CCF", "ft3", 1, 100),
        ("Mcf", "ccf", 1, 10),
        ("MCF (million cubic feet)", "Mcf", 1, 1000),
        ("Nm³", "cu ft", 1, 35.314667),
        ("Dth", "therm", 1, 10),
        ("MWH", "kWh", 1, 1000),
        ("mWh", "Wh", 1000, 1),
        ("kBtu (thousand Btu)", "MJ", 1, 1.055056),
        ("kWh (thousand Watt-hours)", "J", 1, 3.6e6),
        ("cfm", "l/s", 1, 0.4719474),
        ("GPM", "l/s", 1, 0.0630902),
        ("therms/h", "kW", 1, 29.30711),
        ("W/(m2.K)", "W/m2K", 1, 1),
        ("degF", "delta_degC", 9, 5),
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


DAYS = pd.date_range("2021-01-01", "2021-12-31")
COLD = pd.Series(7 + 6 * np.cos(2 * np.pi * np.arange(365) / 365), DAYS)
HOUSE = {"base": (2, 30), "loss": (0.5, 6)}
KWH = (9 + 2.5 * COLD).resample("MS").sum() * (1 + 0.01 * np.sin(2.4 * np.arange(12)))


def house(p):
    return p["base"] + p["loss"] * COLD


def daily(factor=1.0, **options):
    design = cj.design(HOUSE, 24)
    return cj.Ensemble(
        design, [factor * house(p) for p in design.to_dict("records")], HOUSE, **options
    )


@pytest.mark.parametrize(
    ("theirs", "ours", "heat", "factor"),
    [
        ("kWh", "ccf", "1037 Btu/ft3", 1 / 30.39148),
        ("kW", "m3", "11.2 kWh/m³", 24 / 11.2),
        ("m3", "therm", "1.037 therm/ccf", 0.3662131),
        ("kWh", "kg", "46 MJ/kg", 3.6 / 46),
    ],
)
def test_fuel_is_converted_by_its_heat_content(theirs, ours, heat, factor):
    runs, bills = daily(unit=theirs), {"aggregate": "sum", "unit": ours}
    found = pair(runs, None, cj.Measurements(KWH, heat_content=heat, **bills)).outputs
    assert found.sum(1) == pytest.approx(factor * runs.outputs.sum(1), rel=1e-6)
    with pytest.raises(cj.InputError, match="heat_content"):
        pair(runs, None, cj.Measurements(KWH, **bills))


@pytest.mark.parametrize("heat", [1037, "1037", "1037 Btu", "-1 kWh/m3", "1.2.3 kWh/m3"])
def test_a_heat_content_needs_its_unit(heat):
    with pytest.raises(cj.InputError, match="energy per volume or per mass"):
        cj.Measurements(KWH, heat_content=heat)


def test_an_unknown_unit_is_not_taken_for_the_other_sides():
    runs, labelled = daily(), KWH.copy()
    runs._units[None], labelled.attrs["unit"] = "J", "Einheiten"
    with pytest.raises(cj.InputError, match="'Einheiten' is no known unit"):
        pair(runs, None, cj.Measurements(labelled, aggregate="sum"))
    runs._units[None], labelled.attrs["unit"] = "C", "north"
    assert [
        n.code for n in pair(runs, None, cj.Measurements(labelled, aggregate="mean")).notices
    ] == ["unknown_unit"]


def test_a_pint_that_cannot_load_is_not_hidden(monkeypatch):
    monkeypatch.setattr("calibro_jax._data.units._registry", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        is_unit("furlong")


@pytest.mark.parametrize("factor", [3.6e6, 29.3, 1e-3, 1.055e8])
def test_an_unstated_unit_is_named_and_nothing_else_is_blamed(factor):
    fit = cj.calibrate(
        daily(factor), cj.Measurements(KWH, aggregate="sum"), discrepancy="skip", ess=100
    )
    assert [each.code for each in fit.warnings] == ["unit_mismatch"]


@pytest.mark.parametrize(
    ("factor", "options", "most", "message"),
    [
        (1, {"unit": "kWh"}, 1, "heat_content"),
        (3.6e6, {}, 1, "another unit"),
        (1, {}, 4, "another unit"),
    ],
)
def test_a_wrong_unit_stops_a_search_at_its_first_runs(tmp_path, factor, options, most, message):
    bills, cold = cj.Measurements(KWH / 30.4, aggregate="sum", unit="CCF"), COLD
    with pytest.raises(cj.InputError, match=message):
        cj.calibrate(
            lambda p: factor * (p["base"] + p["loss"] * cold),
            bills,
            priors=HOUSE,
            max_runs=80,
            folder=tmp_path,
            workers=2,
            **options,
        )
    assert len(list(tmp_path.glob("*/log.txt"))) == most


@pytest.mark.slow
def test_a_study_of_gas_by_volume_from_its_check_to_its_savings(tmp_path, capsys):
    (KWH / 30.39148).rename("Gas (CCF)").rename_axis("date").to_csv(tmp_path / "bills.csv")
    COLD.to_pickle(tmp_path / "cold.pickle")
    (tmp_path / "house.py").write_text(
        f"import pandas\ncold = pandas.read_pickle({str(tmp_path / 'cold.pickle')!r})\n"
        "def run(p): return p['base'] + p['loss'] * cold"
    )

    def command(verb, series="", simulate=""):
        (tmp_path / "study.toml").write_text(
            f'[measurements.gas]\nfile = "bills.csv"\ntarget = "Gas"\naggregate = "sum"\n{series}\n'
            f"[models.m]\npriors.base = [2, 30]\npriors.loss = [0.5, 6]\n"
            f'[models.m.simulate]\nfunction = "house.py:run"\nmax_runs = 50\n{simulate}\n'
            "[savings]\ndraws = 6\nretrofits.half.scale.loss = 0.5"
        )
        status = main(
            [
                verb,
                str(tmp_path / "study.toml"),
                "--out",
                str(tmp_path / "out"),
                *["--simulate"] * (verb == "run"),
            ]
        )
        return status, " ".join("".join(capsys.readouterr()).split())

    assert "unstated_unit" in command("check")[1]
    status, said = command("check", simulate='unit = "kWh"')
    assert status == 2 and "heat_content" in said
    assert command("run", 'heat_content = "1037 Btu/ft3"', 'unit = "kWh"')[0] == 0
    fit = cj.load(tmp_path / "out" / "m.nc")
    assert fit.measured.heat_content == "1037 Btu/ft3"
    assert fit.summary()["mean"].tolist() == pytest.approx([9, 2.5], rel=0.1)
    saved = pd.read_csv(next((tmp_path / "out").rglob("savings.csv")))
    assert saved["mean"].item() == pytest.approx(1.25 * COLD.sum() / 30.39148, rel=0.1)


def test_a_unit_in_the_name_of_a_series_reaches_an_fmu():
    log = pd.DataFrame({"Te [°F]": [32.0, 212.0], "Ti (north room)": 20.0}, [0.0, 60.0])
    for given in (log, cj.Measurements(log["Te [°F]"], log)):
        signals = Signals.of(given, log.index)
        assert signals.column("Te", "outside", "degC", None) == pytest.approx([0, 100], abs=1e-9)
        assert signals.units["Ti (north room)"] is None
