import errno
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._studies import running
from calibro_jax._studies.demo import write_demo
from calibro_jax._studies.inputs import read_inputs
from calibro_jax._studies.study_file import read_study
from tests import toy

REAL = Path(os.environ.get("CALIBRO_JAX_DATA", "no such folder"))
real_data = pytest.mark.skipif(
    not REAL.is_dir(), reason="CALIBRO_JAX_DATA names no folder of real data"
)


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """The page has tests of its own, and takes most of a small study's time."""
    monkeypatch.setattr(running, "render", lambda *arguments: "")


def run(study, out):
    return main(["run", str(study), "--out", str(out), "--quiet"])


def results(out):
    return json.loads((out / "results.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    assert run(toy.write_study(folder), folder / "out") == 0
    return results(folder / "out")


def test_results_have_the_promised_form(unbroken):
    assert unbroken["format"] == 1
    assert unbroken["comparison"][0] == {
        "model": "full",
        "log10_bayes_factor": 0,
        "hdi": [0, 0],
        "verdict": "best",
    }
    assert unbroken["comparison"][1]["verdict"] == "decisive"
    model = unbroken["models"]["full"]
    assert {"parameters", "log10_evidence", "attribution", "rmse", "ess", "warnings"} <= set(model)
    best, sd = np.linalg.lstsq(toy.SHAPES.T, toy.observed())[0][0], toy.NOISE / np.sqrt(48)
    assert model["parameters"]["a"]["hdi"] == pytest.approx(
        [best - 1.96 * sd, best + 1.96 * sd], abs=0.5 * sd
    )
    assert model["rmse"]["y"] == pytest.approx(toy.NOISE, rel=0.15)


def test_finished_fits_are_reused_until_an_input_changes(tmp_path, unbroken, capsys):
    out = tmp_path / "out"
    run(toy.write_study(tmp_path, ["full"]), out)
    study = toy.write_study(tmp_path)
    assert run(study, out) == 0 and "not fitted again: full." in capsys.readouterr().out
    assert results(out) == unbroken
    table = pd.read_csv(tmp_path / "o0.csv", index_col=0)
    (table + 0.01).to_csv(tmp_path / "o0.csv")
    assert run(study, out) == 0 and "not fitted again: flat." in capsys.readouterr().out
    assert results(out)["models"]["full"] != unbroken["models"]["full"]


def test_a_full_disk_loses_no_finished_fit(tmp_path, unbroken, monkeypatch, capsys):
    study, out, room = toy.write_study(tmp_path), tmp_path / "out", iter([True])

    def fsync(_):
        if not next(room, False):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert run(study, out) == 1
    assert "No space left" in capsys.readouterr().err and os.listdir(out) == ["full.nc"]
    assert run(study, out) == 0 and results(out) == unbroken


@pytest.mark.slow
def test_a_killed_study_goes_on(tmp_path, unbroken):
    study, out = toy.write_study(tmp_path), tmp_path / "out"
    process = subprocess.Popen(
        [sys.executable, "-m", "calibro_jax", "run", study, "--out", out, "--quiet"]
    )
    while not (out / "full.nc").exists() and process.poll() is None:
        time.sleep(0.01)
    time.sleep(np.random.default_rng(0).uniform(0, 1.5))
    process.kill()
    process.wait()
    finished = {path: path.stat().st_mtime_ns for path in out.glob("*.nc") if cj.load(path)}
    assert run(study, out) == 0 and results(out) == unbroken
    assert finished and all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())


def test_a_holdout_is_scored_and_a_hostile_model_name_stays_inside(tmp_path):
    study = toy.write_study(
        tmp_path / "in",
        ["../x"],
        '[measurements.later]\nfile = "later.csv"\ntarget = "y"\nholdout = true',
    )
    pd.DataFrame({"y": toy.observed(seed=1) + 1}, toy.TIME).to_csv(tmp_path / "in" / "later.csv")
    study.write_text(study.read_text() + 'outputs.later = "o0.csv"\n')
    assert (
        main(["run", str(study), "--out", str(tmp_path / "out"), "--quiet", "--propose", "3"]) == 0
    )
    model = results(tmp_path / "out")["models"]["../x"]
    assert list(model["rmse"]) == ["y"] and model["holdout"]["later"]["rmse"] == pytest.approx(
        1, abs=0.05
    )
    assert sorted(os.listdir(tmp_path)) == ["in", "out"]
    assert pd.read_csv(next((tmp_path / "out" / "tables").glob("proposed*"))).shape == (3, 2)


@pytest.mark.slow
def test_calibro_comma_lists(tmp_path):
    runs = toy.runs()
    runs.parameters.to_csv(tmp_path / "inputs.csv", index=False)
    for name, part in (("early", slice(0, 48)), ("late", slice(48, 96))):
        pd.DataFrame({"x": toy.observed()[part]}).to_csv(tmp_path / f"{name}.csv", index=False)
        pd.DataFrame(runs.outputs.T[part]).add_prefix("V").to_csv(
            tmp_path / f"{name}-sims.csv", index=False
        )
    pd.DataFrame({"wind": toy.WIND[48:]}).to_csv(tmp_path / "bc.csv", index=False)
    flags = {
        "-o": "{0}/early.csv,{0}/late.csv",
        "-s": "{0}/early-sims.csv,{0}/late-sims.csv",
        "-b": ",{0}/bc.csv",
    }
    flags |= {"-i": "{0}/inputs.csv", "-c": "wall", "--out": "{0}/out"}
    assert (
        main(["calibrate", *(part.format(tmp_path) for pair in flags.items() for part in pair)])
        == 0
    )
    model = results(tmp_path / "out")["models"]["wall"]
    assert list(model["rmse"]) == ["early", "late"] and model["attribution"][0]["series"] == "late"
    assert model["parameters"]["b"]["mean"] == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize(
    "old, new, message",
    [
        (
            "noise_sd",
            "noise_std",
            "[measurements.y]: there is no setting 'noise_std'. Did you mean 'noise_sd'?",
        ),
        ('target = "y"', 'target = "yy"', "no column 'yy'. Did you mean 'y'?"),
        ("log.csv", "logs.csv", "Did you mean 'log.csv'?"),
        ("priors.a = [0, 2]", "priors.a = [2, 0]", "the lower first"),
        (
            "priors.a = [0, 2]",
            'priors.a = {distribution = "normal", mean = 1, sd = -1}',
            "no normal distribution",
        ),
        ("outputs.y", "outputs.z", "no measurements 'z'"),
        ("[models", "[[models", "not valid TOML"),
    ],
)
def test_bad_input_is_one_message_and_status_2(tmp_path, capsys, old, new, message):
    study = toy.write_study(tmp_path)
    study.write_text(study.read_text().replace(old, new))
    assert run(study, tmp_path / "out") == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_saved_on_windows(tmp_path, encoding):
    study = toy.write_study(tmp_path / "tables", extra='unit = "°C"')
    text = study.read_text().replace('"log.csv"', r'"..\tables\LOG.csv"').replace("\n", "\r\n")
    study.write_bytes(text.encode(encoding))
    measured = read_inputs(read_study(study)).fitted["y"]
    assert measured.unit == "°C" and measured.observed == pytest.approx(toy.observed())


def test_the_demo_writes_a_template_and_overwrites_nothing(tmp_path):
    study = write_demo(tmp_path)
    inputs = read_inputs(read_study(study))
    assert {
        name: runs.outputs["indoor"].shape for name, runs in inputs.ensembles.items()
    } == dict.fromkeys(["M1", "M2", "M3"], (100, 384))
    study.write_text(study.read_text() + "# mine\n")
    assert main(["demo", "--out", str(tmp_path)]) == 2 and study.read_text().endswith("# mine\n")


@pytest.mark.slow
@real_data
@pytest.mark.parametrize(
    "folder, files, best_run",
    [
        ("calibro_wall", {"-o": "obs", "-s": "sims", "-i": "inputs", "-b": "bc"}, 0.087),
        ("calibro_building", {"-o": "obs", "-s": "Y", "-i": "TT"}, 0.086),
    ],
)
def test_calibros_own_files(tmp_path, folder, files, best_run):
    flags = [
        part for flag, name in files.items() for part in (flag, str(REAL / folder / f"{name}.csv"))
    ]
    assert main(["calibrate", *flags, "--out", str(tmp_path), "--quiet"]) == 0
    assert results(tmp_path)["models"]["model"]["rmse"]["obs"] < 1.05 * best_run


@pytest.mark.slow
@real_data
def test_the_annex_58_log_goes_in_by_the_minute(tmp_path):
    from benchmarks.annex58 import read
    from calibro_jax import testbox

    expected, _, weather = read(REAL / "annex58_rolbs")
    runs = testbox.ensemble("M7", weather)
    cj.write_csv(runs.parameters, tmp_path / "p.csv")
    cj.write_csv(pd.DataFrame(runs.outputs.T, weather.index).add_prefix("run"), tmp_path / "o.csv")
    (tmp_path / "study.toml").write_text(f"""
[measurements.indoor]
file = '{(REAL / "annex58_rolbs" / "measurements.csv").resolve()}'
target = ["Ti.down", "Ti.up"]
boundary = {{ Te = ["Te.down", "Te.middle"], Gv = "Gv", Ws = "WV", Wd = "WD", RHP = "Qi" }}
angles = ["Wd"]
resample = "15min"
[models.M7]
parameters = "p.csv"
outputs.indoor = "o.csv"
""")
    assert run(tmp_path / "study.toml", tmp_path / "out") == 0
    fit = cj.load(tmp_path / "out" / "M7.nc")
    assert fit.measured.observed == pytest.approx(expected.observed) and fit.rmse < 0.3
