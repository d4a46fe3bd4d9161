"""Does `fit.changes()` name the parameter and the date, and stay silent where nothing changed?

python -m benchmarks.changes [--seeds 20] [--first-seed 0]

On the trust study's simulators, one parameter steps, and from then on the record is that of the simulator with the
new value. The step's own sd is that of least squares, were the parameter and the date known.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import hardware, in_processes, markdown
from benchmarks.trust import STEPS, WORLDS, Experiment

NEAR = 0.05  # of the record: a date that is off by no more is right


def _spread(trial: Experiment) -> np.ndarray:
    return np.ptp(list(trial.world.priors.values()), axis=1) / 12**0.5


def _slopes(trial: Experiment) -> np.ndarray:
    """(P, N), per prior sd."""
    moved = np.array(list(trial.truth.values())) + 1e-4 * np.diag(_spread(trial))
    return (trial.simulate(trial.truth, moved, {}) - trial.clean) / 1e-4


def _own_sd(trial: Experiment, name: str, start: int) -> float:
    slopes, spread = _slopes(trial), _spread(trial)
    index = list(trial.truth).index(name)
    columns = np.vstack([slopes, (np.arange(STEPS) >= start) * slopes[index]]) / trial.noise_sd
    precision = columns @ columns.T + np.diag(np.append(np.ones(len(spread)), 0))
    return spread[index] * np.sqrt(np.linalg.inv(precision)[-1, -1])


def told_of_a_step(trial: Experiment, observed: np.ndarray) -> tuple[str, int]:
    """The parameter and the date of least squares, linearised at the truth and told that there is one step."""
    slopes = _slopes(trial)
    frame = np.linalg.qr(slopes.T)[0]
    left = observed - trial.clean - frame @ (frame.T @ (observed - trial.clean))
    starts = np.arange(STEPS // 4, 3 * STEPS // 4)
    columns = slopes[:, None] * (np.arange(STEPS) >= starts[:, None])
    gains = (columns @ left) ** 2 / (
        np.sum(columns**2, 2) - np.sum((columns @ frame) ** 2, 2) + 1e-300
    )
    index, start = np.unravel_index(gains.argmax(), gains.shape)
    return list(trial.truth)[index], starts[start]


def stepped(trial: Experiment, size: float, sds: pd.Series | None = None):
    """The parameter, the first changed step, and the record. Without ``sds``, the size is in the step's own."""
    name = list(trial.truth)[trial.seed % len(trial.truth)]
    start = int(np.random.default_rng([trial.seed, 26]).integers(STEPS // 4, 3 * STEPS // 4))
    step = size * (_own_sd(trial, name, start) if sds is None else sds[name])
    falls = np.mean(trial.world.priors[name]) < trial.truth[name] > 2 * step
    changed = trial.truth | {name: trial.truth[name] + (-step if falls else step)}
    other = trial.simulate(changed, [list(changed.values())], {})[0]
    return name, start, trial.noisy + (np.arange(STEPS) >= start) * (other - trial.clean)


def _job(job: tuple[str, int]) -> list[dict]:
    warnings.simplefilter("ignore")
    world, seed = job
    trial = Experiment(world, seed)
    runs, time = trial.runs({}), trial.boundary.index
    plain, (fixed, _) = trial.fit(runs, trial.noisy), list(trial.world.faults.values())[seed % 3]
    quiet = {
        "no change": plain,
        "a drift": trial.fit(runs, trial.drifting),
        "a missing cause": trial.fit(trial.runs(fixed), trial.noisy),
    }
    rows = [{"case": case, "reported": len(fit.changes()) > 0} for case, fit in quiet.items()]
    steps = {
        "a step of 5 of the parameter's sds": (5, plain.summary()["sd"]),
        "a step of 5 of its own sds": (5,),
        "a step of 10 of its own sds": (10,),
    }
    for case, size in steps.items():
        name, start, observed = stepped(trial, *size)
        found = trial.fit(runs, observed).changes()
        theirs, date = told_of_a_step(trial, observed)
        row = {"case": case, "reported": len(found) > 0}
        row["least squares, told"] = theirs == name and abs(date - start) <= NEAR * STEPS
        if len(found):
            first = found.iloc[0]
            dated = abs(time.get_loc(first["start"]) - start) <= NEAR * STEPS
            row |= {
                "right": dated and first["parameter"] == name,
                "or named as alike": dated
                and name in [first["parameter"], *first["alike"].split(", ")],
                "date in its interval": first["start_low"] <= time[start] <= first["start_high"],
            }
        rows.append({"right": False, "or named as alike": False} | row)
    return [{"simulator": world} | row for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = itertools.product(WORLDS, seeds)
    rows = pd.DataFrame(sum(in_processes(_job, jobs), [])).set_index(["simulator", "case"])
    print(hardware())
    for keys in (["case"], ["case", "simulator"]):
        shares = rows.astype(float).groupby(keys, sort=False).mean()
        lines = shares.map(lambda share: "" if np.isnan(share) else f"{share:.0%}").reset_index()
        print(f"\n{markdown(lines.to_dict('records'))}")


if __name__ == "__main__":
    main()
