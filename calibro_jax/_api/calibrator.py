"""`calibrator`: a calibration as a pure function of a key and a record."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from calibro_jax._api.emulator import Emulator
from calibro_jax._api.sources import source_of, takes_inputs
from calibro_jax._calibrator.batches import batch_width
from calibro_jax._calibrator.one_record import as_floats, set_up, with_readings
from calibro_jax._calibrator.posterior import Effort, Guide, Plan, posterior
from calibro_jax._calibrator.problem import Member, Problem
from calibro_jax._calibrator.sources import ONLY
from calibro_jax._calibrator.tuning import doubts, tune
from calibro_jax._data.ensemble import SAFE_EXTRAPOLATION, Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import named_series
from calibro_jax._errors import InputError, check_whole, warn
from calibro_jax._inference.known_inputs import input_values
from calibro_jax._results.naming import as_parameters
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.precision import new_views, with_exact_products
from calibro_jax._runtime.threads import fitting
from calibro_jax._runtime.transformable import refuse_traced, split_digits, transformable

_STATIC = {"static": True}


class Inferred(NamedTuple):
    """What a `Calibrator` finds for one record, in the user's units and the priors' order. It is a pytree.

    Attributes:
        mean: The posterior mean of each parameter, (P,).
        sd: Its standard deviation, (P,).
        draws: (n, P). Use them with the weights.
        log_weights: (n,). Their exponentials sum to one.
        log_evidence: The natural log of the density of the record.
        ess: The effective number of draws.
        reliable: False where the weights are too uneven, a second mode was left out, the emulator does not
            know that region, or the record lies beyond the priors. Fit such a record with `calibrate`.

    Example:
        >>> found = infer(jax.random.key(0), decayed)
        >>> second_moment = jax.numpy.exp(found.log_weights) @ found.draws**2
    """

    mean: jax.Array
    sd: jax.Array
    draws: jax.Array
    log_weights: jax.Array
    log_evidence: jax.Array
    ess: jax.Array
    reliable: jax.Array


def _infer(
    plan: Plan, effort: Effort, data: tuple[Problem, Member, Array], key: Array, arguments: Any
) -> Inferred:
    (problem, member, spanned), (observed, inputs) = data, arguments
    member = with_readings(member, observed)._replace(
        inputs=member.inputs if inputs is None else inputs
    )
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    found = with_exact_products(posterior)(
        plan, problem, effort, member, Guide.unpooled(problem), key
    )
    draws, doubted = found.draws[0], jnp.stack(doubts(problem, found)).any()
    for record in member.records:
        doubted |= jnp.isinf(record.observed).any()
    doubted |= ~jnp.concatenate([jnp.isfinite(each.observed) for each in member.records]).any()
    if spanned.size:
        doubted |= ~jnp.all((member.inputs >= spanned[0]) & (member.inputs <= spanned[1]))
    z = problem.parameters(draws.positions)
    mean = draws.weights @ z
    return Inferred(
        mean=mean,
        sd=jnp.sqrt(draws.weights @ (z - mean) ** 2),
        draws=z,
        log_weights=draws.log_weights - draws.log_integral,
        log_evidence=found.log_evidences.sum(),
        ess=draws.ess,
        reliable=~doubted,
    )


@jax.jit
def _call(infer: "Calibrator", key: Array, arguments: Any) -> Inferred:
    function = functools.partial(_infer, infer._plan, infer._effort)
    return transformable(function, infer._width)(infer._digits, key, arguments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Calibrator:
    """A calibration as a pure function, for ``jit``, ``vmap``, ``grad`` and sharding. It is a pytree.

    Attributes:
        parameter_names: The order of the parameters in its results.

    Example:
        >>> records = decayed * np.array([[1.0], [1.1], [0.9]])
        >>> found = jax.vmap(infer)(jax.random.split(jax.random.key(0), 3), records)
        >>> found.mean.shape
        (3, 2)
    """

    _digits: Any
    parameter_names: tuple[str, ...] = field(metadata=_STATIC)
    _plan: Plan = field(metadata=_STATIC)
    _effort: Effort = field(metadata=_STATIC)
    _width: int = field(metadata=_STATIC)
    _steps: tuple[tuple[str, int], ...] = field(metadata=_STATIC)  # by series
    _input_names: tuple[str, ...] | None = field(metadata=_STATIC)  # None for a JAX simulator

    def __call__(self, key: Any, observed: Any, inputs: Any = None) -> Inferred:
        """Calibrate one record. It computes in float64, and takes and gives the caller's precision.

        Args:
            key: A JAX random key. The same key gives the same result.
            observed: (N,), at the steps and in the unit of the measurements that it was made with, or a dict
                of those by series. NaN is a gap.
            inputs: In place of those that it was made with, in the same form.

        Returns:
            An `Inferred`, which is differentiable by ``observed`` and ``inputs`` in reverse mode.

        Raises:
            InputError: A shape or a name is wrong.
        """
        return _call(
            new_views(self), _key_data(key), (self._readings(observed), self._inputs(inputs))
        )

    def _readings(self, observed: Any) -> list[Array]:
        names = [name for name, _ in self._steps]
        if not isinstance(observed, Mapping) and len(names) == 1:
            observed = {names[0]: observed}
        if not isinstance(observed, Mapping) or set(observed) != set(names):
            raise InputError(f"observed must be a dict with the keys {names}.")
        found = [
            jnp.asarray(getattr(observed[name], "values", observed[name]), dtype=float)
            for name in names
        ]
        for values, (name, steps) in zip(found, self._steps):
            if values.shape != (steps,):
                raise InputError(
                    f"The readings of {name!r} must have shape ({steps},), not {values.shape}. Use jax.vmap for many "
                    "records, and NaN for a step with no reading."
                )
        return found

    def _inputs(self, inputs: Any) -> Any:
        if inputs is None:
            return None
        if self._input_names:
            return as_parameters(inputs, self._input_names)
        example = self._digits[0][1].inputs
        if not any(leaf.size for leaf in jax.tree.leaves(example)):
            raise InputError(
                "This calibrator has no inputs. Make it with `inputs`, and a simulator that takes them."
            )
        if isinstance(inputs, Mapping) and isinstance(example, Mapping):
            inputs = {**example, **inputs}
        inputs = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, dtype=float),
            inputs,
            is_leaf=lambda each: isinstance(each, list),
        )
        if (given := jax.tree.map(jnp.shape, inputs)) != (
            wanted := jax.tree.map(jnp.shape, example)
        ):
            raise InputError(f"inputs must have the shapes {wanted}, not {given}.")
        return inputs

    def __repr__(self) -> str:
        annealed = f", {self._plan.temperatures} temperatures" * (self._plan.temperatures > 1)
        return f"Calibrator({list(self.parameter_names)}, {self._plan.draws} draws{annealed})"


def _key_data(key: Any) -> Array:
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if typed else key
    if getattr(data, "dtype", None) != np.uint32 or data.ndim != 1:
        raise InputError(
            "The first argument must be one random key, as in infer(jax.random.key(0), observed)."
        )
    return jnp.asarray(data).reshape(-1, 2).sum(0, dtype=np.uint32)


def calibrator(
    runs: Ensemble | Emulator | Callable[..., Any],
    measured: Measurements | Mapping[str, Measurements],
    *,
    priors: Mapping[Any, Any] | None = None,
    inputs: Any = None,
    constraints: str | Sequence[str] | None = None,
    seed: int = 0,
) -> Calibrator:
    """Set up and tune a calibration once, for any number of records with the steps of this one.

    Args:
        runs: An `Ensemble`, an `Emulator`, or a JAX function ``simulator(z)`` or ``simulator(z, x)``.
        measured: A record, or a dict of them by series. It gives the steps, the unit, the noise and the
            likelihood. Its readings only show the size of their noise.
        priors: As for `calibrate`. None may be discrete.
        inputs: The values of the runs' known inputs, by name. For a JAX function, its ``x``: any array or dict
            of arrays, and by default the boundary conditions. A call may give others.
        constraints: As for `design`.
        seed: Of the records that it is tuned on, which are simulated from the priors.

    Returns:
        The `Calibrator`.

    Raises:
        InputError: The runs and the measurements do not match, or a setting is one that only `calibrate` takes.

    Example:
        >>> infer = cj.calibrator(decay, cups["cup 0"], priors=rates)
        >>> bool(infer(jax.random.key(0), decayed).reliable)
        True
    """
    refuse_traced("cj.calibrator", "Make it outside, and call what it returns inside.")
    check_whole("seed", seed, 0)
    series, source = named_series(measured), source_of(runs, priors, constraints)
    spanned = np.zeros((2, 0))
    if source.function is not None:
        if inputs is not None and not takes_inputs(source.function):
            raise InputError(
                "With `inputs`, the simulator must take them as its second argument: simulator(z, x)."
            )
        inputs = None if inputs is None else as_floats(inputs)
    elif list(source.ensembles) != [ONLY]:
        raise InputError("A calibrator takes one ensemble. For several, use calibrate_fleet.")
    elif source.inputs:
        inputs = pd.DataFrame(
            [input_values(source.ensembles[ONLY], inputs)], columns=list(source.inputs)
        )
        design = source.design(ONLY)[:, len(source.priors.names) :]
        spanned = np.array([design.min(0), design.max(0)]) + [
            [-SAFE_EXTRAPOLATION],
            [SAFE_EXTRAPOLATION],
        ] * np.ptp(design, axis=0)
    elif inputs is not None:
        raise InputError(
            "`inputs` is for runs that span some. Name them, as in cj.Ensemble(..., inputs=['area'])."
        )
    with fitting():
        problem, member, notices = set_up(source, series, inputs)
        plan, effort = tune(problem, member, seed)
    warn(notices)
    return Calibrator(
        split_digits((problem, member, spanned)),
        source.priors.names,
        plan,
        effort,
        batch_width(problem, member),
        tuple((name, len(each)) for name, each in series.items()),
        None if source.function else source.inputs,
    )
