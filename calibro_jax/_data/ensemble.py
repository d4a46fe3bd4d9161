"""Simulator runs: the parameters of each, what it gave, and the priors."""

import copy
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from calibro_jax._data.arrays import as_columns, as_floats, as_vector, from_xarray, own_index
from calibro_jax._data.interpolation import interpolated_runs, refuse_own_grids, wanted_times
from calibro_jax._data.units import same_unit, unit_of
from calibro_jax._errors import InputError, Notice, check_choice, did_you_mean
from calibro_jax._priors.choices import are_numbers
from calibro_jax._priors.constraints import checked_constraints
from calibro_jax._priors.priors import (
    Priors,
    check_mapping,
    coded_columns,
    make_priors,
    stated_names,
)
from calibro_jax._runtime.limits import check_limit, fewest_runs
from calibro_jax._time.clock import STAMPS, as_time, is_time

# A prior may reach this share of the runs' range beyond them, or as far as a few of their gaps,
# before the emulator is said to extrapolate.
SAFE_EXTRAPOLATION, _SAFE_GAPS = 0.1, 4


def _table(outputs: Any, runs: int, what: str) -> Any:
    """Outputs as a DataFrame or an array with a row per run."""
    if hasattr(outputs, "dims") and outputs.ndim == 2 and outputs.dims[0] in ("time", "step"):
        outputs = outputs.T
    outputs = from_xarray(outputs)
    if isinstance(outputs, list | tuple) and any(isinstance(run, pd.Series) for run in outputs):
        indexes = [run.index for run in outputs if run is not None]
        longest = max(indexes, key=len)
        if not all(index.equals(longest[: len(index)]) for index in indexes):
            refuse_own_grids(indexes, what)
            series = [pd.Series(dtype=float) if run is None else run for run in outputs]
            table = pd.DataFrame(series).sort_index(axis=1).reset_index(drop=True)
            return table.rename_axis(columns=longest.name)
        return pd.DataFrame(
            _table([None if r is None else r.values for r in outputs], runs, what), columns=longest
        )
    if isinstance(outputs, list | tuple):  # A run that was cut short is a shorter list.
        rows = [np.atleast_1d(as_floats([] if run is None else run, what)) for run in outputs]
        if any(row.ndim > 1 for row in rows):
            raise InputError(f"Each run of {what} must be one series. For several, pass a dict.")
        outputs = np.full((len(rows), max(map(len, rows), default=0)), np.nan)
        for target, row in zip(outputs, rows):
            target[: len(row)] = row
    if isinstance(outputs, pd.DataFrame) and isinstance(outputs.index, pd.DatetimeIndex):
        return outputs.T
    return outputs


def as_matrix(outputs: Any, runs: int, labels: pd.Index | None, what: str) -> tuple[Any, Any]:
    """A matrix (M, N), and its time stamps if it has any."""
    outputs = _table(outputs, runs, what)
    check_limit("simulated values", int(np.prod(np.shape(outputs))))
    matrix = as_floats(outputs, what)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != runs:
        turned = matrix.ndim == 2 and matrix.shape[1] == runs
        raise InputError(
            f"There are {runs} rows of parameters, so {what} must have shape ({runs}, steps), not "
            f"{matrix.shape}." + (" Transpose it: a row per run." if turned else "")
        )
    if not isinstance(outputs, pd.DataFrame):
        return matrix, None
    if (
        labels is not None
        and not labels.equals(outputs.index)
        and set(labels) == set(outputs.index)
    ):
        raise InputError(
            f"The parameters and {what} name the same runs in different orders. Put them in one "
            "order, as with outputs.loc[parameters.index]."
        )
    stamped = outputs.columns.dtype.kind in "Mmf" or is_time(outputs.columns)
    return matrix, as_time(outputs.columns, f"The time of {what}") if stamped else None


def _own(setting: Any, key: Any) -> Any:
    return setting.get(key) if isinstance(setting, Mapping) else setting


def carried_by(outputs: Any) -> tuple[str | None, str | None]:
    """The unit, and the meaning of the stamps, that outputs or all of their runs state."""
    parts = outputs if isinstance(outputs, list | tuple) else [outputs]
    units = sorted({unit for part in parts if (unit := unit_of(part))})
    if not all(same_unit(*pair) for pair in itertools.pairwise(units)):
        raise InputError(f"The runs are in different units: {units}. Use one.")
    stamps = (getattr(part, "attrs", {}).get("stamp") for part in parts)
    return next(iter(units), None), next(filter(None, stamps), None)


