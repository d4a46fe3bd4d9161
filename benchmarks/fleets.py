"""Fleets of simulated homes, and the calibrator: speed, coverage, causes, and NumPyro's NUTS beside them.

python -m benchmarks.fleets [--parts speed large thousands coverage nuts race causes calibrator] [--first-seed 10]
"""

import argparse
import resource
import threading
import time
import warnings
from collections import Counter
from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd

import calibro_jax as cj
from benchmarks import fleet_homes
from benchmarks.common import hardware, markdown
from benchmarks.fleet_homes import PRIORS, homes, scores
from calibro_jax import testbox
from calibro_jax._runtime.programs import Program

KNOWN = {"noise_sd": 30.0, "likelihood": "normal"}
WIND = 0.025  # of a bill per sd of the wind, where the noise is 5%


def fit(case, **options):
    return cj.calibrate_fleet(fleet_homes.ensemble(), case.measured, inputs=case.inputs, **options)


@contextmanager
def compiled_time():
    """Gives a list that gets the seconds in which at least one compiled program was running."""
    run, lock, state, total = Program._run, threading.Lock(), [0, 0.0], [0.0]

    def timed(self, compiled, leaves):
        with lock:
            state[:] = state[0] + 1, state[1] if state[0] else time.perf_counter()
        try:
            return jax.block_until_ready(run(self, compiled, leaves))
        finally:
            with lock:
                state[0] -= 1
                total[0] += 0 if state[0] else time.perf_counter() - state[1]

    Program._run = timed
    try:
        yield total
    finally:
        Program._run = run


def _held(table):
    return f"{table['held'].min():.1%} to {table['held'].max():.1%}"


def speed(seed, sizes=(1000,)):
    """The first fleet only compiles."""
    fit(homes(1000, seed + 1))
    for count in sizes:
        case, runs = homes(count, seed), fleet_homes.ensemble()
        with compiled_time() as compiled:
            began = time.perf_counter()
            fleet = cj.calibrate_fleet(runs, case.measured, inputs=case.inputs)
            seconds = time.perf_counter() - began
        yield {
            "Homes": count,
            "Seconds": f"{seconds:.0f}",
            "In compiled code": f"{compiled[0] / seconds:.0%}",
            "Peak GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f}",
            "Truth held": _held(scores(fleet, case.truth)),
            "Warnings": ", ".join(each.code for each in fleet.warnings) or "none",
            "Causes": ", ".join(fleet.attribution.query("confirmed")["boundary"]) or "none",
        }


def thousands(seed, fleets=5):
    """Members lean on one population, so the coverage of a single fleet scatters."""
    for each in range(seed, seed + fleets):
        case = homes(1000, each)
        exact = pd.DataFrame({"held": fleet_homes.exact_coverage(case)})
        yield {"Seed": each, "Ours": _held(scores(fit(case), case.truth)), "Exact": _held(exact)}


def _saving_off(fleet, case):
    """In its own sds."""
    saved = cj.savings(fleet, None, {"insulated": {"loss": lambda loss: 0.9 * loss}}).iloc[0]
    z, area = case.truth.to_numpy(), case.inputs["area"].to_numpy()
    true = np.sum(fleet_homes.daily(z, area) - fleet_homes.daily(z * [1, 0.9, 1, 1], area))
    return (saved["mean"] - true) / saved["sd"]


def coverage(seed, fleets=4):
    """Also whether the fleet's saving holds the true one."""
    errors = {
        "5%": {},
        "15%": {"share": 0.15},
        "30%": {"share": 0.3},
        "5%, and 5% that all share": {"lasting": 0.05},
    }
    for name, settings in errors.items():
        cases = [homes(300, each, **settings) for each in range(seed, seed + fleets)]
        pooled, alone = ([fit(case, pool=pool) for case in cases] for pool in (True, False))
        ours, theirs = (
            sum(scores(fleet, case.truth) for fleet, case in zip(each, cases)) / fleets
            for each in (pooled, alone)
        )
        cut = 1 - ours["error"] / theirs["error"]
        codes = Counter(each.code for fleet in pooled for each in fleet.warnings)
        yield {
            "Error of a bill": name,
            "Truth held": _held(ours),
            "Alone": _held(theirs),
            "Pooling cuts the error by": f"{cut.min():.0%} to {cut.max():.0%}",
            "Saving off, sd": ", ".join(
                f"{_saving_off(*pair):+.1f}" for pair in zip(pooled, cases)
            ),
            "Warnings": ", ".join(f"{code} ({count})" for code, count in codes.items()) or "none",
        }


def _population(fleet):
    found = fleet._model.population
    sds = np.linalg.norm(found.roots, axis=2)
    return np.hstack([found.coefficients[:, 0], sds[:, sds[0] > 0]])


