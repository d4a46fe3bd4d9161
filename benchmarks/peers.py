"""The time that other tools take to reach our accuracy at paper size, each over a range of settings.

python -m benchmarks.peers [--only surmise nuts blackjax reference]

A peer runs as one process per core, with seeds of its own, and is not charged for starting or for
compiling. Each finished setting is kept, so an interrupted search goes on.
"""

import argparse
import functools
import json
import os
import pickle
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import calibro_jax as cj
from benchmarks import contenders
from benchmarks.common import hardware, in_processes, markdown, spread
from benchmarks.sizes import box
from calibro_jax import reference, testbox
from calibro_jax._atomic import write_atomically
from calibro_jax._inference.choice import evidence_term
from calibro_jax._inference.steady_variance import with_steady_variance
from calibro_jax._inference.targets import target_of
from calibro_jax._runtime.threads import cores, fitting
from calibro_jax._sampling.ais import Effort
from calibro_jax._sampling.strata import sample_from
from calibro_jax._simulators.digests import digest_of
from calibro_jax._version import source_digest, versions

BOUNDS = np.array(list(testbox.PRIORS["M3"].values()))
STANDARD_ERROR = 0.1


def _ptlmc(chains: int, draws: int, temperatures: int) -> dict:
    sizes = {"nChains": chains, "samplesPerChain": draws, "nTemperatures": temperatures}
    return contenders.PTLMC | sizes


def _metropolis(step: float) -> dict:
    """Its steps are this share of each parameter's true posterior sd, which a user would have to find."""
    sizes = {"nSamples": 30_000, "nBurnSamples": 3000, "stepParam": step}
    return {"sampler": "metropolis_hastings", "stepType": "normal"} | sizes


_EMULATORS = [{"epsilonPC": each} for each in (1e-3, 0.03, 1.0)] + [{"method": "PCGP"}]
SETTINGS = {
    "surmise": [
        *({"emulator": each, "sampler": _ptlmc(16, 400, 4)} for each in _EMULATORS),
        *(
            {"emulator": each, "sampler": sampler}
            for each in _EMULATORS[1:]
            for sampler in (_ptlmc(16, 1000, 1), _ptlmc(64, 400, 2))
        ),
        {"emulator": _EMULATORS[1], "sampler": _metropolis(0.1)},
    ],
    "nuts": [
        {"warmup": warmup, "draws": 2000, "acceptance": acceptance}
        for warmup, acceptance in ((200, 0.8), (500, 0.65), (500, 0.8), (500, 0.9))
    ],
    "blackjax": [
        dict(zip(["particles", "moves", "leapfrogs", "target_ess"], each))
        for each in (
            (512, 1, 5, 0.8),
            (512, 3, 5, 0.5),
            (512, 2, 10, 0.5),
            (512, 1, 10, 0.8),
            (512, 3, 20, 0.5),
            (2048, 2, 10, 0.5),
            (256, 3, 20, 0.95),
            (256, 1, 20, 0.995),
        )
    ],
    "reference": [{"chains": 24, "temperatures": 500}, {"chains": 8, "temperatures": 1500}],
}
RUNS = {"surmise": 2, "nuts": 2, "blackjax": 8, "reference": 6}


def _without_conditions():
    """surmise has no discrepancy analysis, so neither side is given boundary conditions."""
    runs, measured = box()
    return runs, cj.Measurements(measured.observed, noise_sd=measured.noise_sd)


@functools.cache
def _targets():
    """The priors, and the very densities that the default preset samples."""
    model = cj.calibrate(*_without_conditions(), ess=100)._model
    fitted = model.series[0]
    steady, table = (
        with_steady_variance(model.surrogate(fitted), fitted.training),
        model.priors.table,
    )
    terms = replace(model.term(fitted), surrogate=steady), evidence_term(fitted.measured, steady)
    return table, *(target_of(table, [term]) for term in terms)


