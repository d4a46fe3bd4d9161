"""The physical parameters: those that are left once a term for the confirmed causes is allowed for."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._diagnosis.errors_in_time import ErrorModel, span
from calibro_jax._diagnosis.term_drivers import Drivers, condition_columns, linearise
from calibro_jax._diagnosis.term_integration import Integrated
from calibro_jax._diagnosis.term_shapes import find_shapes
from calibro_jax._diagnosis.term_sizes import SizeChain, Sizes, Whitened
from calibro_jax._emulator.propagation import in_chunks
from calibro_jax._emulator.surrogate import Blended, Emulated
from calibro_jax._inference.correction_records import Correction, MissingTerm
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.targets import target_of
from calibro_jax._likelihoods.interface import NO_READINGS
from calibro_jax._model.observation import Term
from calibro_jax._sampling.ais import Effort
from calibro_jax._sampling.strata import sample_from
from calibro_jax._time.clock import elapsed_steps

_SIZE_DRAWS = 16  # Each costs the sampler one small matrix product.
# Of the sizes' chain before any draw is kept: from its start, and after the simulator is linearised
# anew.
_FIRST_SWEEPS, _SETTLING_SWEEPS = 20, 4
_JOINT_DRAWS = 256  # of the parameters with the term: they fix a prediction to a 16th of its sd
_ESS_FACTOR = 2  # over that of the evidence
_SEARCHES = 2  # from the prior, beside two guesses
_FARTHEST_GUESS = 2.0  # prior sds
_LEAST_ERROR = 0.3  # noise sd: the size that a fault is given, however little of it shows


def _moments(values: np.ndarray, variances: np.ndarray | float = 0.0) -> np.ndarray:
    return np.array([values.mean(0), values.var(0) + variances])


class _Series:
    """One series on its way to a `MissingTerm`."""

    def __init__(
        self, model: FittedModel, series: FittedSeries, generator: np.random.Generator
    ) -> None:
        self._priors, self._series, self._generator = model.priors, series, generator
        measured, self._surrogate = series.gaussian, model.everywhere(series)
        self._noise = noise_prior(measured)
        self._usable = self._noise.weight > 0
        self._errors = ErrorModel.of(
            series.error.residual, self._noise.weight, elapsed_steps(measured._index)[0]
        )
        self.centre = model.best_fit
        output, slopes = self._linear()
        conditions = condition_columns(
            measured, list(varying_conditions(measured)), measured.angles
        )
        drivers = Drivers(
            conditions, output, slopes[:, : len(model.simulator_priors.names)], measured._index
        )
        causes, names = (
            [c for c in series.error.causes if c.confirmed],
            model.simulator_priors.names,
        )
        scaled = tuple((c.boundary, names.index(n)) for c in causes for n in c.scales if n in names)
        self._shapes = find_shapes(tuple(c.boundary for c in causes), drivers, self._usable, scaled)
        self._patterns, self._owners = self._with_imitable(self._shapes.patterns(drivers))
        self._integrated = self._integrate(self._sample_sizes())
        surrogate, self._likelihood = self._integrated.term(self._surrogate)
        self.factor = Term(surrogate, NO_READINGS, self._likelihood)

    def _linear(self) -> tuple[np.ndarray, np.ndarray]:
        return linearise(self._surrogate, self.centre, self._priors.mean, self._priors.spread)

    def _weighted(self, columns: np.ndarray) -> np.ndarray:
        return (self._noise.weight[:, None] * columns)[self._usable]

    def _reach(self) -> np.ndarray:
        """Columns (N, k) that span what the parameters can do to the series."""
        surrogate = self._surrogate
        if isinstance(surrogate, Emulated) and surrogate.sensor is None:
            return surrogate.basis
        if isinstance(surrogate, Blended) and surrogate.near.sensor is None:
            near, far = surrogate.near, surrogate.far
            return np.column_stack([near.basis, far.basis, far.offset - near.offset])
        return np.column_stack([self._series.basis, self._linear()[1]])

    def _with_imitable(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The patterns (N, M) and then each group's part within that reach, and the group of every column."""
        reach, owners, count = self._reach(), self._shapes.owners, len(self._shapes.turns)
        frame = span(self._weighted(reach))
        whole = reach @ np.linalg.lstsq(self._weighted(reach), frame)[0]
        inside = self._weighted(patterns).T @ frame
        parts = [
            whole @ np.transpose(np.linalg.qr(inside[owners == each], mode="r"))
            for each in range(count)
        ]
        further = count + np.repeat(np.arange(count), [each.shape[1] for each in parts])
        return np.hstack([patterns, *parts]), np.append(owners, further).astype(int)

    def _whitened(self, weighted: np.ndarray, hidden: bool = True) -> Whitened:
        kept = slice(None if hidden else len(self._shapes.owners))
        patterns = self._weighted(self._patterns[:, kept])
        return Whitened(self._errors, patterns, self._owners[kept], weighted)

    def _emulator_errors(self) -> list[np.ndarray]:
        """Per emulator, weighted columns whose standard normal amounts make its typical error."""
        trainings = [each for each in (self._series.training, self._series.overview) if each]
        return [
            self._weighted(t.basis * np.sqrt(np.median(t.loo_variance, axis=0))) for t in trainings
        ]

    def _linearised(self) -> tuple[Whitened, Whitened]:
        """Without the hidden part, and with it."""
        output, slopes = self._linear()
        away = (self._priors.mean - self.centre) / self._priors.spread
        miss = self._series.gaussian._transformed - output - slopes @ away
        own = np.hstack(
            [*self._emulator_errors()[:1], self._weighted(np.column_stack([slopes, miss]))]
        )
        return self._whitened(own, hidden=False), self._whitened(own)

    def _sample_sizes(self) -> list[tuple[Sizes, float]]:
        """Draws, each with the log density of the data. The simulator is linearised twice on the way."""
        error, priors = self._series.error, self._priors
        white = min(error.white_variance, self._noise.sd**2)
        error_sd = np.sqrt(max(error.total_variance - white, _LEAST_ERROR**2 * white))
        chain = SizeChain(
            self._shapes.groups, error_sd, self._noise, np.sqrt(white), self._errors.elapsed.sum()
        )
        seen, whole = self._linearised()
        chain.run(seen, _FIRST_SWEEPS, 0, self._generator)
        factor = whole.factor(chain.sizes.with_hidden_part(0.5))[0]
        if factor is not None and self._series.overview is None:
            amounts = linalg.solve_triangular(factor[:-1, :-1].T, factor[-1, :-1])[
                -len(self.centre) :
            ]
            self.centre = priors.table.allowed(
                np.clip(priors.mean + priors.spread * amounts, *priors.ranges)
            )
            seen, whole = self._linearised()
        self._seen = chain.run(seen, _SETTLING_SWEEPS, _SIZE_DRAWS, self._generator)
        quantiles = (self._generator.permutation(_SIZE_DRAWS) + 0.5) / _SIZE_DRAWS
        draws = [each.with_hidden_part(q) for each, q in zip(self._seen, quantiles)]
        return [(each, whole.factor(each)[1]) for each in draws]

    def _integrate(self, draws: list[tuple[Sizes, float]]) -> Integrated:
        series, output = self._series, self._linear()[0]
        frame = span(self._weighted(self._reach()))
        projector = np.zeros((frame.shape[1], len(output)))
        projector[:, self._usable] = frame.T * self._errors.weight
        typical = np.zeros((len(projector), len(projector)))
        for columns in self._emulator_errors():
            inside = frame.T @ columns
            typical += inside @ inside.T / (np.sum(inside**2) + 1e-300)
        miss = self._weighted((series.gaussian._transformed - output)[:, None])
        sizes, log_densities = zip(*draws)
        typical /= np.trace(typical) or 1.0
        whitened = self._whitened(np.hstack([frame, miss]))
        return Integrated(
            whitened, projector, output, typical, list(sizes), np.array(log_densities)
        )

    def term(self, draws: np.ndarray) -> MissingTerm:
        """For equally weighted draws (n, P) of the corrected posterior."""
        means, variances = map(np.vstack, zip(*in_chunks(self._surrogate, draws)))
        emulated = variances.mean(0)
        outside = self._series.training.truncation if self._series.training else 0.0
        inside = np.maximum(variances - outside, 0) @ self._noise.weight**2
        drawn = [
            self._integrated.draw_term(self._likelihood, *each, self._generator)
            for each in zip(means, inside)
        ]
        amounts, sizes = np.array([each[0] for each in drawn]), [each[1] for each in drawn]
        terms = amounts @ self._patterns.T
        return MissingTerm(
            self._shapes,
            _moments(means, emulated),
            _moments(terms),
            _moments(means + terms, emulated),
            float(np.mean([each.noise_variance for each in sizes])),
            float(np.mean([each.slow_variance for each in sizes])),
            np.exp(np.mean([each.log_amplitudes for each in self._seen], axis=0)),
            float(np.median([each.memory for each in sizes])),
        )


def with_correction(
    model: FittedModel, generator: np.random.Generator, effort: Effort
) -> FittedModel:
    """The model as it is, if no cause is confirmed."""
    if not any(c.confirmed for series in model.series for c in series.error.causes):
        return model
    parts, table = (
        [_Series(model, series, generator) for series in model.series],
        model.priors.table,
    )
    target = target_of(table, [part.factor for part in parts])
    guesses = table.to_unbounded(np.vstack([model.best_fit, *(part.centre for part in parts)]), np)
    guesses, effort = (
        np.clip(guesses, -_FARTHEST_GUESS, _FARTHEST_GUESS),
        replace(effort, ess=_ESS_FACTOR * effort.ess),
    )
    run = sample_from(target, generator, effort, guesses, _SEARCHES)
    draws = table.to_parameters(run.resampled(_JOINT_DRAWS, generator), np)
    return replace(
        model,
        correction=Correction(run, draws, tuple(part.term(draws) for part in parts)),
        notices=(*model.notices, *run.shortfall("the corrected posterior")),
    )
