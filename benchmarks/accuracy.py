"""Statistical checks that take too long for the tests.

python -m benchmarks.accuracy [--only ais annealed solver free_float flux float32 workers]
"""

import argparse
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd

import calibro_jax as cj
from benchmarks.common import hardware, markdown
from benchmarks.known_targets import known_targets
from benchmarks.sizes import many_parameters
from calibro_jax import testbox
from calibro_jax._inference import discrepancy, evidence
from calibro_jax._model.discrepancy import from_unbounded
from calibro_jax._model.r_squared import excess_shares
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.ais import Effort, sample
from calibro_jax._sampling.strata import sample_from
from calibro_jax._sampling.survey import survey_modes
from calibro_jax._sampling.unbounded import from_density

QUICK = {"discrepancy": "skip", "ess": 100}


def ais() -> None:
    """Each known target over 20 seeds, with `cj.ais`'s settings but compiled once."""
    rows = []
    for name, (density, prior, truth) in known_targets().items():
        with fitting():
            target = from_density(density, prior).target()
            runs, warned = [], 0
            for generator in map(np.random.default_rng, range(20)):
                modes, mode_notices = survey_modes(target, generator, None)
                runs.append(sample(target, generator, Effort(), modes))
                warned += bool(mode_notices)
        estimate, se = np.transpose(
            [(run.log_evidence.estimate, run.log_evidence.se) for run in runs]
        )
        row = {"target": name, "within 3 se": f"{np.sum(abs(estimate - truth) < 3 * se)} of 20"}
        rows.append(
            row
            | {
                "se": f"{se.mean():.3f}",
                "sd over seeds": f"{estimate.std(ddof=1):.3f}",
                "warned": warned,
            }
        )
    print(markdown(rows))


def annealed() -> None:
    """The evidence of 20 loosely informed parameters: weighed directly, and annealed from that start."""

    def both(target, generator, *rest):
        always = replace(
            target.cost, annealing_efficiency=1.0, annealing_chains=256, annealing_must_pay=False
        )
        for each in (target, replace(target, cost=always)):
            start, run = time.perf_counter(), sample_from(each, generator, *rest)
            print(
                f"{len(run.temperatures) - 1} temperatures: ln evidence {run.log_evidence.estimate:.2f}"
                f" ± {run.log_evidence.se:.2f}, efficiency {run.ess / len(run.positions):.0%},"
                f" {time.perf_counter() - start:.0f} s"
            )
        if len(run.temperatures) == 2:
            raise SystemExit("The second run was not annealed, so the two cannot be compared.")
        return run

    with mock.patch.object(evidence, "sample_from", both):
        cj.calibrate(*many_parameters(), discrepancy="skip")


def solver() -> None:
    """The scalable solver against the exact one, at 1,500 steps.

    The exact posterior is the scalable one's draws reweighted by the exact density, which takes
    the Monte Carlo error of two separate runs out of the comparison.
    """
    from scipy import special

    from calibro_jax._sampling.weights import effective_size, resample

    weather = testbox.weather(1500)
    for variant in ("M3", "M2"):
        fit = cj.calibrate(
            testbox.ensemble(variant, weather),
            testbox.measurements(weather),
            discrepancy="scalable",
        )
        series, generator = fit._model.series[0], np.random.default_rng(0)
        found = series.discrepancy
        with fitting():
            residuals = fit._model.outside_basis(series)
            draws = found.run.positions[resample(found.run.log_weights, 128, generator)]
            exact, ours = (
                discrepancy.make_target(
                    residuals, discrepancy.build(residuals, rank, found.guide)
                ).evaluate(draws)[1]
                for rank in (0, found.rank)
            )
            names, r2 = list(series.measured.boundary), []
            for log_weights in (exact - ours, np.zeros(len(draws))):
                run = replace(found.run, positions=draws, log_weights=log_weights)
                shares = excess_shares(residuals, from_unbounded(run.resampled(256, generator), np))
                r2.append(pd.Series(shares.mean(1), names).sort_values(ascending=False))
        print(
            f"{variant}: rank {found.rank}, ln evidence off by {special.logsumexp(exact - ours) - np.log(128):.3f}, "
            f"reweighted ESS {effective_size(exact - ours):.0f} of 128, R̃² off by {abs(r2[0] - r2[1]).max():.4f}, "
            f"exact {r2[0].round(3).to_dict()}, same ranking {r2[0].index.equals(r2[1].index)}"
        )