@functools.cache
def _compiled(name: str, settings: tuple):
    _, posterior, evidence = _targets()
    with fitting():
        if name == "nuts":
            run = contenders.nuts(posterior, **dict(settings))
        else:
            run = contenders.blackjax_evidence(evidence, **dict(settings))
        run(10**6)
    return run


def _moments(draws: np.ndarray) -> dict:
    """PTLMC swaps states between chains, which hides their memory. Their mean at each step keeps it."""
    flat, together = draws.reshape(-1, draws.shape[-1]), draws.mean(0)
    ess = float(np.min(effective_sample_size(together[None]) * flat.var(0) / together.var(0)))
    return {"mean": flat.mean(0).tolist(), "sd": flat.std(0).tolist(), "ess": ess}


def _run(job: tuple) -> dict:
    name, settings, seed, true_sd = job
    warnings.simplefilter("ignore")
    (runs, measured), (low, high) = box(), BOUNDS.T
    design = runs.parameters.to_numpy()
    compiled = name in ("nuts", "blackjax") and _compiled(name, tuple(settings.items()))
    start = time.perf_counter()
    with fitting():
        if name == "surmise":
            sampler = dict(settings["sampler"])
            if "stepParam" in sampler:
                sampler["stepParam"] *= true_sd / (high - low)
            data = (design - low) / (high - low), runs.outputs, measured.observed, measured.noise_sd
            found = contenders.surmise_draws(*data, seed, settings["emulator"], sampler)
            found = low + (high - low) * found
        elif name == "nuts":
            found = _targets()[0].to_parameters(compiled(seed), np)[None]
        elif name == "blackjax":
            found = compiled(seed)
        else:
            boundary = np.transpose(list(measured.boundary.values()))
            data = design, runs.outputs, measured.observed, boundary, BOUNDS, measured.noise_sd
            found = reference.calibrate(*data, angles=(3,), seed=seed, **settings).log_evidence
    seconds = time.perf_counter() - start
    return {"seconds": seconds} | (_moments(found) if np.ndim(found) else {"value": float(found)})


def search(name: str, out: Path, true_sd: np.ndarray | None = None):
    """Each setting, with its runs."""
    code = Path(contenders.__file__).read_bytes(), name in ("nuts", "blackjax") and source_digest()
    for settings in SETTINGS[name]:
        path = out / f"{name}-{digest_of(code, versions(), hardware(), repr(settings))[:12]}.json"
        if not path.exists():
            jobs = [(name, settings, seed, true_sd) for seed in range(RUNS[name])]
            write_atomically(path, json.dumps(in_processes(_run, jobs)))
        yield settings, pd.DataFrame(json.loads(path.read_text()))


def _timed(function, repeats: int) -> tuple[np.ndarray, list]:
    function(repeats)
    times, results = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append(function(seed))
        times.append(time.perf_counter() - start)
    return np.array(times), results


def _cold_rate() -> float:
    """Of a whole new process with no cache, from its start to its end."""
    runs, measured = _without_conditions()
    code = "import pickle, sys, calibro_jax as cj; z, y, priors, m, sd = pickle.load(sys.stdin.buffer); "
    code += "print(cj.calibrate(cj.Ensemble(z, y, priors), cj.Measurements(m, noise_sd=sd)).ess)"
    data = runs.parameters, runs.outputs, testbox.PRIORS["M3"], measured.observed, measured.noise_sd
    start = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        input=pickle.dumps(data),
        env=os.environ | {"CALIBRO_JAX_CACHE": ""},
    )
    return float(printed) / (time.perf_counter() - start)


