"""Simulation-based calibration (Talts et al., 2018) of a fit's own steps, priors and likelihood."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

from calibro_jax._calibrator.batches import for_all, for_each
from calibro_jax._calibrator.one_record import set_up, with_readings
from calibro_jax._calibrator.posterior import Effort, Guide, Plan, posterior
from calibro_jax._calibrator.problem import Member, Problem
from calibro_jax._calibrator.sources import ONLY, Source
from calibro_jax._calibrator.tuning import doubts, first_effort
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.readings import bills_of, named_likelihood, readings_of
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._emulator.propagation import output_means
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.kept_emulator import kept_emulator
from calibro_jax._results.noise import likelihood_name, own_draws
from calibro_jax._results.search import ensemble_of
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.weights import resample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLAN = Plan(
    most_blocks=6, error_blocks=1
)  # A rank needs far fewer draws than an interval's ends do.
_LEVEL = 0.01  # the share of sound set-ups that fail, over all their parameters
_MOST_UNRELIABLE = 0.1  # of the records


@dataclass(frozen=True, eq=False)
class CalibrationCheck:
    """Where the truth fell in the posteriors of simulated records. If those are right, its ranks are uniform.

    Attributes:
        table: A row per parameter: the ``coverage`` of the central 95% intervals; the ``bias`` of the means and the RMS
            ``error``, both in posterior sds; the ``p_value`` that the ranks are uniform, corrected for the number of
            parameters; and whether it ``passes`` at 1%.
        ranks: (count, P): the share of each posterior that lies below the truth.
        reliable: The share of the records that the calibrator vouched for. All count in the figures.
        warnings: Not empty if the check failed.

    Example:
        >>> figure = fit.check_calibration().plot()  # doctest: +SKIP
    """

    table: pd.DataFrame
    ranks: pd.DataFrame
    reliable: float
    warnings: tuple[Notice, ...]

    def plot(self) -> "Figure":
        """Each parameter's ranks against uniform ones, with the band that chance keeps them in.

        Returns:
            A Matplotlib figure. A hump or a dip is a bias, and a wave is a wrong width.

        Example:
            >>> fit.check_calibration().plot().savefig("ranks.png")  # doctest: +SKIP
        """
        from matplotlib.figure import Figure

        count, size = self.ranks.shape
        columns, reach = min(size, 3), stats.kstwo.isf(_LEVEL / size, count)
        figure = Figure((3 * columns + 0.5, 2.2 * -(-size // columns) + 0.5), layout="constrained")
        for place, (name, ranks) in enumerate(self.ranks.items(), start=1):
            axes, ordered = figure.add_subplot(-(-size // columns), columns, place), np.sort(ranks)
            axes.axhspan(-reach, reach, color="0.9")
            axes.axhline(0, color="0.5", linewidth=0.8)
            axes.plot(
                ordered,
                (np.arange(count) + 0.5) / count - ordered,
                color="C0" if self.table["passes"][name] else "C3",
            )
            axes.set_title(str(name), parse_math=False)
            axes.set_xlim(0, 1)
        figure.supxlabel("share of the posterior below the truth")
        figure.supylabel("ranks less uniform ones")
        return figure

    def __repr__(self) -> str:
        title = (
            f"CalibrationCheck of {len(self.ranks)} records, {self.reliable:.0%} of them reliable"
        )
        return f"{title}\n{self.table.round(3)}"


def _slow_errors(
    sd: np.ndarray, memory: np.ndarray, elapsed: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Ornstein-Uhlenbeck processes (n, N)."""
    found, decays = (
        generator.standard_normal((len(sd), len(elapsed))),
        np.exp(-elapsed / memory[:, None]),
    )
    for step in range(1, len(elapsed)):
        found[:, step] = (
            decays[:, step] * found[:, step - 1]
            + np.sqrt(1 - decays[:, step] ** 2) * found[:, step]
        )
    return sd[:, None] * found


