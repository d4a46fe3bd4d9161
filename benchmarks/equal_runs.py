"""The error of the posterior against the runs made, for us and for other tools, under wide priors.

python -m benchmarks.equal_runs [--seeds 3] [--budgets 75 150 300] [--tools ours PyVBMC] [--plot FILE.png]

It needs the `bench` extra. The other tools work in coordinates where the priors are near normal, and are
given the noise level and any transform. Each finished job is kept, so an interrupted study goes on.
"""

import argparse
import contextlib
import itertools
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks import direct_posterior, hard_posteriors, wide_priors
from benchmarks.black_boxes import BOXES, UNTUNED
from benchmarks.common import hardware, in_processes, markdown
from calibro_jax._atomic import write_atomically
from calibro_jax._priors.priors import make_priors
from calibro_jax._version import source_digest

SIMULATORS, DRAWS, ASSIMILATIONS = BOXES | UNTUNED, 4000, 5


class Spent(Exception):
    """The budget of runs has run out."""


class Problem:
    """A black box's misses in noise sd, from unbounded coordinates, with its runs counted."""

    def __init__(self, box, seed: int, budget: int) -> None:
        self.box, self.measured, self.budget, self.runs = box, box.experiment(seed)[1], budget, 0
        self.table, self.generator = make_priors(box.priors).table, np.random.default_rng(seed)
        self.shape = direct_posterior.noise_shape(len(self.measured))

    def prior_draws(self, count: int) -> np.ndarray:
        return self.table.quantile_unbounded(self.generator.random((count, len(self.box.priors))))

    def misses(self, u: np.ndarray) -> np.ndarray:
        self.runs += 1
        output = self.box.function(dict(zip(self.box.priors, self.table.to_parameters(u, np))))
        scaled = self.measured._transform.simulated(output) - self.measured._transformed
        return np.nan_to_num(scaled / self.box.noise_sd, nan=1e4).clip(-1e4, 1e4)

    def log_joint(self, u: np.ndarray) -> float:
        """With the noise level integrated out, as it is in the posterior that all are compared with."""
        square, count = np.sum(self.misses(u) ** 2), len(self.measured)
        fit = -(self.shape + count / 2) * np.log1p(square / (2 * self.shape))
        return float(self.table.log_unbounded(u, np).sum() + fit)


