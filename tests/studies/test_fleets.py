"""Fleets from a study file. Only the slow test fits one."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._studies.fleet_inputs import read_fleet_inputs
from calibro_jax._studies.fleet_records import read_records
from calibro_jax._studies.study_file import read_study

STUDY = """
[fleet]
file = "homes.csv"
member = "home"
[measurements.gas]
file = "bills.csv"
start = "start"
end = "end"
target = "gas"
aggregate = "sum"
[models.m]
parameters = "runs.csv"
outputs.gas = "gas.csv"
inputs = ["area"]
"""
HOMES = "home,street,town,area\n007,Elm,Ayr,100\n7,Oak,Ayr,120\n"
BILLS = """home,fuel,start,end,use,unit
007,gas,13/01/2023,13/02/2023,"1.200,5",kWh
007,power,13/01/2023,13/02/2023,300,kWh
007,gas,13/02/2023,13/03/2023,900,kWh
7,gas,01/02/2023,01/03/2023,1.100,kWh
"""


def written(folder, study=STUDY, homes=HOMES, bills=BILLS):
    runs = pd.DataFrame({"loss": np.arange(12) * 5 % 12, "area": np.linspace(50, 200, 12)})
    runs.to_csv(folder / "runs.csv", index=False)
    days = pd.date_range("2023-01-01", periods=90, name="date")
    outputs = pd.DataFrame(np.tile(runs.prod(axis=1), (90, 1)), days)
    outputs.add_prefix("run").to_csv(folder / "gas.csv")
    for name, text in {"study.toml": study, "homes.csv": homes, "bills.csv": bills}.items():
        (folder / name).write_text(text)
    return folder / "study.toml"


def members(path):
    study = read_study(path)
    return read_fleet_inputs(study, {v.name: v for v in study.variants}).records.measured


def test_the_whole_table_settles_dates_and_decimals(tmp_path):
    found = members(written(tmp_path))
    assert list(found) == ["007", "7"] and list(found["007"]["gas"].observed) == [1200.5, 900]
    alone = found["7"]["gas"]
    assert (alone.observed[0], alone.time[0], alone.unit) == (
        1100,
        pd.Timestamp("2023-02-01"),
        "kWh",
    )


@pytest.mark.parametrize(
    "home, bill, reason",
    [
        ("x,A,B,90", "x,gas,01/02/2023,01/03/2023,lots,kWh", "line 6: 'lots' is not a number"),
        ("x,A,B,90", "x,gas,01/02/2023,31/02/2023,5,kWh", "line 6: '31/02/2023' is not a date"),
        ("x,A,B,90", "x,gas,01/02/2023,01/03/2023,5,therm", "the runs state no unit"),
        ("x,A,B,90", "x,power,01/02/2023,01/03/2023,5,kWh", "no readings"),
        ("x,A,B,big", "x,gas,01/02/2023,01/03/2023,5,kWh", "line 2: 'big' is not a number"),
        ("x,A,B,", "x,gas,01/02/2023,01/03/2023,5,kWh", "line 2: the value is missing"),
        ("x,A,B,900", "x,gas,01/02/2023,01/03/2023,5,kWh", "the runs span only"),
        ("x,A,B,90\nx,A,B,91", "x,gas,01/02/2023,01/03/2023,5,kWh", "lines 2 and 3"),
        ("X,A,B,90", "x,gas,01/02/2023,01/03/2023,5,kWh", "If it is 'X'"),
    ],
)
def test_a_bad_member_stops_no_other(tmp_path, home, bill, reason):
    homes = HOMES.replace("area\n", f"area\n{home}\n")
    found = members(written(tmp_path, homes=homes, bills=f"{BILLS}{bill}\n"))
    assert reason in str(found["x"]) and found["007"]["gas"].observed[0] == 1200.5


def test_a_single_bill_includes_its_last_day_as_the_others_do(tmp_path):
    bills = "home,start,end,gas\n007,2023-01-01,2023-01-31,5\n007,2023-02-01,2023-02-28,5\n"
    bills += "007,2023-03-01,2023-03-30,5\n7,2023-01-01,2023-01-31,4\n"
    assert members(written(tmp_path, bills=bills))["7"]["gas"].periods.length[0].days == 31


def test_each_member_has_its_own_weather_and_ensemble(tmp_path):
    study = STUDY.replace(
        "[models.m]", 'boundary_file = "w.csv"\nboundary = { x = "{street}" }\n[models.m]'
    )
    study = (
        study.replace('"home"', '"home"\nensemble = "street"')
        + "ensembles.Elm = {}\nensembles.Oak = {}\n"
    )
    days = pd.date_range("2023-01-01", periods=90, name="date")
    pd.DataFrame({"Elm": 1.0, "Oak": 2.0}, days).to_csv(tmp_path / "w.csv")
    found = members(written(tmp_path, study))
    assert [each["gas"].boundary["x"][0] for each in found.values()] == pytest.approx([1, 2])


def test_logs_whose_members_alternate(tmp_path):
    study = STUDY.replace('start = "start"\nend = "end"\n', "").replace(
        'aggregate = "sum"', 'boundary = ["rain"]'
    )
    rows = [
        f"2023-01-0{day},{name},{day},{day * k}"
        for day in (1, 2, 3)
        for k, name in enumerate(["007", "7"], 1)
    ]
    found = read_records(
        read_study(written(tmp_path, study, bills="\n".join(["date,home,rain,gas", *rows])))
    )
    assert list(found.measured["7"]["gas"].observed) == [2, 4, 6]


def test_tables_as_kennedy_and_ohagan_have_them(tmp_path):
    x, t = np.linspace(0, 1, 12), np.arange(12) * 5 % 12 / 11
    pd.DataFrame({"yc": x * t, "xc": x, "tc": t}).to_csv(tmp_path / "DATACOMP.csv", index=False)
    (tmp_path / "DATAFIELD.csv").write_text("yf,xf\n0.1,0.2\n0.3,0.6\n0.45,0.9\n")
    text = '[fleet]\nshared = ["tc"]\n[measurements.y]\nfile = "DATAFIELD.csv"\ntarget = "yf"\n[models.m]\n'
    text += 'parameters = "DATACOMP.csv"\noutputs.y = { column = "yc" }\ninputs = { xc = "xf" }\n'
    study = read_study(written(tmp_path, text))
    found = read_fleet_inputs(study, {"m": study.variants[0]})
    assert found.sources["m"].priors.names == ("tc",)
    assert found.records.inputs_of(study.variants[0]).to_dict("list") == {"xc": [0.2, 0.6, 0.9]}
    assert [each["y"].observed[0] for each in found.records.measured.values()] == [0.1, 0.3, 0.45]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('target = "gas"', 'target = "gaz"', "Did you mean 'gas'"),
        ('target = "gas"', 'target = "gas"\nholdout = true', "a fleet cannot have `holdout`"),
        ("[fleet]", 'method = "paper"\n[fleet]', "for one record"),
        ("[fleet]", '[fleet]\nshared = ["los"]', "Did you mean 'loss'"),
        ("[fleet]", '[fleet]\ncovariates = ["age"]', "no column 'age'"),
        ('[fleet]\nfile = "homes.csv"\nmember = "home"', "", "add a [fleet] table"),
        ('["area"]', '["area"]\n[savings.retrofits.r]\nscale.los = 0.5', "Did you mean 'loss'"),
    ],
)
def test_slips_in_the_study_are_named(tmp_path, capsys, old, new, message):
    assert main(["check", str(written(tmp_path, STUDY.replace(old, new)))]) == 2
    assert message in capsys.readouterr().err


def test_check_lists_members_as_text(tmp_path, capsys):
    assert main(["check", str(written(tmp_path, homes=HOMES + "</script><b>,A,B,90\n"))]) == 0
    assert "2 of the 3 members" in capsys.readouterr().out
    assert "<b>" not in (tmp_path / "check.html").read_text()


@pytest.mark.slow
def test_the_example_from_its_tables_to_its_report(tmp_path, capsys):
    for name in ("study.toml", "home.py", "make_data.py"):
        shutil.copy(Path(__file__).parents[2] / "examples" / "fleet" / name, tmp_path)
    runpy.run_path(str(tmp_path / "make_data.py"))["write"](tmp_path, 20)
    bills = pd.read_csv(tmp_path / "bills.csv", dtype=str)
    lower = bills.assign(use=0.8 * pd.to_numeric(bills["use"], errors="coerce"))
    lower.to_csv(tmp_path / "later.csv", index=False)
    study = (tmp_path / "study.toml").read_text()
    later = study[study.index("[measurements.") : study.index("[models.")]
    later = later.replace("electricity", "later").replace("bills.csv", "later.csv")
    (tmp_path / "study.toml").write_text(f'{study}{later}reporting_period_of = "electricity"')
    out = tmp_path / "results"
    command = ["run", str(tmp_path / "study.toml"), "--simulate", "--quiet", "--out", str(out)]
    assert main(command) == 0
    results = json.loads((out / "results.json").read_text())
    entry, (saving,) = results["fleets"]["home"], results["savings"]["rows"]
    assert entry["counts"]["failed"] == 1 and "'estimated'" in entry["members"][-1]["reason"]
    assert 0.1 < saving["share"] < 0.25 and saving["members"] == 19
    each = pd.read_csv(out / "tables" / "savings_by_member.csv", dtype={"member": str})
    assert each["member"][0] == "001" and each["mean"].sum() == pytest.approx(saving["mean"], 0.02)
    assert len(cj.load(out / "home.nc")) == 19
    metered = results["metered_savings"]["series"]["later"]
    assert metered["share"] == pytest.approx(0.2, abs=0.01) and metered["members"] == 19
    assert len(pd.read_csv(out / "tables" / "metered_by_member.csv")) == 19
    assert main(command) == 0 and "not fitted again: home" in capsys.readouterr().out


def test_a_study_that_is_no_fleet_needs_its_inputs_within_the_runs(tmp_path, capsys):
    study = STUDY.replace('[fleet]\nfile = "homes.csv"\nmember = "home"', "")
    study = study.replace('inputs = ["area"]', "inputs.area = 900")
    assert main(["check", str(written(tmp_path, study))]) == 2
    assert "The input 'area' is 900.0, and the runs span 50 to 200" in capsys.readouterr().err
