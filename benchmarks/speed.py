"""Every contender on the same data and the same cores, in one run.

python -m benchmarks.speed [--repeats 5] [--only reference blackjax surmise kernel density scale import]

Warm times follow a first call in the same process. Cold times are a new process, with imports and
compilation and no cache. Ranges are over the repeats.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
from scipy import special

import calibro_jax as cj
from benchmarks import contenders
from benchmarks.common import float64, hardware, spread
from calibro_jax import reference, testbox
from calibro_jax._inference import discrepancy, targets
from calibro_jax._model import solvers
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.ais import Effort, sample
from calibro_jax._sampling.modes import find_modes

BOUNDS = np.array(list(testbox.PRIORS["M3"].values()))


def case(steps: int = 384, variant: str = "M3"):
    weather = testbox.weather(steps)
    return testbox.ensemble(variant, weather), testbox.measurements(weather)


def timed(function, repeats: int, warm_up: bool = True):
    """Times and results of ``function(seed)``."""
    if warm_up:
        function(repeats)
    times, results = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append(function(seed))
        times.append(time.perf_counter() - start)
    return np.array(times), results


def show(name: str, text: str) -> None:
    print(f"{name}: {text}", flush=True)


def time_and_spread(name: str, function, repeats: int, warm_up: bool = True) -> None:
    """No ratio is taken: a peer whose sd is a nat or more has not converged."""
    times, values = timed(function, repeats, warm_up)
    evidence = f"ln evidence {np.mean(values):.2f} with sd {np.std(values, ddof=1):.3f}"
    show(name, f"{spread(times)} s, {evidence}")


def cold(code: str, repeats: int):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def once(seed):
        command = [sys.executable, "-c", f"seed = {seed}\n{code}"]
        return subprocess.run(
            command, env=environment, check=True, capture_output=True, text=True
        ).stdout

    return timed(once, repeats, warm_up=False)


def against_reference(repeats: int) -> None:
    runs, measured = case()
    boundary = np.transpose(list(measured.boundary.values()))
    arguments = (
        runs.parameters.to_numpy(),
        runs.outputs,
        measured.observed,
        boundary,
        BOUNDS,
        measured.noise_sd,
    )

    def theirs(seed):
        with fitting():  # One BLAS thread is faster for it too.
            return reference.calibrate(
                *arguments, angles=(3,), seed=seed, chains=16, temperatures=100
            ).log_evidence

    time_and_spread("reference", theirs, repeats, warm_up=False)
    for method in ("robust", "paper"):
        time_and_spread(
            method,
            lambda s, m=method: (
                cj.calibrate(runs, measured, method=m, seed=s)._model.log_evidence.estimate
            ),
            repeats,
        )


def paper_targets():
    runs, measured = case()
    fit = cj.calibrate(runs, measured, method="paper", ess=100)
    series, observations = fit._model.series[0], list(fit.log_likelihood._observations)
    residuals = discrepancy.gather(observations[0], series.measured, series.offset)
    inside = targets.posterior_target(fit._model.priors.table, observations, True)
    return inside, discrepancy.make_target(residuals, solvers.exact(residuals)), residuals


def integrate(target, generator) -> float:
    modes = find_modes(target, generator, (), 8)
    return sample(target, generator, Effort(), modes).log_evidence.estimate


def against_blackjax(repeats: int) -> None:
    inside, outside, _ = paper_targets()
    for name, target, particles, moves in (
        ("calibration", inside, 512, 10),
        ("discrepancy", outside, 128, 3),
    ):
        with fitting():
            time_and_spread(
                f"{name} density, ours",
                lambda s, t=target: integrate(t, np.random.default_rng(s)),
                repeats,
            )
            time_and_spread(
                f"{name} density, BlackJAX",
                contenders.blackjax_evidence(target, particles, moves),
                repeats,
            )


def our_posterior(seed: int):
    runs, measured = case()
    return cj.calibrate(
        runs, cj.Measurements(measured.observed, noise_sd=measured.noise_sd), seed=seed
    )


def against_surmise(repeats: int) -> None:
    import pickle
    import tempfile
    import types

    runs, measured = case()
    new = testbox.ensemble("M3", testbox.weather(), seed=1)
    z = new.parameters.to_numpy()
    times, fits = timed(our_posterior, repeats)
    ours = np.array([fit.ess for fit in fits]) / times
    show("  ours", f"{spread(times)} s, ESS {spread([fit.ess for fit in fits])}")
    times, found = timed(
        lambda seed: contenders.surmise_posterior(runs, measured, BOUNDS, seed), repeats, False
    )
    theirs = np.array([ess for _, ess in found]) / times
    show("  surmise", f"{spread(times)} s, ESS {spread([ess for _, ess in found])}")
    show("effective draws per second, ours over surmise's, warm", spread(ours / theirs))
    with float64():
        errors = [
            np.sqrt(np.mean((np.asarray(f(z)) - new.outputs) ** 2))
            for f in (jax.vmap(fits[0].emulator), found[0][0])
        ]
    show("emulator RMSE on new runs", f"ours {errors[0]:.2g}, surmise's {errors[1]:.2g}")
    # surmise is not charged for starting its process, and we are charged for ours.
    with tempfile.NamedTemporaryFile() as file:
        pickle.dump(
            types.SimpleNamespace(z=runs.parameters, y=runs.outputs, m=measured.observed), file
        )
        file.flush()
        code = f"import pickle, calibro_jax as cj; d = pickle.load(open({file.name!r}, 'rb'))\n"
        code += f"runs = cj.Ensemble(d.z, d.y, {testbox.PRIORS['M3']})\n"
        code += f"print(cj.calibrate(runs, cj.Measurements(d.m, noise_sd={float(measured.noise_sd)}), seed=seed).ess)"
        times, printed = cold(code, min(repeats, 2))
    show("  ours, cold", f"{spread(times)} s")
    show(
        "effective draws per second, ours cold over surmise's",
        spread(np.array(printed, float) / times / np.median(theirs)),
    )


def same_algorithm(repeats: int) -> None:
    _, target, residuals = paper_targets()
    conditions = [residuals.points[:, residuals.owner == s] for s in range(residuals.conditions)]
    model = reference.DiscrepancyModel(residuals.frame, case()[1].observed, conditions)
    ladder, steps, chains = np.linspace(0, 1, 11) ** 4, np.full(10, 0.3), 64

    def likelihood(rows):
        return np.array(
            [
                model.log_likelihood(
                    *reference.method.hyperparameters(u, residuals.shape, residuals.rate)
                )
                for u in rows
            ]
        )

    with fitting():
        theirs, _ = timed(
            lambda s: reference.ais(likelihood, 8, np.random.default_rng(s), chains, ladder, steps),
            2,
            False,
        )
        ours, found = timed(
            lambda s: contenders.our_random_walk(target, chains, ladder, steps, s), 2
        )
    assert np.isfinite(special.logsumexp(found))
    show(
        "the same random-walk AIS on the discrepancy, reference's time over ours",
        spread(theirs / ours),
    )


def one_density(repeats: int) -> None:
    density, point = (
        jax.tree.map(np.asarray, paper_targets()[1].data),
        np.array([3.7, -2, 0, 0, 0, 0, 0, -2.0]),
    )
    with fitting():
        density, point = jax.device_put((density, point))
        matrix, bare = jax.device_put(np.eye(384) + 0.5), jax.jit(jax.numpy.linalg.cholesky)
        ratios = [
            np.median(timed(lambda _: density(point).block_until_ready(), 50)[0])
            / np.median(timed(lambda _: bare(matrix).block_until_ready(), 50)[0])
            for _ in range(repeats)
        ]
    show("one exact discrepancy density, in bare Choleskys", spread(ratios))


def many_parameters():
    """1,000 runs of 20 parameters: the box, with gains on the heater and the sun that vary by the hour."""
    weather = testbox.weather()
    gains = {f"{name} gain {k}": (0.9, 1.1) for name in ("RHP", "Gv") for k in range(7)}
    priors = testbox.PRIORS["M3"] | gains
    table = cj.design(priors, 1000)
    block = np.arange(384) * 7 // 384

    def simulate(z):
        from calibro_jax._simulators.thermal import respond

        forcing = {name: column.to_numpy() for name, column in weather.items()}
        forcing |= {"RHP": forcing["RHP"] * z[6:13][block], "Gv": forcing["Gv"] * z[13:][block]}
        return respond(dict(zip(testbox.PRIORS["M3"], z)), forcing, 900.0)["indoor"]

    with float64():
        outputs = np.asarray(jax.jit(jax.vmap(simulate))(table.to_numpy()))
    return cj.Ensemble(table, outputs, priors), testbox.measurements(weather)


def scaling(repeats: int) -> None:
    small = case()
    base = np.median(timed(lambda seed: cj.calibrate(*small, seed=seed), repeats)[0])
    show("whole job at paper size", f"{base:.3g} s")
    for name, make in (
        ("3,840 steps", lambda: case(3840)),
        ("8,760 steps", lambda: case(8760)),
        ("1,000 runs of 20 parameters", many_parameters),
    ):
        data = make()
        # A first call, which compiles, is an upper bound on the warm time.
        times, fits = timed(
            lambda seed, data=data: cj.calibrate(*data, seed=seed),
            max(1, repeats // 2),
            repeats > 3,
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        codes = sorted({w.code for w in fits[0].warnings})
        show(
            f"whole job, {name}",
            f"{spread(times / base)} times that, peak so far {peak:.1f} GB, warnings {codes}",
        )


def importing(repeats: int) -> None:
    ours, theirs = (cold(f"import {name}", repeats)[0] for name in ("calibro_jax", "jax"))
    show("import calibro_jax over import jax", spread(ours / theirs))


SECTIONS = {
    "scale": scaling,
    "reference": against_reference,
    "blackjax": against_blackjax,
    "surmise": against_surmise,
    "kernel": same_algorithm,
    "density": one_density,
    "import": importing,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    os.environ["CALIBRO_JAX_CACHE"] = ""  # so that a first call does compile
    print(hardware())
    for section in options.only:
        SECTIONS[section](options.repeats)