def _least_squares(problem: Problem, budget: int) -> optimize.OptimizeResult:
    """SciPy's, from the best of some prior draws in turn, while the runs last: the best end."""

    def residual(u):
        if problem.runs >= budget:
            raise Spent
        return np.append(problem.misses(u), u)

    starts = sorted(problem.prior_draws(budget // 10), key=lambda u: np.sum(residual(u) ** 2))
    ends = []
    with contextlib.suppress(Spent):
        for start in starts:
            steps = max(1, (budget - problem.runs) // (len(start) + 1))
            ends.append(optimize.least_squares(residual, start, max_nfev=steps, ftol=1e-4))
    return min(ends, key=lambda end: end.cost)


def laplace(problem: Problem) -> np.ndarray:
    """A normal fit at the least squares, with the noise level that the residual and its prior imply."""
    best, count = _least_squares(problem, problem.budget), len(problem.measured)
    slopes, width = best.jac[:count], len(best.x)
    variance = (2 * problem.shape + np.sum(best.fun[:count] ** 2)) / (
        2 * problem.shape + count - width
    )
    covariance = np.linalg.inv(slopes.T @ slopes / variance + np.eye(width))
    return problem.generator.multivariate_normal(best.x, covariance, DRAWS)


def smoother(problem: Problem) -> np.ndarray:
    """ES-MDA with its default of five assimilations."""
    from iterative_ensemble_smoother import ESMDA

    steps, members = len(problem.measured), problem.prior_draws(problem.budget // ASSIMILATIONS).T
    esmda = ESMDA(np.ones(steps), np.zeros(steps), alpha=ASSIMILATIONS, seed=problem.generator)
    for _ in range(esmda.num_assimilations()):
        esmda.prepare_assimilation(Y=np.transpose([problem.misses(u) for u in members.T]))
        members = esmda.assimilate_batch(X=members)
    return members.T


def vbmc(problem: Problem) -> np.ndarray:
    """As its docs advise: from an optimiser's result, with the priors' central 68% as its plausible box."""
    from pyvbmc import VBMC

    start = _least_squares(problem, problem.budget // 3).x[None]
    ones = np.ones_like(start)
    found = VBMC(
        lambda u: problem.log_joint(np.ravel(u)),
        start,
        -np.inf * ones,
        np.inf * ones,
        -ones,
        ones,
        options={"max_fun_evals": problem.budget - problem.runs, "display": "off"},
        seed=int(problem.generator.integers(2**31)),
    )
    return found.optimize()[0].sample(DRAWS)[0]


PEERS = {"least squares and Laplace": laplace, "ES-MDA": smoother, "PyVBMC": vbmc}


def _moments(tool: str, name: str, seed: int, budget: int) -> dict:
    box, began = SIMULATORS[name], time.process_time()
    if tool == "ours":
        fit = hard_posteriors.searched(box, box.experiment(seed)[1], budget, seed)
        draws, runs = fit.sample(DRAWS).to_numpy(), fit.search.runs
    else:
        problem = Problem(box, seed, budget)
        draws, runs = problem.table.to_parameters(PEERS[tool](problem), np), problem.runs
    seconds = time.process_time() - began
    return {
        "mean": draws.mean(0).tolist(),
        "sd": draws.std(0).tolist(),
        "runs": runs,
        "seconds": seconds,
    }


def _job(job: tuple) -> dict:
    warnings.simplefilter("ignore")
    seed, budget, tool, name, out = job
    path = (
        out
        / (source_digest()[:12] if tool == "ours" else "peers")
        / f"{tool}-{name}-{seed}-{budget}.json"
    )
    if not path.exists():
        write_atomically(path, json.dumps(_moments(tool, name, seed, budget)))
    row, exact = (
        json.loads(path.read_text()),
        wide_priors._kept(wide_priors.reference, name, seed, out),
    )
    mean, sd = (np.array(list(exact[key].values())) for key in ("mean", "sd"))
    error = max(
        np.max(np.abs(row["mean"] - mean) / sd),
        np.max(np.abs(np.log((row["sd"] + 1e-9 * sd) / sd))),
    )
    return row | {"tool": tool, "simulator": name, "budget": budget, "error": error}


def _plot(rows: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    groups, figure = rows.groupby("simulator", sort=False), Figure((9, 5), layout="constrained")
    axes = figure.subplots(2, -(-len(groups) // 2), sharex=True, sharey=True, squeeze=False)
    for ax, (name, own) in zip(axes.flat, groups):
        for tool, each in own.groupby("tool", sort=False):
            medians = each.groupby("budget")[["runs", "error"]].median()
            ax.semilogy(medians["runs"], medians["error"], "o-", label=tool)
        ax.axhline(0.3, color="grey", linestyle=":")
        ax.set_title(name)
    figure.supxlabel("runs made")
    figure.supylabel("error of the posterior")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=10)
    parser.add_argument("--budgets", type=int, nargs="+", default=[75, 150, 300])
    parser.add_argument("--tools", nargs="+", choices=["ours", *PEERS], default=["ours", *PEERS])
    parser.add_argument(
        "--simulators", nargs="+", choices=list(SIMULATORS), default=list(SIMULATORS)
    )
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--out", type=Path, default=Path("benchmarks/output/wide_priors"))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = itertools.product(
        seeds, options.budgets, options.tools, options.simulators, [options.out]
    )
    rows = pd.DataFrame(in_processes(_job, jobs))
    lines = [
        {"Tool": tool}
        | {
            f"{budget} runs": f"{np.sum(own['error'] < 0.3)} of {len(own)} ({own['error'].median():.2g})"
            for budget, own in each.groupby("budget")
        }
        | {"CPU s": f"{each['seconds'].median():.2g}"}
        for tool, each in rows.groupby("tool", sort=False)
    ]
    print(f"{hardware()}\n\n{markdown(lines)}\n")
    print(rows.pivot_table("error", ["simulator", "budget"], "tool", "median", sort=False).round(2))
    if options.plot:
        _plot(rows, options.plot)


if __name__ == "__main__":
    main()
