"""A calibrated fleet as a plain, immutable record. Every result is a function of it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from calibro_jax._calibrator.problem import (
    NAMED,
    Member,
    Series,
    from_scores,
    readings_in,
    score_table,
)
from calibro_jax._calibrator.sources import Source
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.readings import named_likelihood
from calibro_jax._emulator.training import Training
from calibro_jax._errors import InputError, Notice, did_you_mean
from calibro_jax._fleet.sites import Sites
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.small_matrices import Normal
from calibro_jax._sampling.estimate import Estimate


class Fitted(NamedTuple):
    """One series of a batch (n, N), on the fitted scale. `Band` says what each is."""

    mean: np.ndarray
    sd: np.ndarray
    expected: np.ndarray
    error_sd: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class FittedBatch:
    """A `Batch` as it is stored. The tuples have an entry for each series."""

    rows: np.ndarray
    members: Member
    trainings: tuple[Training | None, ...]
    fitted: tuple[Fitted, ...]


@dataclass(frozen=True, eq=False)
class FleetCause:
    """The verdict on one boundary condition, input or part of the calendar."""

    series: str  # empty for an input, which is tested on all series together
    name: str
    p_value: float  # corrected for the number of tests, and given the causes before it
    confirmed: bool
    alike: tuple[str, ...]
    members: int  # that have it
    scales: str = ""  # of an input: the parameter that moves with it, if one does
    shape: np.ndarray | None = (
        None  # (3, bins): its value, the mean error there, and that mean's sd
    )


@dataclass(frozen=True, eq=False)
class PooledPopulation:
    """Equally weighted draws of the population, in the first block's coordinates."""

    coefficients: np.ndarray  # (K, 1 + C, D)
    roots: np.ndarray  # (K, D, k)
    error_means: tuple[
        np.ndarray, ...
    ]  # (D,) for each further block, whose population is taken at its mode
    error_roots: tuple[np.ndarray, ...]
    covariate_means: np.ndarray  # (C,)
    covariate_sds: np.ndarray
    regressors: np.ndarray  # (n, 1 + C), of the members that were sampled
    sites: Sites
    rounds: int


@dataclass(frozen=True, eq=False)
class FleetModel:
    """Members are known by their rows. Those that were sampled also have a place, in the order of the batches."""

    seed: int
    priors: Priors
    ensembles: dict[str, Ensemble]
    labels: tuple[Hashable, ...]
    inputs: pd.DataFrame
    shared: tuple[str, ...]
    covariates: tuple[str, ...]
    several: bool  # whether the series came as dicts
    names: tuple[str, ...]
    series: tuple[Series, ...]  # with no emulator and no likelihood
    measured: dict[int, dict[str, Measurements]]  # by row
    reasons: dict[int, str]  # by row, why a member failed
    notes: dict[int, tuple[Notice, ...]]  # likewise, its warnings
    batches: tuple[FittedBatch, ...]
    # These have a row for each place.
    positions: tuple[np.ndarray, ...]  # (n, draws, D), by block
    cavities: Normal  # of the first block
    log_evidences: np.ndarray
    log_evidence_sds: np.ndarray
    ess: np.ndarray
    emulator_errors: np.ndarray
    belongs: np.ndarray
    log_odds: np.ndarray
    population: PooledPopulation | None
    common_error: float  # the share of the variance of their errors that members have in common
    causes: tuple[FleetCause, ...]
    log_evidence: Estimate
    notices: tuple[Notice, ...]
    versions: dict[str, str]
    source: str = ""  # a digest of the inputs, by which a study knows a finished fleet
    function: Callable[..., Any] | None = None  # a JAX simulator, which is not stored

    @cached_property
    def rows(self) -> np.ndarray:
        """Of each place."""
        return np.concatenate([batch.rows for batch in self.batches])

    @cached_property
    def places(self) -> dict[int, int]:
        """By row, in order, of the members that have a posterior."""
        return {
            int(self.rows[k]): int(k)
            for k in np.argsort(self.rows)
            if self.rows[k] not in self.reasons
        }

    @cached_property
    def rows_by_label(self) -> dict[Hashable, int]:
        """Of every member, failed or not."""
        return {label: row for row, label in enumerate(self.labels)}

    def row_of(self, label: Hashable) -> int:
        """Of a member that has a posterior."""
        if label not in self.rows_by_label:
            raise InputError(f"There is no member {label!r}. {did_you_mean(label, self.labels)}")
        if (row := self.rows_by_label[label]) in self.reasons:
            raise InputError(f"The member {label!r} has no fit. {self.reasons[row]}")
        return row

    def index(self, rows: Any) -> pd.Index:
        """The labels of those rows."""
        return pd.Index([self.labels[row] for row in rows], name="member", tupleize_cols=False)

    def within(self, row: int) -> tuple[FittedBatch, int]:
        """A member's batch, and its position there."""
        return next(
            (b, int(at[0])) for b in self.batches if len(at := np.flatnonzero(b.rows == row))
        )

    @cached_property
    def scores(self) -> np.ndarray:
        """The priors' `score_table`."""
        return score_table(self.priors.table)

    def parameters(self, x: np.ndarray) -> np.ndarray:
        """In the user's units (..., P), from the first block's coordinates."""
        scores = x[..., : len(self.priors.names)].astype(float)
        return self.priors.table.to_parameters(from_scores(self.scores, scores, np), np)

    @property
    def simulator(self) -> Source:
        """What it was fitted with."""
        if not self.ensembles and self.function is None:
            raise InputError(
                "This fleet called a JAX simulator, and a file holds no code. Load it with "
                "cj.load(path, simulator=function)."
            )
        return Source(self.priors, self.ensembles, self.function)

    def with_likelihoods(self, row: int) -> dict[str, Series]:
        """Each series by name, with the likelihood that a member has, or else that another has."""
        found = {}
        for index, (name, series) in enumerate(zip(self.names, self.series)):
            holder = next(each for each in (row, *self.places) if name in self.measured[each])
            if series.settings.kind == NAMED:
                batch, at = self.within(holder)
                record = jax.tree.map(lambda leaf, at=at: leaf[at], batch.members.records[index])
                readings = readings_in(record, series.settings, np)
                series = replace(
                    series, named=named_likelihood(self.measured[holder][name], readings)
                )
            found[name] = series
        return found
