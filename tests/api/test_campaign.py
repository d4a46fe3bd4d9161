"""Ask and tell."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._api.campaign import campaign_digest
from calibro_jax._cli import main
from calibro_jax._studies.campaigns import write_told_tables
from calibro_jax._studies.study_file import read_study
from tests import rooms
from tests.toy import codes

QUICK = {"ess": 100, "discrepancy": "skip"}


def opened(folder, max_runs=150, priors=rooms.PRIORS, measured=None):
    measured = measured or rooms.measured()
    return cj.Campaign(priors, measured, max_runs=max_runs, folder=folder, **QUICK)


def outputs(asked):
    return np.array([rooms.room(p) for p in asked.to_dict("records")])


def test_reopened_and_told_out_of_order_it_is_the_search_of_max_runs(tmp_path):
    generator = np.random.default_rng(0)
    while len(asked := opened(tmp_path).ask()):
        some = asked.sample(frac=0.6, random_state=generator)
        opened(tmp_path).tell(some, outputs(some))
        opened(tmp_path).tell(some[:1], outputs(some[:1]))
    ours = opened(tmp_path).fit()
    theirs = cj.calibrate(
        rooms.room, rooms.measured(), priors=rooms.PRIORS, max_runs=150, workers=1, **QUICK
    )
    assert ours.search.stopped == "converged" and ours.search.runs == theirs.search.runs
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary())
    mean, sd, _ = rooms.exact(rooms.measured().observed)
    np.testing.assert_array_less(np.abs(ours.summary()["mean"] - mean), 0.3 * sd)
    every = np.sqrt(np.mean((ours.ensemble.outputs - rooms.measured().observed) ** 2, axis=1))
    assert ours.verification.rmse <= every.min() * (1 + 1e-12) and ours.verification.shortfall < 4


def test_a_count_goes_on_past_runs_that_never_come(tmp_path):
    campaign, lost = opened(tmp_path, 70), [2, 30]
    while len(asked := campaign.ask(12).drop(lost, errors="ignore")):
        campaign.tell(asked, outputs(asked))
    table = campaign.runs
    assert len(table) <= 70 and table.query("status == 'open'").index.tolist() == lost
    assert campaign.fit().verification.runs == 5 and campaign.ask().empty


def test_what_is_told_twice_wrongly_or_as_failed(tmp_path):
    campaign = opened(tmp_path)
    asked = campaign.ask(8)
    values = outputs(asked)
    assert campaign.ask(8).equals(asked) and asked.index.tolist() == list(range(1, 9))
    for rows, told, message in [
        (asked.reset_index(drop=True), values, "Run 0 was never asked for"),
        (asked.set_axis(asked.index[::-1]), values, "Run 8 was asked for with gain"),
        (asked, values[:, :50], "96 measurements.*50 steps"),
        (asked, values[:3], r"must have shape \(8, steps\)"),
    ]:
        with pytest.raises(cj.InputError, match=message):
            campaign.tell(rows, told)
    assert (campaign.runs["status"] == "open").all()
    with pytest.raises(cj.InputError, match="and 0 have been told"):
        campaign.fit()

    campaign.tell([1, 2], np.nan)
    campaign.tell(asked.loc[2], values[1])
    campaign.tell(asked[2:].round(4), pd.DataFrame(values, asked.index)[:1:-1])
    with pytest.warns(cj.CalibrationWarning, match="told before for run 3"):
        campaign.tell(3, values[0])
    assert campaign.runs["status"][:3].tolist() == ["failed", "done", "done"]
    kept = opened(tmp_path)._runs.ensemble()
    np.testing.assert_array_equal(kept.outputs, values[1:])
    np.testing.assert_array_equal(kept.parameters[1:], asked[2:].round(4))
    campaign.tell(3, values[0], replace=True)
    np.testing.assert_array_equal(opened(tmp_path)._runs.ensemble().outputs[1], values[0])
    with pytest.raises(cj.InputError, match="other priors"):
        opened(tmp_path, priors=rooms.PRIORS | {"gain": (1, 9)})


def test_a_run_that_ends_early_has_failed_until_it_is_told_whole(tmp_path):
    days = pd.date_range("2024-01-01", periods=96)
    campaign = opened(tmp_path, measured=cj.Measurements(rooms.measured().observed, time=days))
    series = [pd.Series(each, days) for each in outputs(campaign.ask(3))]
    campaign.tell(1, series[0][:80])  # Nothing shows yet that it is short.
    campaign.tell(2, series[1])
    with pytest.warns(cj.CalibrationWarning, match="run 3 ends early"):
        campaign.tell(3, series[2][:90])
    assert campaign.runs["status"][:3].tolist() == ["failed", "done", "failed"]
    campaign.tell([1, 3], series[::2])
    assert (campaign.runs["status"][:3] == "done").all()


def test_options_and_dated_series_come_back_as_they_went(tmp_path):
    time = pd.date_range("2024-03-30", periods=40, freq="h", tz="Europe/Madrid")
    measured = {"T": cj.Measurements(pd.Series(np.sin(np.arange(40) / 5), time))}
    campaign = opened(
        tmp_path, priors={"a": (0, 2), "glass": cj.Choice(["single", "double"])}, measured=measured
    )
    asked = campaign.ask(8)
    results = [
        {"T": pd.Series(a * np.sin(np.arange(40) / 5) + len(g), time)} for a, g in asked.values
    ]
    campaign.tell(asked, results)
    kept = campaign._runs
    kept.load(kept.asked)
    assert kept.ensemble().parameters["glass"].tolist() == asked["glass"].tolist()
    assert kept.ensemble()._times["T"].equals(time)


def test_a_kill_while_it_asks_loses_nothing(tmp_path):
    campaign = opened(tmp_path)
    campaign.tell(asked := campaign.ask(), outputs(asked))
    code = f"""