class Ensemble:
    """M runs of a simulator.

    A run with a missing parameter or output has failed. It is set aside, and counted in a warning.

    Args:
        parameters: A DataFrame or a mapping with a column per parameter and a row per run.
        outputs: (M, N), or a dict of those for several series. Time stamps on the columns (or
            the rows) of a DataFrame are used to align the runs with the measurements.
        priors: As for `design`. The default is uniform over the range of the runs.
        time: The time stamps (N,) of the outputs, or a dict of those, where they carry none.
        unit: That of the outputs, or a dict of those. They are converted to the measurements'. By
            default, any that they carry from pint, xarray or a simulator.
        stamp: ``"end"`` where each time ends the step that its output describes, as EnergyPlus's
            do, or ``"start"``. By default, times mean what those of the measurements do.
        constraints: As for `design`.
        at: For runs with time steps of their own, as a list of pandas Series: the `Measurements` or
            the times to interpolate them to, or a dict of those. A repeated time is an event, across
            which nothing is interpolated, and at which the last value stands.
        interpolate: ``"linear"``, the default with ``at``, or ``"previous"`` to hold each value.
        inputs: The columns of ``parameters`` that are known for each member of a fleet, or for each
            experiment, and so are not fitted. The emulator spans them too.

    Attributes:
        inputs: Their names.
        outputs: Those of the runs that are used.
        failed: The labels of the runs that were set aside.
        failures: From `simulate`: why each of those failed, with the end of its log.
        weather: From `simulate` with EnergyPlus: its weather, to use as boundary conditions.

    Raises:
        InputError: The shapes disagree, too few runs are usable, or a prior misses its runs.

    Example:
        >>> table = cj.design({"tau": (10, 30)}, 20)
        >>> outputs = np.exp(-np.arange(60) / table.to_numpy())  # (20, 60)
        >>> cj.Ensemble(table, outputs, priors={"tau": (10, 30)})
        Ensemble(20 runs of ['tau'])
    """

    inputs: tuple[str, ...] = ()

    _spans_priors = True  # whether it is meant to

    def __init__(
        self,
        parameters: Any,
        outputs: Any,
        priors: Mapping[Any, Any] | None = None,
        *,
        time: Any = None,
        unit: str | Mapping[str, str | None] | None = None,
        stamp: str | Mapping[str, str | None] | None = None,
        constraints: str | Sequence[str] | None = None,
        at: Any = None,
        interpolate: str | None = None,
        inputs: str | Sequence[str] = (),
    ) -> None:
        columns = as_columns(parameters, "parameters", "z")
        labels = next((own_index(column) for column in columns.values()), None)
        checked = priors if isinstance(priors, Priors) else None
        if checked is None:
            if priors is not None and (not isinstance(priors, Mapping) or priors):
                check_mapping(priors)
            columns = coded_columns(columns, priors or {})
        vectors = {name: as_vector(c, f"the parameter {name!r}") for name, c in columns.items()}
        lengths = {name: len(vector) for name, vector in vectors.items()}
        if len(set(lengths.values())) != 1:
            raise InputError(f"parameters needs columns of one length, a row per run: {lengths}.")
        design = pd.DataFrame(vectors, index=labels)
        check_limit("runs", len(design))
        check_limit("parameters", design.shape[1])

        if hasattr(outputs, "data_vars"):
            outputs = dict(outputs.data_vars)
        several = isinstance(outputs, Mapping)
        if several and not outputs:
            raise InputError("outputs is an empty dict. Give it an entry per measured series.")
        self._outputs: dict[Any, np.ndarray] = {}
        self._times: dict[Any, pd.Index | None] = {}
        self._periods: dict[Any, pd.IntervalIndex] = {}  # of outputs that are aggregated already
        self._units: dict[Any, str | None] = {}
        self._stamps: dict[Any, str | None] = {}
        self._stated_units: set[Any] = set()  # The others may be mere labels, from a header.
        for setting in (unit, stamp):
            for named in setting if isinstance(setting, Mapping) else ():
                if named not in (outputs if several else [None]):
                    hint = (
                        did_you_mean(named, outputs) if several else "Give one value, not a dict."
                    )
                    raise InputError(f"There are no outputs {named!r} to describe. {hint}")
        works = np.isfinite(design.to_numpy()).all(1)
        for key, values in outputs.items() if several else [(None, outputs)]:
            what = f"the outputs {key!r}" if several else "the outputs"
            if at is not None or interpolate is not None:
                values = interpolated_runs(values, wanted_times(at, key), interpolate, what)
            matrix, stamps = as_matrix(values, len(design), labels, what)
            given = _own(time, key)
            if given is not None:
                stamps = as_time(given, f"The time of {what}")
                if len(stamps) != matrix.shape[1]:
                    raise InputError(f"time has {len(stamps)} steps, but {what} {matrix.shape[1]}.")
            finite = np.isfinite(matrix)
            # A step that no run has is a gap in the simulation, and no run's fault.
            works &= finite[:, finite.any(0)].all(1) & finite.any()
            name = None if key is None else str(key)
            self._outputs[name], self._times[name] = matrix, stamps
            carried_unit, carried_stamp = carried_by(values)
            self._units[name] = _own(unit, key) or carried_unit
            self._stamps[name] = _own(stamp, key) or carried_stamp
            self._stated_units |= {name} if _own(unit, key) else set()
            if self._stamps[name] is not None:
                check_choice("stamp", self._stamps[name], STAMPS)

        self.failures: dict[Any, str] = {}
        self.weather: pd.DataFrame | None = None
        self.failed = tuple(design.index[~works])
        self._notices = _failure_notices(np.flatnonzero(~works), len(design))
        self._outputs = {key: matrix[works] for key, matrix in self._outputs.items()}
        self.outputs: np.ndarray | dict[str, np.ndarray] = (
            self._outputs if several else self._outputs[None]
        )
        self._design = self._varied(
            design[works], checked.names if checked else stated_names(priors or {})
        )
        self._failed_design = design.loc[~works, list(self._design)].to_numpy()
        self._failed_design = self._failed_design[np.isfinite(self._failed_design).all(1)]
        self._priors = checked or self._completed(priors or {}, constraints)
        if self._spans_priors:
            self._notices += _coverage_notices(self._design, self._priors)
        self._take_inputs(inputs, list(design))

    def _take_inputs(self, inputs: str | Sequence[str], columns: Sequence[str]) -> None:
        """One that is the same in every run has been left out, with a warning."""
        names = [inputs] if isinstance(inputs, str) else list(map(str, inputs))
        for name in (name for name in names if name not in columns):
            raise InputError(
                f"The input {name!r} is no column of the runs. {did_you_mean(name, columns)}"
            )
        self.inputs = tuple(name for name in dict.fromkeys(names) if name in self._design)
        if len(self.inputs) == self._design.shape[1]:
            raise InputError(
                "Every column of the runs is among `inputs`, which leaves nothing to fit."
            )
        if self._priors.table.tied[[self._priors.names.index(name) for name in self.inputs]].any():
            raise InputError("An input is known, so it can have no joint prior and no constraint.")

    @property
    def parameters(self) -> pd.DataFrame:
        """The runs that are used."""
        return self._priors.labelled(self._design)

    def _completed(self, given: Mapping[Any, Any], constraints: Any) -> Priors:
        """With a uniform prior over its runs for each parameter that has none."""
        names = list(self._design)
        own = [make_priors(given, among=names)] if given else []
        ranges = {
            n: (c.min(), c.max())
            for n, c in self._design.items()
            if not own or n not in own[0].names
        }
        every = Priors.joined(own + [make_priors(ranges)] if ranges else own)
        return every.named(names).constrained(checked_constraints(constraints))

    def _under(self, given: Mapping[Any, Any] | None, constraints: Any) -> "Ensemble":
        """The same runs, with other priors for some of the parameters, or further constraints."""
        other, priors = copy.copy(self), self._priors
        if given is not None:
            check_mapping(given)
            _check_names(stated_names(given), self._design)
            priors = priors.replaced_by(make_priors(given, among=priors.names))
        other._priors = priors.constrained(checked_constraints(constraints))
        other._notices = [each for each in self._notices if each.code != "prior_beyond_runs"]
        other._notices += _coverage_notices(self._design, other._priors)
        return other

    @classmethod
    def _with_priors(
        cls, parameters: pd.DataFrame, outputs: Any, priors: Priors, **described: Any
    ) -> "Ensemble":
        """For runs that were drawn from priors that are already checked."""
        return cls(parameters, outputs, cast(Any, priors), **described)

    def _without(self, labels: pd.Index) -> "Ensemble":
        """The same, less some runs."""
        fewer, kept = copy.copy(self), ~self._design.index.isin(labels)
        fewer._design = self._design[kept]
        fewer._outputs = {key: matrix[kept] for key, matrix in self._outputs.items()}
        fewer.outputs = fewer._outputs.get(None, fewer._outputs)
        return fewer

    def _only_output(self, key: Any, name: str) -> "Ensemble":
        """With one of its outputs, under another name."""
        other = copy.copy(self)
        for part in ("_outputs", "_times", "_periods", "_units", "_stamps"):
            own = getattr(self, part)
            setattr(other, part, {name: own[key]} if key in own else {})
        other._stated_units, other.outputs = (
            {name} if key in self._stated_units else set(),
            other._outputs,
        )
        return other

    def _of_fewer(self, names: Sequence[str], outputs: dict[Any, np.ndarray]) -> "Ensemble":
        """With only those parameters, no inputs, and other outputs at the same steps."""
        other, kept = copy.copy(self), self._design.columns.get_indexer(names)
        other._design, other._failed_design = (
            self._design[list(names)],
            self._failed_design[:, kept],
        )
        other._priors, other.inputs = self._priors.named(names), ()
        other._outputs, other.outputs = outputs, outputs.get(None, outputs)
        return other

    def _varied(self, design: pd.DataFrame, stated: Collection[str]) -> pd.DataFrame:
        """The parameters that the runs can say something about."""
        if len(design) < fewest_runs(design.shape[1]):
            raise InputError(
                f"{len(design)} runs are usable ({len(self.failed)} failed), too few for "
                f"{design.shape[1]} parameters. Ten or more runs per parameter work well."
            )
        _check_names(stated, design)
        constant = [name for name, column in design.items() if column.min() == column.max()]
        for name in constant:
            said = f"{name!r} is {design[name].iloc[0]:g} in every run, so it cannot be calibrated."
            if name in stated or len(constant) == design.shape[1]:
                raise InputError(f"{said} Vary it in the runs, or remove it and its prior.")
            self._notices.append(
                Notice(
                    "constant_parameter",
                    f"{said} It was left out. Vary it in the runs if it is to be fitted.",
                )
            )
        return design.drop(columns=constant)

    def __len__(self) -> int:
        return len(self._design)

    def __repr__(self) -> str:
        fitted = [name for name in self._design if name not in self.inputs]
        inputs = f", inputs={list(self.inputs)}" * bool(self.inputs)
        return f"Ensemble({len(self)} runs of {fitted}{inputs})"


