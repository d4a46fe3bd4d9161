import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._results.savings import interval

DAYS = pd.date_range("2023-01-01", "2023-12-31")
COLD = pd.Series(1 + np.cos(2 * np.pi * np.arange(365) / 365), DAYS)
PRIORS = {"loss": (20, 60), "base": (2, 12)}
MODEL = """
import numpy as np, pandas as pd
def use(p):
    cold = 1 + np.cos(2 * np.pi * np.arange(365) / 365)
    return pd.Series(p["loss"] * cold + p["base"], pd.date_range("2023-01-01", "2023-12-31"))
"""


def joules(p):
    return 3.6e6 * (p["loss"] * COLD + p["base"])


BILLS = (joules({"loss": 40, "base": 6}) / 3.6e6).resample("MS").sum() * (
    1 + 0.03 * np.sin(np.arange(12) * 2.4)
)


@pytest.fixture(scope="module")
def heating(tmp_path_factory):
    design = cj.design(PRIORS, 20)
    runs = cj.Ensemble(design, [joules(p) for p in design.to_dict("records")], PRIORS, unit="J")
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    cj.calibrate(runs, cj.Measurements(BILLS, name="gas", unit="kWh", aggregate="sum")).save(path)
    return cj.load(path)


def test_savings_are_those_of_the_draws_in_the_bills_unit(heating, tmp_path):
    retrofits = {
        "<b>walls": {"loss": lambda loss: 0.75 * loss},
        "boiler": lambda p: 0.9 * joules(p),
    }
    table = cj.savings(heating, joules, retrofits, draws=40, target="21.7%")
    draws = heating.sample(40)
    before, saved = 365 * (draws["loss"] + draws["base"]), 365 * draws["loss"] / 4
    row = table.loc["<b>walls", "gas"]
    assert (row["unit"], row["days"], row["draws"]) == ("kWh", 365, 40)
    assert row[["baseline", "mean", "sd"]].tolist() == pytest.approx(
        [before.mean(), saved.mean(), saved.std()]
    )
    assert 0 < row["chance"] == np.mean(saved > 0.217 * before) < 1
    assert row["low"] < 365 * 10 < row["high"]
    assert table.loc[("boiler", "gas"), ["share", "chance"]].tolist() == pytest.approx([0.1, 0])
    cj.write_report(heating, tmp_path / "report.html", savings=table)
    assert "&lt;b&gt;walls" in (tmp_path / "report.html").read_text("utf-8")


def test_a_period_counts_its_last_day_and_failed_pairs_are_left_out(heating):
    middle = heating.sample(20)["loss"].median()

    def fragile(p):
        return joules(p | {"base": p["base"] - 1}) if p["loss"] < middle else joules(p)[:20]

    with pytest.warns(cj.CalibrationWarning, match="10 of the 20 pairs"):
        table = cj.savings(
            heating, joules, {"tank": fragile}, draws=20, period=("2023-02-01", "2023-02-28")
        )
    assert table.iloc[0][["mean", "days", "draws"]].tolist() == pytest.approx([28, 28, 10])


@pytest.mark.parametrize(
    ("retrofit", "options", "message"),
    [
        ({"los": 1}, {}, "no input 'los' to change. Did you mean 'loss'"),
        ({}, {}, "changes nothing"),
        ({"loss": 1}, {"target": "a fifth"}, "a share such as"),
        ({"loss": 1}, {"period": "2023"}, "a start and an end"),
        ({"loss": 1}, {"weather": "other.epw"}, "other weather"),
        ({"loss": 1}, {"draws": 2}, "draws"),
        (cj.Command([sys.executable], "out.csv"), {}, "none of the calibrated parameters"),
        (lambda p: joules(p)[:300], {"draws": 5}, "365 days.*300"),
    ],
)
def test_what_would_mislead_is_refused(heating, retrofit, options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.savings(heating, joules, {"it": retrofit}, **options)


@pytest.mark.parametrize("count", [5, 12, 38, 39, 50, 200])
def test_the_interval_of_few_draws_holds_a_further_one(count):
    samples = np.random.default_rng(count).standard_normal((1000, count))
    held = np.diff(stats.norm.cdf([interval(each) for each in samples])).mean()
    assert 0.94 < held < 0.975


def test_the_written_model_has_the_best_estimate_and_replaces_nothing(heating, tmp_path):
    (tmp_path / "in.txt").write_text("{{loss}} {{base:.1f}} {{city}}")
    (tmp_path / "table.csv").write_text("1")
    model = cj.Command(["model"], "out.csv", template="in.txt", files=["table.csv"], base=tmp_path)
    paths = cj.write_model(
        heating, model, tmp_path / "new" / "in.txt", draws=2, fixed={"city": "Oslo"}
    )
    loss, base, city = paths[0].read_text().split()
    miss = BILLS - (float(loss) * COLD + float(base)).resample("MS").sum()
    assert np.sqrt(miss @ miss / 11) / BILLS.mean() == pytest.approx(
        heating.guideline14["cv_rmse"].iloc[0], rel=0.02
    )
    assert city == "Oslo" and (tmp_path / "new" / "table.csv").read_text() == "1"
    assert [float(path.read_text().split()[0]) for path in paths[1:]] == heating.sample(2)[
        "loss"
    ].tolist()
    (tmp_path / "new" / "table.csv").write_text("mine")
    for path, message in ((tmp_path / "in.txt", "own files"), (paths[0], "another is there")):
        with pytest.raises(cj.InputError, match=message):
            cj.write_model(heating, model, path, fixed={"city": "Oslo"})


@pytest.mark.slow
def test_a_study_makes_its_savings_runs_only_when_asked(tmp_path, capsys):
    (tmp_path / "model.py").write_text(MODEL)
    BILLS.rename("gas").rename_axis("month").to_csv(tmp_path / "bills.csv")
    text = """
        measurements.gas = { file = "bills.csv", target = "gas", unit = "kWh", aggregate = "sum" }
        models.house.priors = { loss = [20, 60], base = [2, 12] }
        models.house.simulate = { function = "model.py:use", runs = 20 }
        savings = { draws = 10, target = 3000, retrofits."=walls".scale.loss = 0.75 }
    """
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(text.replace("scale.loss", "scale.los"))
    assert main(["simulate", str(study), "--quiet"]) == 2
    assert "Did you mean 'loss'" in capsys.readouterr().err and not (tmp_path / "runs").exists()
    study.write_text(text)
    assert main(["simulate", str(study), "--quiet"]) == 0
    for flags, there in (([], False), (["--simulate"], True), ([], True)):
        assert main(["run", str(study), "--out", str(out), "--quiet", *flags]) == 0
        assert ("There are no savings" in capsys.readouterr().out) != there
    (row,) = json.loads((out / "results.json").read_text())["savings"]["rows"]
    assert row["low"] < 3650 < row["high"] and row["chance"] == 1
    assert pd.read_csv(out / "tables" / "savings.csv")["retrofit"].tolist() == ["'=walls"]
