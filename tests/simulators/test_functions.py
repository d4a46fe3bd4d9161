import shutil
import subprocess
import sys

import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._studies.inputs import read_inputs
from calibro_jax._studies.study_file import read_study
from tests.programs import ledger


def test_a_function_is_known_by_its_code_and_its_data(tmp_path):
    def scaled(factor):
        return lambda p: {"y": factor * p["k"] * np.arange(3.0)}

    for factor in (2, 3, 2):
        runs = cj.simulate(scaled(factor), {"k": (1, 2)}, 4, folder=tmp_path)
        np.testing.assert_allclose(runs.outputs["y"][:, 1], factor * runs.parameters["k"])
    assert len(list(tmp_path.glob("*/log.txt"))) == 8


MODEL = """
from pathlib import Path

HERE = Path(__file__).parent


def run(p):
    import helper

    with open(HERE / "ledger", "a") as ledger:
        print(p["k"], file=ledger)
    gain = helper.GAIN * float((HERE / "gain.txt").read_text())
    return [gain * p["k"] * step for step in (1, 2, 3, 4)]
"""
STUDY = """
[measurements.y]
file = "log.csv"
target = "y"
[models.m]
priors.k = [1, 2]
simulate = { function = "edited_model.py:run", runs = 4 }
"""


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    contents = {"edited_model.py": MODEL, "helper.py": "GAIN = 1", "gain.txt": "1"}
    for name, text in (
        contents | {"study.toml": STUDY, "log.csv": "y\n1.4\n3.1\n4.4\n6.1\n"}
    ).items():
        (folder / name).write_text(text)
    return folder


def test_runs_are_made_again_after_an_edit_to_what_the_function_reads(project, monkeypatch):
    monkeypatch.syspath_prepend(project)
    monkeypatch.delitem(sys.modules, "edited_model", raising=False)
    from edited_model import run

    for file, text, gain, made in [
        ("gain.txt", "1", 1, 4),
        ("gain.txt", "1", 1, 4),  # saved again, unchanged
        ("helper.py", "GAIN = 2", 2, 8),
        ("gain.txt", "3", 6, 12),
    ]:
        (project / file).write_text(text)
        runs = cj.simulate(run, {"k": (1, 2)}, 4, folder=project / "runs")
        np.testing.assert_allclose(runs.outputs[:, 0], gain * runs.parameters["k"])
        assert len(ledger(project)) == made


def test_a_study_notices_such_an_edit_even_in_a_copy_of_its_folder(project, tmp_path):
    assert main(["simulate", str(project / "study.toml"), "--quiet"]) == 0
    copy = shutil.copytree(project, tmp_path / "copy")
    assert len(read_inputs(read_study(copy / "study.toml")).ensembles["m"]) == 4
    (copy / "gain.txt").write_text("2")
    with pytest.raises(cj.InputError, match="has changed.*gain.txt"):
        read_inputs(read_study(copy / "study.toml"))


def test_listed_files_are_copied_to_each_run_and_watched(tmp_path):
    def run(p):  # Python never opens this file, so only the list can tell of it.
        return [p["k"] * float(subprocess.check_output(["cat", "gain.txt"]))] * 3

    for gain in (2, 3):
        (tmp_path / "gain.txt").write_text(str(gain))
        runs = cj.simulate(
            run, {"k": (1, 2)}, 4, folder=tmp_path / "runs", files=[tmp_path / "gain.txt"]
        )
        np.testing.assert_allclose(runs.outputs[:, 0], gain * runs.parameters["k"])