class RunsAtDraws(Ensemble):
    """Runs at draws of a posterior, which lie in a small part of the priors."""

    _spans_priors = False


def _failure_notices(rows: np.ndarray, total: int) -> list[Notice]:
    if not len(rows):
        return []
    shown = ", ".join(map(str, rows[:10] + 1)) + (", ..." if len(rows) > 10 else "")
    message = (
        f"{len(rows)} of {total} runs are empty, cut short or not finite, and were set aside "
        f"(counting from 1: {shown}). If they share a corner of the priors, the emulator is "
        "guessing there: run them again, or narrow the priors."
    )
    return [Notice("failed_runs", message, float(len(rows)))]


def _check_names(stated: Collection[str], design: pd.DataFrame) -> None:
    for name in stated:
        if name not in design:
            raise InputError(
                f"There is a prior for {name!r}, but no such parameter. "
                + did_you_mean(name, design)
            )


def _coverage_notices(design: pd.DataFrame, priors: Priors) -> list[Notice]:
    notices = []
    for name, options in priors.options.items():
        for code, option in enumerate(() if are_numbers(options) else options):
            if code not in design[name].to_numpy():
                raise InputError(
                    f"No usable run has {name} = {option!r}, so nothing is known of that option. Add "
                    "runs with it, or remove it from the Choice."
                )
    for (name, column), (low, high) in zip(
        design.items(), priors.table.marginal_quantile([0.05, 0.95]).T
    ):
        first, last = column.min(), column.max()
        if low > last or high < first:
            raise InputError(
                f"The prior of {name!r} (90% within {low:.4g} to {high:.4g}) misses its runs "
                f"({first:.4g} to {last:.4g}). Check its units, or run the simulator over the prior."
            )
        beyond = max(first - low, high - last) / (last - first)
        if beyond > max(SAFE_EXTRAPOLATION, _SAFE_GAPS / len(column)):
            message = (
                f"The prior of {name!r} reaches {beyond:.0%} of the runs' range ({first:.4g} to "
                f"{last:.4g}) beyond it, where the emulator extrapolates. Add runs there, or "
                "narrow the prior."
            )
            notices.append(Notice("prior_beyond_runs", message, float(beyond)))
    return notices