def _beside_nuts(count, seed, draws, shared=()):
    from benchmarks.fleet_nuts import nuts

    spread = fleet_homes.SD * [name not in shared for name in PRIORS]
    case = homes(count, seed, sd=spread, **KNOWN)
    fit(case, shared=shared, seed=1)
    began, fleet = time.perf_counter(), fit(case, shared=shared)
    seconds, ours = time.perf_counter() - began, _population(fleet)
    theirs, size, their_seconds = nuts(case, KNOWN["noise_sd"], draws, shared)
    ratios = ours.std(0) / theirs.std(0)
    return {
        "Homes": count,
        "Shared": ", ".join(shared) or "none",
        "Largest shift, sd": f"{np.max(np.abs(ours.mean(0) - theirs.mean(0)) / theirs.std(0)):.2f}",
        "sd ratio": f"{ratios.min():.2f} to {ratios.max():.2f}",
        # Resampling from as many effective draws leaves half of them.
        "Our draws a second": f"{len(ours) / 2 / seconds:.0f}",
        "NUTS's": f"{size / their_seconds:.1f}",
        "NUTS's ESS": f"{size:.0f}",
    }


def against_nuts(seed):
    yield from (_beside_nuts(30, seed + k, 4000) for k in range(2))
    yield _beside_nuts(30, seed, 4000, ("balance",))


def race(seed):
    yield _beside_nuts(200, seed, 1000)


def causes(seed, seeds=20):
    """A wind that the model lacks, and a humidity that does nothing."""
    for wind in (WIND, 0.0):
        found = [
            fit(homes(100, each, bills=(12, 12), wind=wind)).attribution
            for each in range(seed, seed + seeds)
        ]
        named = [set(table.query("confirmed")["boundary"]) for table in found]
        case, alone = homes(40, seed, bills=(12, 12), wind=wind), []
        for area, measured in zip(case.inputs["area"], case.measured.values()) if wind else ():
            design = cj.design(PRIORS, 60)
            outputs = fleet_homes.daily(design.to_numpy(), area)
            runs = cj.Ensemble(design, outputs, PRIORS, time=fleet_homes.DAYS)
            alone.append(
                "wind"
                in set(
                    cj.calibrate(runs, measured, discrepancy="skip", ess=20).attribution.query(
                        "confirmed"
                    )["boundary"]
                )
            )
        yield {
            "Wind": wind,
            "Confirmed by single homes": f"{sum(alone)} of {len(alone)}" if alone else "",
            "Over 100 homes": f"{sum('wind' in each for each in named)} of {seeds}",
            "Another cause": f"{sum(bool(each - {'wind'}) for each in named)} of {seeds}",
        }


def _dose():
    times, priors = np.linspace(0.25, 24, 48), {"ka": (0.5, 2.5), "ke": (0.05, 0.3), "c": (5, 15)}

    def runs(count, seed):
        ka, ke, c = (design := cj.design(priors, count, seed=seed)).to_numpy().T[:, :, None]
        return cj.Ensemble(
            design, c * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times)), priors
        )

    return runs(80, 0), runs(128, 1).outputs, 0.2


def _box():
    weather = testbox.weather()
    return (
        testbox.ensemble("M3", weather),
        testbox.ensemble("M3", weather, seed=1).outputs,
        testbox.measurements(weather).noise_sd,
    )


def calibrator(seed, compared=12):
    """Times are CPU times, and `calibrate` has its defaults."""
    for name, (runs, outputs, sd) in {
        "a dose, 48 steps": _dose(),
        "the test box, 384 steps": _box(),
    }.items():
        records = outputs + sd * np.random.default_rng(seed).standard_normal(outputs.shape)
        infer = jax.jit(jax.vmap(cj.calibrator(runs, cj.Measurements(records[0], noise_sd=sd))))
        keys = jax.random.split(jax.random.key(seed), len(records))
        jax.block_until_ready(infer(keys, records))
        began, found = time.process_time(), jax.device_get(infer(keys, records))
        ours, theirs, shifts, nats = (time.process_time() - began) / len(records), [], [], []
        for k in range(compared + 1):
            began, single = (
                time.process_time(),
                cj.calibrate(runs, cj.Measurements(records[k], noise_sd=sd)),
            )
            theirs.append(time.process_time() - began)
            shifts.append(
                np.max(np.abs(found.mean[k] - single.summary()["mean"]) / single.summary()["sd"])
            )
            nats.append(abs(found.log_evidence[k] - np.log(10) * single.log10_evidence.estimate))
        yield {
            "Record": name,
            "ms a record": f"{1000 * ours:.1f}",
            "Times as fast": f"{np.median(theirs[1:]) / ours:.0f}",
            "Largest shift, sd": f"{np.median(shifts):.2f} ({np.max(shifts):.2f})",
            "Evidence, nats": f"{np.median(nats):.2f} ({np.max(nats):.2f})",
            "Reliable": f"{found.reliable.mean():.0%}",
        }


PARTS = {
    "speed": speed,
    "large": lambda seed: speed(seed, (1000, 10_000)),
    "thousands": thousands,
    "coverage": coverage,
    "nuts": against_nuts,
    "race": race,
    "causes": causes,
    "calibrator": calibrator,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS)[1:])
    parser.add_argument("--first-seed", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cj.CalibrationWarning)
    print(hardware())
    for part in options.parts:
        print(f"\n{part}\n\n{markdown(list(PARTS[part](options.first_seed)))}", flush=True)


if __name__ == "__main__":
    main()
