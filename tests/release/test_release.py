"""Programs written against a release keep working, and what it stored opens whole."""

import json
import shutil

import h5py
import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._studies.inputs import read_inputs
from calibro_jax._studies.running import run_study
from calibro_jax._studies.study_file import read_study
from tests import toy
from tests.release import surface

RELEASES = ("release-0.1", "release-0.2", "release-0.3")
SAVED_FITS = [
    ("release-0.1", "format-1/full"),
    ("release-0.1", "format-1/paper"),
    ("release-0.2", "format-3/faulty"),
    ("release-0.2", "format-3/bills"),
    ("release-0.3", "format-4/counts"),
    ("release-0.3", "format-4/metered"),
    ("release-0.3", "format-4/fleet"),
    ("release-0.3", "format-4/changed"),
]


def recorded(release, name):
    return json.loads((surface.FIXTURES / release / f"{name.split('/')[-1]}.json").read_text())


def accepts_the_same_calls(old, new):
    """Old parameters keep their place and default, and any new one is optional."""
    if old and all(name.startswith("_") for name, *_ in old):
        return True  # A result that only the library can construct.
    positional = [p for p in old if p[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
    added = [p for p in new if p not in old]
    return (
        new[: len(positional)] == positional
        and all(p in new for p in old)
        and all(default is not None or kind == "VAR_KEYWORD" for _, kind, default in added)
    )


def test_the_check_of_signatures_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    seed = ["seed", "KEYWORD_ONLY", "0"]
    assert accepts_the_same_calls([a, seed], [a, b, seed])
    rest = ["options", "VAR_KEYWORD", None]
    assert accepts_the_same_calls([a, seed, rest], [a, b, seed, rest])
    assert not accepts_the_same_calls([a, seed, rest], [a, seed])
    for new in ([a], [b, a, seed], [a, ["seed", "KEYWORD_ONLY", "1"]], [a, [*b[:2], None], seed]):
        assert not accepts_the_same_calls([a, seed], new)


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_take_the_same_calls(release):
    now = surface.names()
    broken = [
        name
        for name, old in recorded(release, "names").items()
        if name not in now or old is not None and not accepts_the_same_calls(old, now[name])
    ]
    assert not broken


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_mean_the_same(release):
    now, old = surface.flags(), recorded(release, "flags")
    for flag, meaning in old.items():
        assert set(meaning.pop("choices") or ()) <= set(now[flag].pop("choices") or ()), flag
        assert now[flag] == meaning, flag
    commands = {flag.split()[0] for flag in old}
    added = [flag for flag in now.keys() - old.keys() if flag.split()[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]


@pytest.mark.parametrize(("release", "name"), SAVED_FITS)
def test_saved_fits_give_the_values_that_the_release_read(release, name):
    now = surface.values(cj.load(surface.FIXTURES / f"{name}.nc"))
    for key, old in recorded(release, name).items():
        # These are computed again from the stored kernels, on another processor's rounding.
        computed = key.startswith(("emulator", "log density", "discrepancy"))
        close = {"rel": 1e-9, "abs": 1e-4 * computed, "nan_ok": True}
        assert now[key] == [pytest.approx(v, **close) if type(v) is float else v for v in old], key


@pytest.mark.parametrize("name", [name for _, name in SAVED_FITS])
def test_a_released_fit_is_saved_again_under_the_same_names(name, tmp_path):
    def manifest(path):
        with h5py.File(path) as file:
            return json.loads(file["calibro_jax/manifest"][()].tobytes())

    def holds(new, old):
        if isinstance(old, dict):
            return all(key in new and holds(new[key], item) for key, item in old.items())
        if isinstance(old, list):
            return len(new) == len(old) and all(map(holds, new, old))
        return json.dumps(new) == json.dumps(old)

    original = surface.FIXTURES / f"{name}.nc"
    cj.load(original).save(tmp_path / "again.nc")
    assert holds(manifest(tmp_path / "again.nc"), manifest(original))


def test_a_study_that_the_release_simulated_needs_no_new_runs():
    runs = read_inputs(read_study(surface.FIXTURES / "format-1/simulated/study.toml")).ensembles[
        "m"
    ]
    assert runs.outputs["y"][:, 1] == pytest.approx(2 * runs.parameters["k"].to_numpy())


def test_a_study_that_the_release_searched_keeps_its_runs_and_the_keys_of_its_results(tmp_path):
    def keys(value, path=""):
        found = value.items() if isinstance(value, dict) else ()
        return {path}.union(*(keys(item, f"{path}/{key}") for key, item in found))

    folder = shutil.copytree(surface.FIXTURES / "release-0.2/searched", tmp_path / "study")
    study = read_study(folder / "study.toml")
    assert list(read_inputs(study).searched) == ["m"]
    run_study(study, tmp_path / "out", progress=False)
    old, new = (json.loads((p / "results.json").read_text()) for p in (folder, tmp_path / "out"))
    assert keys(old) <= keys(new)
    before, after = (each["models"]["m"]["parameters"]["k"] for each in (old, new))
    assert after["mean"] == pytest.approx(before["mean"], abs=0.2 * before["sd"])


def test_a_format_2_fit_opens_with_its_runs_its_transform_and_its_local_emulator():
    fit = cj.load(surface.FIXTURES / "format-2" / "looped.nc")
    best, runs = fit.verification.parameters, fit.ensemble
    own = best["gain"] * np.exp(np.sin(best["rate"] * np.arange(16)))
    assert fit.verification.rmse == pytest.approx(
        np.sqrt(np.mean((own - fit.measured.observed) ** 2))
    )
    assert len(runs) + len(runs.failed) == fit.search.runs and fit.measured.transform == "log"
    assert fit._model.series[0].overview is not None
    np.testing.assert_allclose(fit.emulator(best), own, rtol=1e-3)


def test_format_4_keeps_a_change_and_what_a_forecast_needs_of_the_correction():
    fit = cj.load(surface.FIXTURES / "format-4" / "changed.nc")
    (change,), (term,) = fit._model.series[0].error.changes, fit._model.correction.terms
    assert change.parameter == "b" and fit.changes()["start_high"].item() == toy.TIME[30]
    assert change.amount == pytest.approx(0.5, abs=0.1) and term.amplitudes.min() > 0 < term.memory


def test_format_3_opens_whole():
    fit = cj.load(surface.FIXTURES / "format-3" / "faulty.nc")
    stored = json.loads((surface.FIXTURES / "format-3" / "faulty.json").read_text())
    assert fit.suspect["step"].tolist() == stored["suspect"]
    assert fit.summary()["mean"].to_dict() == pytest.approx(stored["mean"])
    assert fit.corrected.summary()["mean"].to_dict() == pytest.approx(stored["corrected"])
    again = fit.corrected.predict(toy.runs(count=16, shapes=toy.SHAPES[:, :48]), fit.measured)
    assert np.corrcoef(again.table["term"], fit.corrected.term["mean"])[0, 1] > 0.9
    (term,) = fit._model.correction.terms
    stored_term = term.shapes.patterns(term.shapes.fitted) @ term.amounts.mean(0)
    np.testing.assert_allclose(stored_term, fit.corrected.term["mean"], atol=1e-4)
    z = np.array(list(stored["mean"].values()))
    assert float(fit.log_density(z)) == pytest.approx(stored["log_density"], abs=0.01)


def test_format_3_keeps_options_joint_priors_and_constraints():
    fit = cj.load(surface.FIXTURES / "format-3" / "priors.nc")
    stored = json.loads((surface.FIXTURES / "format-3" / "priors.json").read_text())
    assert fit.probabilities("kind").to_dict() == pytest.approx(stored["kind"])
    assert fit.summary()["prior"].tolist() == stored["priors"]
    assert fit.draws.drop(columns="kind").mean().to_dict() == pytest.approx(stored["mean"])
    assert fit.draws.eval("a < b and abs(f + g - 1) < 1e-9").all()
    assert float(fit.log_density(stored["point"])) == pytest.approx(stored["log_density"], abs=0.01)


def test_a_released_fit_to_bills_gives_what_later_releases_added():
    fit = cj.load(surface.FIXTURES / "format-3" / "bills.nc")
    assert fit.likelihood and fit.noise is not None
    assert len(cj.compare({"a": fit, "b": fit})) == 2


def test_format_4_keeps_a_likelihood_combined_inputs_and_an_emulator_of_its_own():
    fit = cj.load(surface.FIXTURES / "format-4" / "counts.nc")
    assert fit.likelihood == "poisson" and fit._model.series[0].training.combination is not None
    best = fit.verification.parameters
    own = 40 * np.exp(-best["a"] * best["b"] * np.arange(12))
    np.testing.assert_allclose(fit.emulator(best), own, rtol=0.01)
    emulator = cj.load(surface.FIXTURES / "format-4" / "emulator.nc")
    np.testing.assert_allclose(emulator({"k": 2.0}), 2 * np.arange(8), atol=1e-3)


def test_a_campaign_that_the_release_began_goes_on(tmp_path):
    folder = shutil.copytree(surface.FIXTURES / "release-0.3/campaign", tmp_path / "campaign")
    steps = np.arange(8.0)
    measured = cj.Measurements(2 * steps + 0.1 * (-1) ** steps, noise_sd=0.1)
    campaign = cj.Campaign(
        {"k": (1, 3)}, measured, max_runs=25, folder=folder, ess=50, discrepancy="skip"
    )
    assert campaign.runs["status"].value_counts().to_dict() == {"done": 5, "open": 4, "failed": 1}
    while len(asked := campaign.ask()):
        campaign.tell(asked, asked.to_numpy() * steps)
    expected = steps @ measured.observed / (steps @ steps)
    assert campaign.fit().summary().loc["k", "mean"] == pytest.approx(expected, abs=0.003)
