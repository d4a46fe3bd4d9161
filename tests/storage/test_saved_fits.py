import datetime
import json
import shutil
from dataclasses import replace
from pathlib import Path

import arviz as az
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._storage.manifest import digest
from tests import toy

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    return path


def test_a_loaded_fit_behaves_like_a_fresh_one(fit, saved, x64):
    loaded, z = cj.load(saved), fit.sample(1).iloc[0]
    assert loaded.summary().equals(fit.summary()) and loaded.attribution.equals(fit.attribution)
    assert loaded.predict().table.equals(fit.predict().table)
    assert (loaded.log10_evidence, loaded.warnings, repr(loaded)) == (
        fit.log10_evidence,
        fit.warnings,
        repr(fit),
    )
    np.testing.assert_allclose(loaded.emulator(z), fit.emulator(z), atol=1e-7)
    np.testing.assert_allclose(loaded.log_density(z), fit.log_density(z), atol=1e-5)
    np.testing.assert_allclose(*(f.discrepancy_log_density(-np.ones(8)) for f in (loaded, fit)))


def test_arviz_opens_it_and_claims_no_more_draws_than_there_are(fit, saved):
    for data in (fit.to_arviz(), az.from_netcdf(saved)):
        summary = az.summary(data, round_to=8)
        np.testing.assert_allclose(summary["mean"], fit.summary()["mean"], rtol=0.02)
        assert summary[["ess_bulk", "ess_tail"]].max(axis=None) < fit.ess
        assert data.posterior_predictive["indoor"].dims == ("chain", "draw", "time")
        np.testing.assert_array_equal(data.observed_data["time"], fit.measured.time)
        assert len(data.weighted_posterior["log_weight"]) == len(fit.weights)
    assert az.plot_forest(data) is not None
    plt.close("all")


def test_awkward_names_zones_and_a_direct_simulator_survive(tmp_path):
    def simulate(z):
        return z @ toy.SHAPES

    measured = cj.Measurements(
        pd.Series(toy.observed(), toy.TIME.tz_localize("Europe/Madrid")), name="T/°C"
    )
    fit = cj.calibrate(simulate, measured, priors={"r/c": (0, 2), "draw": (0, 1)}, ess=100)
    fit.save(tmp_path / "fit.nc")
    loaded = cj.load(tmp_path / "fit.nc")
    assert (
        loaded.summary().equals(fit.summary()) and str(loaded.measured.time.tz) == "Europe/Madrid"
    )
    with pytest.raises(cj.InputError, match="simulator=function"):
        loaded.emulator(toy.TRUTH)
    assert cj.load(tmp_path / "fit.nc", simulator=simulate).log_density(
        toy.TRUTH
    ) == fit.log_density(toy.TRUTH)


def test_damaged_and_newer_files_are_explained(saved, tmp_path):
    path, content = tmp_path / "bad.nc", saved.read_bytes()
    for damaged in (
        b"",
        b"hello",
        content[: len(content) // 2],
        content.replace(b'"robust"', b'"rabust"'),
    ):
        path.write_bytes(damaged)
        with pytest.raises(cj.InputError, match="damaged"):
            cj.load(path)
    path.write_bytes(content)
    with h5py.File(path, "a") as file:
        file["calibro_jax"].attrs["format"] = 99
    with pytest.raises(cj.InputError, match="format 99.*Upgrade"):
        cj.load(path)


def test_format_1_fits_open_whole():
    stored = json.loads((FORMAT_1 / "results.json").read_text())["models"]["full"]
    fit = cj.load(FORMAT_1 / "full.nc")
    assert fit.summary()["mean"].to_dict() == pytest.approx(
        {k: v["mean"] for k, v in stored["parameters"].items()}
    )
    assert fit.log10_evidence.estimate == pytest.approx(stored["log10_evidence"]["estimate"])
    assert fit.attribution["r2"].tolist() == pytest.approx(
        [row["r2"] for row in stored["attribution"]]
    )
    np.testing.assert_allclose(fit.emulator(toy.TRUTH), toy.TRUTH @ toy.SHAPES[:, :32], atol=1e-3)
    assert (
        np.isfinite(fit.log_density(toy.TRUTH))
        and len(az.summary(az.from_netcdf(FORMAT_1 / "full.nc"))) == 2
    )


def test_format_1_studies_run_and_give_every_key_of_format_1_results(tmp_path):
    def keys(value, place=""):
        items = (
            value.items()
            if isinstance(value, dict)
            else [("", v) for v in value]
            if isinstance(value, list)
            else []
        )
        return {place}.union(*(keys(item, f"{place}/{key}") for key, item in items))

    assert main(["run", str(FORMAT_1 / "study.toml"), "--out", str(tmp_path), "--quiet"]) == 0
    old, new = (
        json.loads((folder / "results.json").read_text()) for folder in (FORMAT_1, tmp_path)
    )
    assert keys(old) <= keys(new)
    for name, row in old["models"]["full"]["parameters"].items():
        assert new["models"]["full"]["parameters"][name]["mean"] == pytest.approx(
            row["mean"], abs=0.3 * row["sd"]
        )


SPRING = pd.date_range("2024-03-30", periods=32, freq="2h", tz="UTC", name=("logger", "time"))


@pytest.mark.parametrize(
    "zone",
    [
        tz.gettz("Europe/Madrid"),
        tz.tzutc(),
        tz.tzlocal(),
        tz.tzoffset("IST", 19800),
        datetime.timezone(datetime.timedelta(hours=1), "CET"),  # The zone of that name has summers.
        datetime.timezone(-datetime.timedelta(hours=3, minutes=30)),
    ],
    ids=["dateutil", "utc", "local", "offset", "misnamed offset", "western offset"],
)
def test_any_time_zone_saves_and_loads(zone, tmp_path):
    model, time = cj.load(FORMAT_1 / "full.nc")._model, SPRING.tz_convert(zone)
    series = replace(model.series[0], measured=cj.Measurements(toy.observed()[:32], time=time))
    cj.Fit(replace(model, series=(series,))).save(tmp_path / "fit.nc")
    loaded = cj.load(tmp_path / "fit.nc").measured.time
    assert list(map(str, loaded)) == list(map(str, time)) and loaded.name == time.name


@pytest.mark.parametrize(
    "printed, first",
    [
        ("tzfile('/usr/share/zoneinfo/Europe/Madrid')", "01:00:00+01:00"),
        ("tzfile('Asia/Tokyo')", "09:00:00+09:00"),
        ("tzoffset(None, -12600)", "20:30:00-03:30"),
        ("pytz.FixedOffset(60)", "01:00:00+01:00"),
        ("tzutc()", "00:00:00+00:00"),
        ("tzlocal()", "00:00:00+00:00"),
    ],
)
def test_zones_that_release_0_1_saved_and_could_not_load(printed, first, tmp_path):
    path = shutil.copy(FORMAT_1 / "full.nc", tmp_path)
    with h5py.File(path, "a") as file:
        group = file["calibro_jax"]
        text = (
            group.pop("manifest")[()]
            .tobytes()
            .replace(b'"zone": null', f'"zone": "{printed}"'.encode())
        )
        group["manifest"] = np.frombuffer(text, np.uint8)
        arrays = [group[f"a{i}"][()] for i in range(np.ravel(group.attrs["arrays"])[0])]
        group.attrs["sha256"] = digest(text, arrays)
    assert str(cj.load(path).measured.time[0]).endswith(first)
