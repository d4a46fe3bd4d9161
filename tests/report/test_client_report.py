"""What a client reads: the verdict, the bills, the parameters, and what the savings are worth."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._results.worth import Rates, worth
from tests import houses, toy
from tests.houses import COLD, TRUE, errors, house

RETROFITS = {"loft": {"loss": lambda loss: 0.8 * loss}}
YEAR = ("2022-01-01", "2022-12-31")


def read(path):
    """The text above the modeller's part."""
    page = path.read_text().split("<main>")[1].split("For the modeller")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def billed(scatter):
    months = np.exp(scatter * np.resize([1, -1, 0.5, 1.5, -1.5, -0.5], 12))
    return houses.bills(
        house(TRUE) * months[COLD.index.month - 1], "2021", name="gas", outliers="keep"
    )


def test_a_sound_fit_of_bills_opens_with_its_test_and_has_no_warning(tmp_path):
    fit = houses.fit(bills := billed(0.03))
    saved = cj.savings(fit, house, RETROFITS, draws=8, workers=1, period=YEAR)
    own = {"labels": {"loss": "Heat loss"}, "units": {"loss": "kWh/K"}, "text": "For the owners."}
    rates = {"prices": {"gas": 0.1}, "currency": "EUR", "carbon": {"gas": 0.2}}
    cj.write_report(fit, tmp_path / "report.html", savings=saved, **own, **rates)
    text, figures = read(tmp_path / "report.html"), fit.guideline14.iloc[0]
    assert text.startswith(
        "Calibration The model follows the measurements. The fit to gas passes ASHRAE"
    )
    assert f"is {figures['cv_rmse']:.1%}, where 15% is allowed" in text and not fit.warnings
    assert f"01 Jan 2021 to 01 Feb 2021 {bills.observed[0]:,.0f}" in text
    assert (
        f"Total {bills.observed.sum():,.0f}" in text and "Heat loss (kWh/K) 3.25 (0.5 to 6)" in text
    )
    money = float(re.search(r"carbon \(kg CO2e\) loft gas 365 days ([\d.]+)", text)[1])
    assert money == pytest.approx(0.1 * 0.2 * 2.5 * COLD["2022"].sum(), rel=0.1)
    assert "For the owners." in text and "over 8" in text
    assert not re.search("Bayes|Warnings|Do not rely|`", text)
    for mistake, message in (
        ({"labels": {"los": "x"}}, "Did you mean 'loss'"),
        ({"prices": {"gaz": 1}}, "Did you mean 'gas'"),
        ({"carbon": {"gas": "0.2"}}, "must be a number"),
        ({"prices": 0.1}, "for each series"),
    ):
        with pytest.raises(cj.InputError, match=message):
            cj.write_report(fit, tmp_path / "report.html", savings=saved, **mistake)


def test_the_savings_of_a_model_that_fails_are_marked(tmp_path):
    fit = houses.fit(billed(0.45))
    with pytest.warns(cj.CalibrationWarning, match="model_fails.*15% is allowed"):
        saved = cj.savings(fit, house, RETROFITS, draws=8, workers=1, period=YEAR)
    cj.write_report(fit, tmp_path / "report.html", savings=saved)
    text = read(tmp_path / "report.html")
    assert text.startswith("Calibration The model does not follow the measurements.")
    assert "Savings Do not rely on these figures" in text and "chance" not in text


def test_a_log_fails_by_its_variance_unless_the_rest_is_noise(tmp_path):
    noise = np.random.default_rng(0).standard_normal(96)
    for error, verdict in (
        (1.5 * noise, "follows the"),
        (2 * np.sin(np.arange(96) / 1.5), "does not follow"),
    ):
        cj.write_report(
            fit := toy.calibrate(values=toy.observed() + error, noise_sd=None),
            tmp_path / "report.html",
        )
        text = read(tmp_path / "report.html")
        assert fit.rmse**2 > 0.5 * fit.measured.observed.var() and f"The model {verdict}" in text
        assert all(
            text.count(each.message[-30:]) == 1 and each.code not in text for each in fit.warnings
        )


def test_half_a_year_of_bills_is_warned_of():
    bills = houses.bills(house(TRUE) + errors(0), slice("2021-01", "2021-06"))
    assert "short_series" in toy.codes(houses.fit(bills))


def test_a_total_is_given_only_where_every_series_has_a_rate():
    index = pd.MultiIndex.from_product([["pump"], ["gas", "power"]])
    saved = pd.DataFrame({"mean": [100, -20], "low": [80, -30], "high": [120, -10]}, index).assign(
        unit="kWh", days=365
    )
    found = worth(saved, None, Rates({"gas": 1.0, "power": 3.0}, {"gas": 2.0})).set_index(
        ["kind", "series"]
    )
    assert found.loc[("money", "total"), ["mean", "low", "high"]].tolist() == [40, -10, 90]
    assert found.loc["carbon"].index.tolist() == ["gas"]


def test_a_study_has_its_text_its_prices_and_its_verdict(tmp_path, capsys):
    use = house(TRUE | {"loss": np.where(COLD.index.year == 2021, 2.5, 2.0)})
    use *= np.exp(errors(1, 0.5, memory=3))
    for year in ("2021", "2022"):
        use[year].rename("kWh").rename_axis("time").to_csv(tmp_path / f"{year}.csv")
    runs = houses.runs()
    runs.parameters.to_csv(tmp_path / "runs.csv", index=False)
    pd.DataFrame(runs.outputs.T, houses.DAYS.rename("time")).to_csv(tmp_path / "outputs.csv")
    (tmp_path / "study.toml").write_text("""
        [measurements]
        before = {file = "2021.csv", target = "kWh", unit = "kWh"}
        after = {file = "2022.csv", target = "kWh", unit = "kWh", reporting_period_of = "before"}
        [models.house]
        parameters = "runs.csv"
        outputs.before = "outputs.csv"
        [report]
        text = "Ours <i>"
        labels = {loss = "Heat loss", los = "?"}
        prices.before = 2
    """)
    assert (
        main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    )
    results, text = (
        json.loads((tmp_path / "out/results.json").read_text()),
        read(tmp_path / "out/report.html"),
    )
    metered = results["metered_savings"]
    assert not results["models"]["house"]["acceptance"]["passes"] and not metered["model_passes"]
    assert results["worth"][0]["mean"] == pytest.approx(2 * metered["series"]["after"]["mean"])
    assert "Ours <i>" in text and "Heat loss" in text and "cannot be relied on yet" in text
    assert "'los'" in capsys.readouterr().out and "'los'" not in text
    assert main(["check", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0
    assert "'los'" in capsys.readouterr().out


def test_a_model_that_cannot_predict_a_held_out_period_fails(tmp_path):
    fit, path = houses.baseline(), tmp_path / "report.html"
    for use, verdict in (
        (house(TRUE), "follows"),
        (house(TRUE | {"loss": 1.0}), "does not follow"),
    ):
        forecast = fit.predict(houses.runs(), houses.measured(use + errors(1), "2022"))
        cj.write_report(fit, path, predictions=forecast)
        assert f"The model {verdict}" in read(path) and "it was not fitted to" in read(path)
    assert len(forecast.total("year")) == 1