import os
from tests.api.test_campaign import opened
os.replace = lambda *_: os._exit(9)
opened({str(tmp_path)!r}).ask()
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 9
    assert campaign.ask().index[0] == len(asked) + 1
    assert (campaign.runs["status"][: len(asked)] == "done").all()


STUDY = """
[measurements.y]
file = "log.csv"
target = "y"
noise_sd = {noise}
[models.room]
priors.gain = {gain}
priors.tau = {tau}
simulate = {{ max_runs = 60 }}
"""


def test_told_runs_take_over_from_simulated_ones_by_content_and_not_by_file_times(tmp_path):
    study, folder = tmp_path / "s.toml", tmp_path / "runs" / "room"
    pd.DataFrame({"y": rooms.measured().observed}).to_csv(tmp_path / "log.csv", index=False)
    study.write_text(STUDY.format(noise=0.05, gain=[1, 9], tau=[2, 20]))

    def tell(rows):
        table = pd.DataFrame(outputs(rows), rows.index).add_prefix("y")
        table.to_csv(tmp_path / "told.csv")
        assert main(["tell", str(study), str(tmp_path / "told.csv")]) == 0

    def is_told():
        write_told_tables(read_study(study))
        return "told" in json.loads((folder / "ensemble.json").read_text())

    assert main(["ask", str(study), "--count", "9"]) == 0
    tell((asked := pd.read_csv(folder / "asked.csv", index_col="run"))[:8])
    assert is_told()
    (folder / "ensemble.json").write_text(json.dumps({"campaign": campaign_digest(folder)}))
    os.utime(folder / "ensemble.json", (0, 0))  # as a copy of the folder may leave it
    assert not is_told()
    tell(asked[8:])
    assert is_told()


@pytest.mark.slow
def test_a_study_asks_is_told_in_every_layout_and_reports(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    measured, ranges = rooms.measured(), {"gain": [1, 9], "tau": [2, 20]}
    pd.DataFrame({"y": measured.observed}).to_csv("log.csv", index=False)
    (tmp_path / "s.toml").write_text(STUDY.format(noise=float(measured.noise_sd), **ranges))
    assert (
        main(["run", "s.toml", "--out", "out"]) == 2
        and "calibro-jax ask" in capsys.readouterr().err
    )
    layout = 0
    while main(["ask", "s.toml", "--count", "5"]) == 0 and len(
        asked := pd.read_csv("runs/room/asked.csv", index_col="run")
    ):
        table, files, layout = pd.DataFrame(outputs(asked), asked.index), ["told.csv"], layout + 1
        if layout % 4 == 1:
            files = [f"run_{number}.csv" for number in asked.index]
            for file, row in zip(files, table.values):
                pd.DataFrame({"y": row}).to_csv(file, index=False)
            assert main(["tell", "s.toml", "absent_3.csv", *files[:-1]]) == 2
            assert f"{len(files) - 1} done" in capsys.readouterr().err or layout > 1
        elif layout % 4 == 2:
            table.stack().droplevel(1).rename("y").to_csv("told.csv")
        else:
            (
                table.add_prefix("y")
                if layout % 4
                else table.T.add_prefix("run_").rename_axis(columns=None)
            ).to_csv("told.csv", index=bool(layout % 4))
        assert main(["tell", "s.toml", *files]) == 0
    assert layout >= 4 and "The search is over" in capsys.readouterr().err
    assert main(["run", "s.toml", "--out", "out", "--quiet"]) == 0
    fit, (mean, sd, _) = cj.load("out/room.nc"), rooms.exact(measured.observed)
    np.testing.assert_array_less(np.abs(fit.summary()["mean"] - mean), 0.5 * sd)
    assert fit.verification.runs == 5 and "search_unfinished" not in codes(fit)
    np.testing.assert_allclose(
        fit.ensemble.outputs["y"], outputs(fit.ensemble.parameters), rtol=1e-9
    )