def _readings(
    model: FittedModel, series: FittedSeries, simulated: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Simulated series (n, N) with errors like the fit's, in the user's units."""
    readings, count, restore = (
        readings_of(series.measured),
        len(simulated),
        series.measured._transform.restore,
    )
    if series.working is not None:
        own = model.sample_own(series, count)
        return restore(
            named_likelihood(series.measured)
            .predictive(readings, simulated, np.zeros_like(simulated), own, generator)
            .sample
        )
    values, weights = own_draws(model, series)
    chosen = resample(np.log(weights + 1e-300), count, generator)
    drawn = {name: each[chosen] for name, each in values.items()}
    normal = generator.standard_normal(simulated.shape)
    white = (
        np.sqrt(
            readings.step_variance(
                drawn.get("noise_sd", np.full(count, readings.noise_sd))[:, None] ** 2
            )
        )
        * normal
    )
    if (bills := bills_of(series.measured)) is not None:
        shares = drawn["share"][:, None] * generator.standard_normal(simulated.shape)
        shares += _slow_errors(drawn["fading_share"], drawn["memory"], readings.elapsed, generator)
        waves = bills.harmonics(readings.elapsed, np)
        shares += (
            drawn["yearly_share"][:, None]
            * generator.standard_normal((count, waves.shape[1]))
            @ waves.T
        )
        return restore(
            simulated
            + bills.stated * white
            + shares * bills.levels(simulated, drawn["floor"][:, None])
        )
    if likelihood_name(series) == "drift":
        white += _slow_errors(drawn["drift_sd"], drawn["memory"], readings.elapsed, generator)
    return restore(simulated + white)


def _source(model: FittedModel) -> Source:
    if model.series[0].training is not None:
        kept = kept_emulator(model)
        runs: Ensemble = ensemble_of(kept.runs, model.priors)
        return Source(model.priors, {ONLY: runs})
    model.surrogate(model.series[0])  # It says what to do if a loaded fit has no simulator.
    simulator = model.simulator
    assert simulator is not None
    return Source(model.priors, function=lambda z, _: simulator(z))


def _ranks(
    plan: Plan, problem: Problem, effort: Effort, member: Member, truth: Array, seed: Array
) -> tuple[Array, Array, Array]:
    found = posterior(plan, problem, effort, member, Guide.unpooled(problem), jax.random.key(seed))
    z, weights = problem.parameters(found.draws[0].positions), found.draws[0].weights
    mean = weights @ z
    return (
        weights @ (z < truth),
        (mean - truth) / jnp.sqrt(weights @ (z - mean) ** 2),
        ~jnp.stack(doubts(problem, found)).any(),
    )


def _notices(table: pd.DataFrame, reliable: float) -> tuple[Notice, ...]:
    found = []
    if failed := table.index[~table["passes"]].tolist():
        message = (
            f"Over simulated records, the truth of {', '.join(map(repr, failed))} "
            "does not fall where the posteriors say. Their 95% "
            f"intervals held it {table['coverage'][failed].min():.0%} of the "
            "time at the least. If that is under 90%, add runs, "
            "or name the likelihood. If it is more, the intervals are only too wide."
        )
        found.append(Notice("not_calibrated", message, float(table["coverage"][failed].min())))
    if reliable < 1 - _MOST_UNRELIABLE:
        message = (
            f"Only {reliable:.0%} of the simulated records could be vouched "
            "for, so the check says little. Runs that were aimed at "
            "one record do not cover the priors: check a fit to runs that do."
        )
        found.append(Notice("check_unreliable", message, reliable))
    return tuple(found)


def check_calibration(model: FittedModel, count: int, seed: int) -> CalibrationCheck:
    """Of a fit under the default preset."""
    if model.paper or len(model.priors.names) > len(model.simulator_priors.names):
        raise InputError(
            'check_calibration needs a fit with method="robust" and no fitted offset. Give any offset as one value.'
        )
    source, generator = _source(model), np.random.default_rng(seed)
    truth = model.priors.table.sample(generator, count)
    with fitting():
        plain = {
            s.name: s.measured._with(_settings=RecordSettings(), _notices=[]) for s in model.series
        }
        problem, member, _ = set_up(source, plain, None)
        records = [
            np.where(
                s.measured._usable,
                _readings(model, s, output_means(model.everywhere(s), truth), generator),
                np.nan,
            )
            for s in model.series
        ]
        each = [with_readings(member, own, np).records for own in zip(*records)]
        members = for_all(member, count)._replace(
            records=jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        )
        effort, seeds = (
            first_effort(problem, member, _PLAN.most_blocks),
            generator.integers(2**31, size=count),
        )
        ranks, errors, reliable = for_each(_ranks, _PLAN, problem, effort, members, truth, seeds)
    names = pd.Index(model.priors.names, name="parameter")
    p_values = np.minimum(
        1, len(names) * stats.kstest(np.nan_to_num(ranks), "uniform", axis=0).pvalue
    )
    columns = {"coverage": np.mean(np.abs(ranks - 0.5) < 0.475, 0), "bias": np.nanmean(errors, 0)}
    columns |= {
        "error": np.sqrt(np.nanmean(errors**2, 0)),
        "p_value": p_values,
        "passes": p_values > _LEVEL,
    }
    table = pd.DataFrame(columns, names)
    return CalibrationCheck(
        table,
        pd.DataFrame(ranks, columns=names),
        float(reliable.mean()),
        _notices(table, float(reliable.mean())),
    )
