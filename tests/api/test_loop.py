"""A black box in the loop."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._results.search import is_borne_out
from calibro_jax._results.verification import confirm, verification_notices, verification_of
from tests import rooms
from tests.toy import codes

QUICK = {"ess": 100, "discrepancy": "skip"}
PRIORS = rooms.PRIORS | {"tua": (1.0, 2.0)}


def counted(folder):
    def run(p):
        with open(folder / "ledger", "a") as ledger:
            print(p["gain"], file=ledger)
        if p["gain"] > 45:
            raise ValueError("too hot")
        return rooms.room(p)

    return run


def made(folder):
    return len((folder / "ledger").read_text().split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("loop")


def calibrate(folder, max_runs=150):
    return cj.calibrate(
        counted(folder),
        rooms.measured(),
        priors=PRIORS,
        max_runs=max_runs,
        folder=folder / "runs",
        **QUICK,
    )


@pytest.fixture(scope="module")
def looped(folder):
    return calibrate(folder)


def test_the_answer_is_the_simulators_own(looped):
    mean, sd, log_evidence = rooms.exact(rooms.measured().observed)
    summary = looped.summary()[:2]
    assert np.all(np.abs(summary["mean"] - mean) < 0.2 * sd)
    np.testing.assert_allclose(summary["sd"], sd, rtol=0.15)
    # Allowing for a slow error that is not there costs the evidence up to about a nat.
    assert -1.3 < looped.log10_evidence.estimate * np.log(10) - log_evidence < 0


def test_it_stops_early_says_why_and_keeps_every_run(looped, folder):
    runs = looped.ensemble
    assert looped.search.stopped == "converged" and "would not change" in looped.search.message
    assert len(runs) + len(runs.failed) == looped.search.runs == made(folder) < 150
    assert runs.failed and all("too hot" in reason for reason in runs.failures.values())
    np.testing.assert_array_equal(
        runs.outputs, [rooms.room(row) for _, row in runs.parameters.iterrows()]
    )
    assert "failed_region" not in codes(looped)


def test_the_confirmed_rmse_is_the_simulators(looped):
    found = looped.verification
    own = rooms.room(found.parameters)
    assert found.rmse == pytest.approx(np.sqrt(np.mean((own - rooms.measured().observed) ** 2)))
    assert found.runs == 5 and found.emulator_error < 0.05 * rooms.NOISE
    assert not codes(looped) & {"simulator_disagrees", "emulator_coarse", "runs_exhausted"}


def test_a_simulator_that_disagrees_or_fails_to_confirm_warns(looped):
    model, table = looped._model, looped.expected_rmse.runs_to_confirm
    outputs = np.array([rooms.room(row) for _, row in table.iterrows()]) + rooms.NOISE
    outputs[-1] = np.nan
    judged = replace(model, confirming=confirm(model, table, {"y": outputs}))
    assert [n.code for n in verification_notices(judged) if n.code != "poor_draws"] == [
        "confirming_run_failed",
        "simulator_disagrees",
    ]


def test_draws_that_fit_poorly_on_the_simulator_are_reported_and_the_best_run_stands(looped):
    model, table = looped._model, looped.expected_rmse.runs_to_confirm
    table = table.iloc[[0, 0, 1, 2, 3, 4]].set_axis(["run", "best", "mean", "draw", "draw", "draw"])
    best = rooms.room(table.iloc[0])
    away = best - rooms.measured().observed
    # Each of the others has twice the best run's squared error.
    outputs = best + (np.sqrt(2) - 1) * away * np.minimum(np.arange(6), 1)[:, None]
    judged = replace(
        model, confirming=confirm(model, table.iloc[[0] * 6].set_axis(table.index), {"y": outputs})
    )
    warning = next(n for n in verification_notices(judged) if n.code == "poor_draws")
    assert warning.figure == pytest.approx(rooms.STEPS / 2 * np.log(2) - 1.5, rel=0.25)
    assert verification_of(judged).rmse == pytest.approx(np.sqrt(np.mean(away**2)))
    assert not is_borne_out(judged)


def test_a_misspelt_parameter_is_named_and_keeps_its_prior(looped):
    assert "'tua'" in next(n.message for n in looped.warnings if n.code == "unused_parameter")
    assert looped.search.screening["inert"].to_dict() == {"gain": False, "tau": False, "tua": True}
    assert looped.summary().loc["tua", "sd"] == pytest.approx(12**-0.5, rel=0.1)


def test_the_emulator_and_the_density_hold_far_from_the_posterior(looped):
    far, near = {"gain": 30.0, "tau": 60.0, "tua": 1.5}, looped.verification.parameters
    np.testing.assert_allclose(looped.emulator(far), rooms.room(far), atol=0.3)
    with jax.enable_x64(True):
        assert looped.log_density(far) < looped.log_density(near) - 100


def test_a_second_call_makes_no_run_that_worked_and_gives_the_same(looped, folder):
    before = made(folder)
    assert calibrate(folder).summary().equals(looped.summary())
    assert made(folder) == before + len(looped.ensemble.failed)


def test_it_saves_loads_and_shows_in_the_report(looped, tmp_path):
    looped.save(tmp_path / "fit.nc")
    loaded = cj.load(tmp_path / "fit.nc")
    assert loaded.verification.table.equals(looped.verification.table) and repr(loaded) == repr(
        looped
    )
    assert loaded.search.screening.equals(looped.search.screening)
    assert loaded.ensemble.failures == looped.ensemble.failures
    np.testing.assert_array_equal(loaded.ensemble.outputs, looped.ensemble.outputs)
    cj.write_report({"room": loaded}, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"own RMSE of y is {looped.verification.rmse:.3g}" in page and "inert" in page


def test_settings_that_cannot_work_are_refused_before_any_run(tmp_path):
    measured, command = rooms.measured(), cj.Command(["model", "{{gain}}", "{{tau}}"], "out.csv")
    for source, options, text in [
        (counted(tmp_path), {"priors": PRIORS, "max_runs": 8}, "the least is 12"),
        (counted(tmp_path), {"max_runs": 100}, "priors must map"),
        (counted(tmp_path), {"priors": PRIORS, "folder": tmp_path}, "with `max_runs`"),
        (rooms.room, {"priors": PRIORS}, "pass max_runs"),
        (command, {"priors": rooms.PRIORS}, "max_runs=300"),
        (rooms.ensemble(8), {"max_runs": 100}, "already made"),
    ]:
        with pytest.raises(cj.InputError, match=text):
            cj.calibrate(source, measured, **options)
    assert not list(tmp_path.iterdir())


def test_measurements_that_do_not_match_are_refused_after_one_run(tmp_path):
    short = cj.Measurements(rooms.measured().observed[:50])
    with pytest.raises(cj.InputError, match="50 measurements.*96 steps"):
        cj.calibrate(
            counted(tmp_path), short, priors=PRIORS | {"gain": (1, 9)}, max_runs=150, workers=2
        )
    assert made(tmp_path) == 1


STUDY = """
[measurements.y]
file = "log.csv"
target = "y"
noise_sd = 0.05
transform = "log"
[models.m]
priors.rate = [0.01, 1]
simulate = { function = "model.py:run", max_runs = 30 }
"""


@pytest.mark.slow
def test_a_study_spends_its_runs_and_confirms_its_fit(tmp_path, capsys):
    def log(rate):
        noise = np.random.default_rng(0).normal(0, 0.05, 24)
        np.savetxt(
            tmp_path / "log.csv", np.exp(rate * np.arange(24) + noise), header="y", comments=""
        )

    log(0.07)
    (tmp_path / "model.py").write_text(
        "from math import exp\ndef run(p): return [exp(p['rate'] * t) for t in range(24)]"
    )
    (tmp_path / "study.toml").write_text(STUDY)
    run = ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--quiet"]
    assert main([*run, "--simulate"]) == 0 and "own RMSE" in capsys.readouterr().out
    found = json.loads((tmp_path / "out/results.json").read_text())["models"]["m"]
    assert found["search"]["runs"] == len(list(tmp_path.glob("runs/m/*/log.txt"))) <= 30
    assert found["verification"]["parameters"]["rate"] == pytest.approx(0.07, abs=1e-3)
    assert len(cj.load(tmp_path / "out/m.nc").ensemble) == found["search"]["runs"]
    log(0.08)
    assert main(run) == 0 and "aimed at other measurements" in capsys.readouterr().out
    assert cj.load(tmp_path / "out/m.nc").verification is None
