"""Metered savings, from Python and from a study file."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax import plots
from calibro_jax._cli import main
from calibro_jax._results.metered.regression import regressed
from tests import houses
from tests.houses import COLD, DAYS, OUTDOORS, TRUE, baseline, errors, house, measured
from tests.toy import codes

USE = house(TRUE) - 0.6 * COLD * (DAYS >= "2022") + errors(0)
GUESTS = 6.0 * ((DAYS >= "2022-05-01") & (DAYS <= "2022-05-30"))
SAVED = 0.6 * COLD["2022"].sum()


def test_the_saving_its_months_and_the_regression_beside_it():
    saved = cj.metered_savings(baseline(), houses.runs(), measured(USE, "2022"))
    row = saved.iloc[0]
    assert (
        row["mean"] == pytest.approx(SAVED, abs=3 * row["sd"])
        and 0.85 < row["sd"] / np.sqrt(730) < 1.6
    )
    assert row["measured"] == pytest.approx(USE["2022"].sum()) and (row["unit"], row["days"]) == (
        "kWh",
        365,
    )
    assert (
        row["adjusted"] == pytest.approx(row["mean"]) and saved.events.empty and not saved.warnings
    )
    assert row["regression_low"] < SAVED < row["regression_high"] and row["regressed_on"] == "Te"
    months = pickle.loads(pickle.dumps(saved)).months.droplevel(0)
    np.testing.assert_array_less(
        np.abs(months["mean"] - 0.6 * COLD["2022"].resample("MS").sum()), 4 * months["sd"]
    )
    assert saved.cumulative.iloc[-1][["mean", "sd"]].tolist() == pytest.approx(
        row[["mean", "sd"]].tolist()
    )


def test_an_event_is_named_and_left_out_and_the_saving_carries_to_a_colder_year(tmp_path):
    colder = cj.Ensemble(
        design := houses.runs().parameters,
        [p["base"] + p["loss"] * 1.3 * COLD["2023"] for p in design.to_dict("records")],
    )
    later = measured(USE + GUESTS, "2022", name="<b>meter</b>")
    saved = cj.metered_savings(baseline(), houses.runs(), later, typical=colder)
    row, ((_, event),) = saved.iloc[0], saved.events.iterrows()
    assert (event["start"], event["end"]) == (
        pd.Timestamp("2022-05-01"),
        pd.Timestamp("2022-05-30"),
    )
    assert event["use"] == pytest.approx(180, abs=4 * event["sd"]) and codes(saved) == {"event"}
    assert row["adjusted"] - row["mean"] == pytest.approx(event["use"])
    assert row["typical"] == pytest.approx(0.6 * 1.3 * COLD["2023"].sum(), abs=4 * 1.3 * row["sd"])
    assert np.ravel(plots.metered_savings(saved))[0].lines[1].get_ydata()[-1] == pytest.approx(
        row["mean"]
    )
    plt.close("all")
    cj.write_report(baseline(), tmp_path / "report.html", metered=saved)
    page = (tmp_path / "report.html").read_text()
    assert "<b>meter" not in page and all(
        each in page
        for each in ("without the events", "in a typical year", "by a plain regression", "May 2022")
    )


def test_bills_that_the_model_misses_show_no_saving_where_there_is_none():
    use = house(TRUE) + 3 * np.maximum(OUTDOORS - 18, 0) + errors(1, 1, 10)
    fit = houses.fit(houses.bills(use, "2021"))
    row = cj.metered_savings(fit, houses.runs(), houses.bills(use, "2022")).iloc[0]
    assert row["low"] < 0 < row["high"] and abs(row["share"]) < 0.03


def test_gaps_an_overlap_and_another_unit_are_told():
    gappy = USE.where(DAYS.month != 3)
    saved = cj.metered_savings(baseline(), houses.runs(), measured(gappy, slice("2021-12", "2022")))
    assert {"gaps", "overlapping_periods"} <= codes(saved) and saved["days"].item() == 365
    other, slip = (
        cj.metered_savings(
            baseline(), houses.runs(), cj.Measurements(USE["2022"] / 1000, unit=unit)
        )
        for unit in ("MWh", "kWh")
    )
    assert other["mean"].item() == pytest.approx(SAVED, rel=0.1) and codes(other) == {
        "lacking_conditions"
    }
    assert "unlikely_saving" in codes(slip)
    with pytest.raises(cj.InputError, match="in 'degC', and its baseline 'y' in 'kWh'"):
        cj.metered_savings(baseline(), houses.runs(), cj.Measurements(USE["2022"], unit="degC"))
    with pytest.raises(cj.InputError, match="cover 1095 days"):
        cj.metered_savings(baseline(), houses.runs(), measured(USE, "2022"), typical=houses.runs())


def test_a_spike_is_counted_and_told_and_holidays_in_both_years_save_nothing():
    spiked = cj.metered_savings(
        baseline(), houses.runs(), measured(USE + 900 * (DAYS == "2022-10-11"), "2022")
    )
    assert codes(spiked) == {"stray_readings"} and "11 October 2022" in spiked.warnings[0].message
    assert spiked.warnings[0].figure == pytest.approx(900, abs=5)
    use = (house(TRUE) + errors(0)) * np.where(DAYS.day_of_year % 30 == 7, 0.2, 1)
    fit = houses.fit(measured(use, "2021"))
    row = cj.metered_savings(fit, houses.runs(), measured(use, "2022")).iloc[0]
    assert len(fit.suspect) > 6 and abs(row["mean"]) < 3 * row["sd"] < 200


def test_the_regression_finds_its_change_points_and_types_of_day():
    low, high = OUTDOORS["2021"].quantile([0.4, 0.75])
    use = (
        20
        - 7 * (DAYS.day_of_week == 6)
        + 2 * np.maximum(low - OUTDOORS, 0)
        + 3 * np.maximum(OUTDOORS - high, 0)
    )
    found = regressed(measured(use, "2021"), measured(use, "2022"), np.ones(365))
    assert found.total == pytest.approx(use["2022"].sum()) and found.half_width < 1e-6


STUDY = """
[measurements.before]
file = "before.csv"
target = "kWh"
boundary = ["Te"]
unit = "kWh"
[measurements.after]
file = "after.csv"
target = "kWh"
boundary = ["Te"]
unit = "kWh"
reporting_period_of = "before"
[models.house]
"""


def written(folder, study):
    table = pd.DataFrame({"kWh": USE + GUESTS, "Te": OUTDOORS}).rename_axis("date")
    table.loc["2021"].to_csv(folder / "before.csv")
    table.loc["2022"].to_csv(folder / "after.csv")
    houses.runs().parameters.to_csv(folder / "runs.csv", index=False)
    for name, year in (("use", None), ("typical", "2023")):
        days = DAYS if year is None else COLD[year].index
        pd.DataFrame(houses.runs(year).outputs.T, days.rename("date")).add_prefix("run").to_csv(
            folder / f"{name}.csv"
        )
    (folder / "model.py").write_text("from tests.houses import house\n")
    (folder / "study.toml").write_text(study)
    return str(folder / "study.toml")


TABLES = 'parameters = "runs.csv"\noutputs.before = "use.csv"\n'
SIMULATED = 'priors = { base = [2, 30], loss = [0.5, 6] }\nsimulate = { function = "model.py:house", runs = 24 }\n'


@pytest.mark.slow
@pytest.mark.parametrize("typical", [True, False])
def test_one_command_gives_a_reporting_periods_saving(tmp_path, capsys, typical):
    study = STUDY + SIMULATED
    if typical:
        study = (
            STUDY.replace("[models", 'typical_year = "tmy"\n[models')
            + TABLES
            + 'outputs.tmy = "typical.csv"'
        )
    out = tmp_path / "out"
    assert (
        main(
            [
                "run",
                written(tmp_path, study),
                "--out",
                str(out),
                "--quiet",
                *["--simulate"] * (not typical),
            ]
        )
        == 0
    )
    results = json.loads((out / "results.json").read_text())
    found = results["metered_savings"]["series"]["after"]
    assert (
        found["adjusted"] == pytest.approx(SAVED, abs=4 * found["sd"])
        and ("typical" in found) == typical
    )
    assert (
        found["events"][0]["start"] == "2022-05-01T00:00:00"
        and results["models"]["house"]["changes"] == []
    )
    assert len(pd.read_csv(out / "tables" / "metered_months.csv")) == 12
    assert (
        "Metered savings" in capsys.readouterr().out
        and "Metered savings" in (out / "report.html").read_text()
    )


@pytest.mark.parametrize(
    "old, new, words",
    [
        ('of = "before"', 'of = "befor"', "Did you mean 'before'"),
        (
            'reporting_period_of = "before"',
            'typical_year = "tmy"',
            "goes with `reporting_period_of`",
        ),
        ("[models", 'typical_year = "tmy"\n[models', "`outputs.tmy` is missing"),
    ],
)
def test_slips_in_a_reporting_period_are_named(tmp_path, capsys, old, new, words):
    assert main(["check", written(tmp_path, STUDY.replace(old, new) + TABLES)]) == 2
    assert words in capsys.readouterr().err
