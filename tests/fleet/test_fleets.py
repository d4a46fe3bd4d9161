"""Whole fleets. Each shape compiles for most of a minute, so the tests share a few."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import calibro_jax as cj
from benchmarks import fleet_homes
from calibro_jax._fleet import member_fits

pytestmark = pytest.mark.slow
RUNS, COUNT = fleet_homes.ensemble(128), 60


@pytest.fixture(scope="module")
def homes():
    case = fleet_homes.homes(COUNT, bills=(3, 12), wind=0.04)
    wrong = case.measured["h0"]._with(observed=10 * case.measured["h0"].observed)
    case.measured |= {"h0": wrong, "h1": None}
    return case


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fleet")


@pytest.fixture(scope="module")
def fleet(homes, folder):
    return cj.calibrate_fleet(RUNS, homes.measured, inputs=homes.inputs, folder=folder)


def test_it_finds_the_members_their_population_and_the_cause_and_names_the_bad_ones(fleet, homes):
    members, population = fleet.members, fleet.population
    assert members["status"].tolist() == ["set apart", "failed"] + ["fitted"] * (COUNT - 2)
    assert "no readings" in members.loc["h1", "reason"] and members.loc[
        "h0", "warnings"
    ].startswith("does_not_belong")
    assert members["warnings"].str.contains("poor_fit").tolist() == [True] + [False] * (COUNT - 1)
    assert fleet_homes.scores(fleet, homes.truth)["held"].mean() > 0.87
    sds = (population["median_high"] - population["median_low"]) / 4
    assert np.all(
        np.abs(population["median"] - fleet_homes.from_scores(fleet_homes.MEAN)) < 4 * sds
    )
    assert fleet.attribution.query("confirmed")["boundary"].tolist() == ["wind"]
    assert np.corrcoef(fleet.effects["value"], fleet.effects["error"])[0, 1] > 0.8
    with pytest.raises(cj.InputError, match="no readings"):
        fleet["h1"]


def test_an_error_that_all_share_widens_the_saving_and_a_gross_member_has_no_say():
    case = fleet_homes.homes(COUNT, lasting=0.08)
    case.measured["h0"] = case.measured["h0"]._with(observed=1000 * case.measured["h0"].observed)
    found = cj.calibrate_fleet(RUNS, case.measured, inputs=case.inputs)
    assert found.members.loc["h0", "status"] == "set apart"
    assert "common_errors" in {each.code for each in found.warnings}
    saved = cj.savings(found, None, {"smaller": {"loss": lambda loss: 0.9 * loss}}).iloc[0]
    # Thirteen months' errors of 8% leave 2.2% in any total, however many members there are.
    assert saved["sd"] / saved["mean"] > 0.022


def test_pooling_cuts_the_error_and_wins_the_comparison(fleet, homes):
    alone = cj.calibrate_fleet(RUNS, homes.measured, inputs=homes.inputs, pool=False)
    ours, theirs = (
        fleet_homes.scores(each, homes.truth.drop("h0"))["error"] for each in (fleet, alone)
    )
    assert (ours / theirs).mean() < 0.9
    assert cj.compare({"alone": alone, "pooled": fleet}).index[0] == "pooled"


def test_a_member_is_a_fit_however_short_its_record(fleet):
    readings = fleet.members.query("status == 'fitted'")["readings"]
    for member in (readings.idxmin(), readings.idxmax()):
        fit, columns = fleet[member], ["mean", "sd", "hdi_low", "hdi_high"]
        assert fit.summary()[columns].to_numpy() == pytest.approx(
            fleet.summary().loc[member, columns].to_numpy(), rel=0.02
        )
        assert fit.likelihood == "proportional" and fit.rmse == pytest.approx(
            fleet.members.loc[member, "rmse"], abs=5
        )


def test_a_loaded_fleet_predicts_at_new_inputs_and_sums_a_saving(fleet, homes, tmp_path):
    fleet.save(tmp_path / "fleet.nc")
    loaded = cj.load(tmp_path / "fleet.nc")
    assert loaded.summary().equals(fleet.summary()) and loaded.members.equals(fleet.members)
    table = loaded.predict(inputs=pd.DataFrame({"area": [200.0, 90.0]}, ["h5", "new"])).table
    with pytest.raises(cj.InputError, match="no input 'aera'.*area"):
        loaded.predict(inputs=pd.DataFrame({"aera": [200.0]}, ["h5"]))
    draws = fleet["h5"].draws.to_numpy()
    assert table.loc["h5", "mean"].to_numpy() == pytest.approx(
        fleet_homes.daily(draws, 200.0).mean(0), rel=0.03
    )
    typical = fleet_homes.daily(fleet_homes.from_scores(fleet_homes.MEAN), 90.0)
    assert np.all(
        (table.loc["new", "simulator_low"] < typical)
        & (typical < table.loc["new", "simulator_high"])
    )

    retrofit = {"smaller": {"loss": lambda loss: 0.9 * loss}}
    saved, each = (cj.savings(loaded, None, retrofit, by_member=flag) for flag in (False, True))
    z, area = homes.truth.to_numpy()[2:], homes.inputs["area"].to_numpy()[2:]
    true = (
        np.sum(fleet_homes.daily(z, area) - fleet_homes.daily(z * [1, 0.9, 1, 1], area))
        + each["mean"].iloc[0]
    )
    assert saved["mean"].item() == pytest.approx(true, abs=4 * saved["sd"].item())
    assert np.linalg.norm(each["sd"]) * 0.8 < saved["sd"].item() < each["sd"].sum()
    with pytest.raises(cj.InputError, match="leaves the runs' range"):
        cj.savings(loaded, None, {"sealed": {"loss": 0.0}})


def test_its_metered_saving_and_its_total_hold_the_truth(fleet, homes, tmp_path):
    generator, later, used = np.random.default_rng(1), {}, {}
    for name in list(fleet)[2:]:
        edges, before = homes.edges[int(name[1:])], homes.measured[name]
        daily = fleet_homes.daily(homes.truth.loc[name].to_numpy(), homes.inputs.loc[name, "area"])
        used[name] = np.add.reduceat(daily[: edges[-1]], edges[:-1])
        later[name] = before._with(
            observed=0.85 * used[name] * generator.normal(1, 0.06, len(before))
        )
    baseline, saved = (
        np.concatenate(list(used.values())).sum(),
        cj.metered_savings(fleet, None, later),
    )
    row, total = saved.iloc[0], fleet.predict(measured=later).total()
    assert row["mean"] == pytest.approx(0.15 * baseline, abs=4 * row["sd"]) and row[
        "members"
    ] == len(later)
    assert 0.002 < row["sd"] / baseline < 0.03 and total["mean"] == pytest.approx(
        baseline, abs=4 * total["sd"]
    )
    for part in (saved.by_member, saved.months, saved.cumulative[-1:]):
        assert part["mean"].sum() == pytest.approx(row["mean"], rel=1e-3)
    assert {"members_left_out", "overlapping_periods"} <= {each.code for each in saved.warnings}
    assert fleet.predict().total()["mean"] == pytest.approx(
        fleet.predict().table["mean"].sum(), rel=0.002
    )
    cj.write_report(fleet, tmp_path / "report.html", metered=saved)
    assert "against a baseline of" in (tmp_path / "report.html").read_text()


def test_after_a_kill_only_what_is_lacking_is_done_again(fleet, homes, folder, monkeypatch):
    kept, done, run = sorted((folder / "members").iterdir()), [], member_fits.Shard.run
    kept[0].unlink()
    kept[1].write_bytes(kept[1].read_bytes()[:99])
    monkeypatch.setattr(member_fits.Shard, "run", lambda shard: done.append(1) or run(shard))
    again = cj.calibrate_fleet(RUNS, homes.measured, inputs=homes.inputs, folder=folder)
    assert len(done) == 2 < len(kept) and again.summary().equals(fleet.summary())


def test_a_cluster_that_loses_a_worker_gives_the_answer_of_one_machine(fleet, homes, tmp_path):
    import distributed

    mark = tmp_path / "died"

    class DiesOnce(distributed.WorkerPlugin):
        def setup(self, worker):
            self.worker = worker

        def transition(self, key, start, finish, **_):
            import os

            if finish == "executing" and str(key).startswith("calibro-") and not mark.exists():
                mark.touch()
                os._exit(1)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(DiesOnce())
        spread = cj.calibrate_fleet(RUNS, homes.measured, inputs=homes.inputs, client=client)
        assert mark.exists()
    assert (
        spread.summary().equals(fleet.summary()) and spread.log10_evidence == fleet.log10_evidence
    )


def test_a_linear_fleet_has_the_exact_population_and_evidence():
    generator, shape = np.random.default_rng(0), np.linspace(0.5, 1.5, 4)
    from numpyro import distributions as dist

    records = (
        0.5 + 0.4 * generator.standard_normal((12, 1))
    ) * shape + 0.5 * generator.standard_normal((12, 4))
    measured = {
        k: cj.Measurements(each, noise_sd=0.5, likelihood="normal")
        for k, each in enumerate(records)
    }
    fleet = cj.calibrate_fleet(
        lambda z: z[0] * shape, measured, priors={"gain": dist.Normal(0.0, 1.0)}
    )
    means, sds = np.linspace(-1, 2, 150), (np.arange(150) + 0.5) / 100
    logs = np.array(
        [
            stats.multivariate_normal.logpdf(
                records[:, None] - means[:, None] * shape,
                cov=0.25 * np.eye(4) + sd**2 * np.outer(shape, shape),
            ).sum(0)
            for sd in sds
        ]
    )
    logs += stats.norm.logpdf(means) + stats.halfnorm.logpdf(sds)[:, None]
    assert np.log(10) * fleet.log10_evidence.estimate == pytest.approx(
        special.logsumexp(logs) + np.log(3 / 149 / 100), abs=0.2
    )
    for name, grid, axis in (("median", means, 0), ("sd", sds, 1)):
        shares = special.softmax(logs).sum(axis)
        low, middle, high = np.interp([0.025, 0.5, 0.975], shares.cumsum() - shares / 2, grid)
        found = fleet.population.loc["gain", [f"{name}_low", name, f"{name}_high"]].to_numpy()
        assert found == pytest.approx([low, middle, high], abs=0.1 * (high - low))


def test_experiments_that_share_every_parameter_have_the_posterior_of_one_record():
    priors, generator = {"a": (0.5, 3.0), "b": (0.2, 2.0)}, np.random.default_rng(0)
    computed, field = (
        cj.design(priors | {"x": (0, 2)}, 64),
        pd.DataFrame({"x": np.linspace(0.1, 1.9, 10)}),
    )
    computed["y"] = computed["a"] * np.exp(-computed["b"] * computed["x"])
    field["y"] = 2 * np.exp(-field["x"]) + generator.normal(0, 0.1, 10)
    runs = cj.Ensemble(computed[["x", "a", "b"]], computed["y"], priors, inputs="x")
    measured = {
        k: cj.Measurements([y], noise_sd=0.1, likelihood="normal") for k, y in field["y"].items()
    }
    fleet = cj.calibrate_fleet(runs, measured, inputs=field[["x"]], shared=["a", "b"])
    z = np.stack(
        np.meshgrid(*((np.arange(400) + 0.5) / 400 * (b - a) + a for a, b in priors.values())), -1
    ).reshape(-1, 2)
    logs = stats.norm.logpdf(
        field["y"].to_numpy(), z[:, :1] * np.exp(-z[:, 1:] * field["x"].to_numpy()), 0.1
    ).sum(1)
    mean = special.softmax(logs) @ z
    sd, found = np.sqrt(special.softmax(logs) @ (z - mean) ** 2), fleet.summary().loc[3]
    assert np.all(np.abs(found["mean"] - mean) < 0.25 * sd) and found[
        "sd"
    ].to_numpy() == pytest.approx(sd, rel=0.2)
    assert np.log(10) * fleet.log10_evidence.estimate == pytest.approx(
        special.logsumexp(logs) - np.log(len(z)), abs=0.3
    )
    assert not fleet.population["sd"].any()


def test_a_black_box_is_run_where_the_members_lie():
    generator, steps = np.random.default_rng(0), np.arange(12)
    z = np.column_stack([generator.normal(50, 3, 12), generator.normal(6, 0.5, 12)])
    room = pd.DataFrame({"room": generator.uniform(15, 25, 12)})
    records = (
        room.to_numpy() + z[:, :1] * np.exp(-steps / z[:, 1:]) + generator.normal(0, 0.1, (12, 12))
    )
    measured = {
        k: cj.Measurements(each, noise_sd=0.1, likelihood="normal")
        for k, each in enumerate(records)
    }

    def cup(p):
        return p["room"] + p["excess"] * np.exp(-np.arange(12) / p["tau"])

    fleet = cj.calibrate_fleet(
        cup,
        measured,
        inputs=room,
        priors={"excess": (10, 200), "tau": (0.5, 50)},
        max_runs=50,
        workers=1,
    )
    later = fleet.ensemble.parameters[20:]
    assert 20 < len(fleet.ensemble) <= 50 and later["tau"].between(3, 12).mean() > 0.45
    for member, record in enumerate(records - room.to_numpy()):
        best, covariance = optimize.curve_fit(
            lambda t, excess, tau: excess * np.exp(-t / tau),
            steps,
            record,
            z[member],
            0.1 + 0 * record,
            True,
        )
        found, sd = fleet.summary().loc[member], np.sqrt(np.diag(covariance))
        assert np.all(np.abs(found["mean"] - best) < found["sd"]) and np.all(found["sd"] < 3 * sd)
    saved = cj.savings(fleet, cup, {"cold": {"excess": 0.0}}, workers=1).iloc[0]
    assert saved["mean"] == pytest.approx(
        np.sum(z[:, :1] * np.exp(-steps / z[:, 1:])), abs=4 * saved["sd"]
    )