def random_truth(seed: int) -> dict:
    generator = np.random.default_rng([seed, 1])
    return {name: generator.uniform(*bounds) for name, bounds in testbox.PRIORS["M3"].items()}


def free_float() -> None:
    """Calibrate on four days of heat pulses, and predict eight unheated days."""
    coverage = []
    for seed in range(20):
        truth, heated = random_truth(seed), testbox.weather(seed=seed)
        measured = testbox.measurements(heated, truth, seed=seed)
        fit = cj.calibrate(testbox.ensemble("M3", heated), measured, **QUICK)
        free = testbox.weather(768, seed=100 + seed, heated=False)
        later = testbox.measurements(free, truth, seed=100 + seed)
        coverage.append(fit.predict(testbox.ensemble("M3", free), later).scores["coverage"])
    print(
        f"free float: the 95% band holds {np.mean(coverage):.1%} ({min(coverage):.1%} to {max(coverage):.1%})"
    )


def flux(seeds: int = 12) -> None:
    """Temperature alone against temperature and heat flux."""
    covered, widths = [], []
    for seed in range(seeds):
        truth, weather = random_truth(seed), testbox.weather(seed=seed)
        runs = testbox.ensemble("M3", weather, output="both")
        series = {
            key: testbox.measurements(weather, truth, seed=seed, output=key)
            for key in ("indoor", "flux")
        }
        found = [cj.calibrate(runs, each, **QUICK).summary() for each in (series["indoor"], series)]
        covered.append(
            [pd.Series(truth).between(s["hdi_low"], s["hdi_high"]).mean() for s in found]
        )
        widths.append((found[1]["sd"] / found[0]["sd"]).mean())
    alone, both = np.mean(covered, axis=0)
    print(
        f"flux: sds shrink to {np.mean(widths):.0%}; coverage {alone:.0%} alone and {both:.0%} with it"
    )


def float32() -> None:
    """The float32 gradient of the log density against the float64 one, per posterior sd."""
    gradients, errors = jax.jit(lambda density, z: jax.vmap(jax.grad(density))(z)), []
    for seed in range(5):
        weather = testbox.weather(seed=seed)
        runs, measured = (
            testbox.ensemble("M3", weather, seed=seed),
            testbox.measurements(weather, seed=seed),
        )
        fit = cj.calibrate(runs, measured, seed=seed, **QUICK)
        draws = fit.sample(20).to_numpy()
        single = np.asarray(gradients(fit.log_density, draws))
        with fitting():
            double = np.asarray(gradients(fit.log_density, draws))
        errors.append(abs((single - double) * fit.summary()["sd"].to_numpy()).max())
    print("float32: the largest error of the gradient, by seed:", *(f"{e:.1e}" for e in errors))


def workers() -> None:
    """Runs that compute for a second, on one worker and on two."""
    code = "import time\nwhile time.process_time() < 1: pass\nopen('y.csv', 'w').write('{{k}}\\n1.5\\n')"
    command, times = cj.Command([sys.executable, "-S", "-c", code], "y.csv"), []
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            cj.simulate(command, {"k": (1, 2)}, 8, folder=folder, workers=count)
            times.append(time.perf_counter() - start)
    print(f"workers: two are {times[0] / times[1]:.2f} times as fast as one")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (ais, annealed, solver, free_float, flux, float32, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    chosen = parser.parse_args().only
    print(hardware())
    for section in chosen:
        sections[section]()
        sys.stdout.flush()