def race_to_posterior(names: list[str], out: Path) -> None:
    """Effective draws per second. A contender counts if it is near the simulator's own posterior."""
    runs, measured = _without_conditions()
    simulator = testbox.simulator("M3", testbox.weather())
    true = cj.calibrate(simulator, measured, priors=testbox.PRIORS["M3"]).summary()
    times, fits = _timed(lambda seed: cj.calibrate(runs, measured, seed=seed), 5)
    emulating = np.median(_timed(lambda _: cj.fit_emulator(runs, noise_sd=measured.noise_sd), 3)[0])
    warm, cold = np.median([fit.ess for fit in fits] / times), _cold_rate()

    def line(name: str, settings: object, mean, sd, seconds: float, rate: float) -> dict:
        shift, ratio = np.max(np.abs(mean - true["mean"]) / true["sd"]), sd / true["sd"]
        return {
            "": name,
            "settings": settings,
            "seconds": f"{seconds:.3g}",
            "shift, sd": f"{shift:.2f}",
            "sd ratio": f"{ratio.min():.2f} to {ratio.max():.2f}",
            "accurate": "yes" if shift < 0.3 and ratio.between(0.8, 1.25).all() else "no",
            "draws per second": f"{rate:.3g}",
            "ours over it, warm (cold)": f"{warm / rate:.3g} ({cold / rate:.3g})",
        }

    ours = fits[0].summary()
    rows = [line("ours", "default", ours["mean"], ours["sd"], np.median(times), warm)]
    for name in names:
        for settings, found in search(name, out, true["sd"].to_numpy()):
            seconds = found["seconds"].sum() / cores() + emulating * (name == "nuts")
            mean, sd = (np.mean(found[key].tolist(), axis=0) for key in ("mean", "sd"))
            rows.append(line(name, settings, mean, sd, seconds, found["ess"].sum() / seconds))
    new = testbox.ensemble("M3", testbox.weather(), seed=1)
    with fitting():
        error = np.asarray(jax.vmap(fits[0].emulator)(new.parameters.to_numpy())) - new.outputs
    print(
        f"\n{markdown(rows)}\n\nOur emulator's RMSE on new runs: {np.sqrt(np.mean(error**2)):.4g}"
    )


def race_to_evidence(name: str, out: Path) -> None:
    """The time to a standard error of 0.1: that of as many runs as it takes, and of one at least.

    BlackJAX and we integrate the default preset's density from no guess. The reference and we run
    the whole of the paper's method, each with its own emulator, so only its spread is held against it.
    """
    data = box()

    def ours(seed: int) -> float:
        if name == "reference":
            return cj.calibrate(
                *data, method="paper", ess=100, seed=seed
            )._model.log_evidence.estimate
        with fitting():
            run = sample_from(_targets()[2], np.random.default_rng(seed), Effort(100), [], 4)
        return run.log_evidence.estimate

    times, values = _timed(ours, 10)
    true, own = np.mean(values), np.mean(times) * max(1, np.var(values, ddof=1) / STANDARD_ERROR**2)
    rows = []
    ourselves = pd.DataFrame({"seconds": times, "value": values})
    for settings, found in [("ours", ourselves), *search(name, out)]:
        error = (
            found["value"].std()
            if name == "reference"
            else np.hypot(found["value"].std(), found["value"].mean() - true)
        )
        needed = found["seconds"].mean() * max(1, (error / STANDARD_ERROR) ** 2) / cores()
        needed = own if found is ourselves else needed
        rows.append(
            {
                name: settings,
                "seconds a run": spread(found["seconds"]),
                "ln evidence": f"{found['value'].mean():.2f}",
                "sd": f"{found['value'].std():.2f}",
                "seconds to 0.1": f"{needed:.3g}",
                "over ours": f"{needed / own:.3g}",
            }
        )
    print(f"\n{markdown(rows)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SETTINGS), default=list(SETTINGS))
    parser.add_argument("--out", type=Path, default=Path("benchmarks/output/peers"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    if samplers := [name for name in ("surmise", "nuts") if name in options.only]:
        race_to_posterior(samplers, options.out)
    for name in ("blackjax", "reference"):
        if name in options.only:
            race_to_evidence(name, options.out)


if __name__ == "__main__":
    main()
