"""Records as JSON values and a list of arrays, under names that are the file format.

No stored name is taken from the code. To rename a class or an attribute, change only the right-hand
sides of `_RECORDS`. To store anything more, raise the format and add a fixture to the tests. A field
that an earlier format lacks takes its class's default, which must mean what that format meant.
"""

import json
import math
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._calibrator import problem
from calibro_jax._calibrator.problem import Member, Series, SeriesSettings
from calibro_jax._calibrator.tuning import Doubts
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.likelihood_settings import FUNCTION
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.transforms import Transform
from calibro_jax._diagnosis.analysis import RecordFault, ResidualAnalysis
from calibro_jax._diagnosis.changes import Change
from calibro_jax._diagnosis.confirmation import Cause
from calibro_jax._diagnosis.term_drivers import Drivers
from calibro_jax._diagnosis.term_shapes import TermShapes
from calibro_jax._emulator.hyperparameters import Hyperparameters
from calibro_jax._emulator.scaling import Combination
from calibro_jax._emulator.sensor import Sensor
from calibro_jax._emulator.training import Training
from calibro_jax._errors import Notice
from calibro_jax._fleet.member_fits import MemberFits
from calibro_jax._fleet.records import Fitted, FittedBatch, FleetCause, FleetModel, PooledPopulation
from calibro_jax._fleet.sites import Sites
from calibro_jax._inference.correction_records import Correction, MissingTerm
from calibro_jax._inference.discrepancy import DiscrepancyFit
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.kept_emulator import EmulatedSeries, KeptEmulator
from calibro_jax._inference.loop_records import ConfirmingRuns, KeptRuns, SearchRecord
from calibro_jax._inference.working import Working
from calibro_jax._priors.prior_parts import Correlated, Fractions, Options, Walls
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._priors.priors import Priors
from calibro_jax._results.search import ensemble_of, kept_runs
from calibro_jax._runtime.small_matrices import Normal
from calibro_jax._sampling.ais import AnnealedSample
from calibro_jax._sampling.estimate import Estimate
from calibro_jax._screening.record import LeftOut, Record
from calibro_jax._time.zones import with_zone, zone_name

_LARGEST_INLINE = 64  # values: a smaller array costs less as text than as a netCDF variable


def _alike(names: str) -> dict[str, str]:
    """Fields whose attributes have their stored names."""
    return {name: name for name in names.split()}


# Stored name: (class, {stored field: attribute}).
_RECORDS: dict[str, tuple[type, dict[str, str]]] = {
    "FitRecord": (
        FittedModel,
        _alike(
            "method seed priors several series best_fit posterior evidence log_evidence "
            "notices versions source evidence_emulator_sd runs search confirming correction"
        ),
    ),
    "SeriesRecord": (
        FittedSeries,
        _alike(
            "name key measured training basis offset error discrepancy mean variance overview record "
            "simulated_unit evidence_likelihood working own own_values bands"
        ),
    ),
    "ModelError": (
        ResidualAnalysis,
        _alike(
            "residual causes total_variance white_variance slow_variance memory structured "
            "unexplained_sd widened_variance too_short degrees_of_freedom beyond_emulator faults "
            "widening emulator_doubt emulator_ceiling covariance shift share floor estimated changes"
        ),
    ),
    "Change": (Change, _alike("parameter start starts end before amount sd probability alike")),
    "Correction": (Correction, _alike("posterior draws terms")),
    "MissingTerm": (
        MissingTerm,
        _alike(
            "shapes amounts simulated term total noise_variance slow_variance amplitudes memory"
        ),
    ),
    "TermShapes": (TermShapes, _alike("causes fitted usable path_weights turns scaled")),
    "Drivers": (Drivers, _alike("conditions output slopes time")),
    "RecordFault": (RecordFault, _alike("code size finding remedy")),
    "Record": (
        Record,
        _alike("left_out screened borne_out notes subtracted clock sensor new_noise degree_days"),
    ),
    "LeftOut": (LeftOut, _alike("column reason rows steps time values")),
    "Cause": (Cause, _alike("boundary p_value confirmed alike delay shape r2 r2_hdi scales")),
    "DiscrepancyFit": (DiscrepancyFit, _alike("run rank guide solver_error shares_settled")),
    "Combination": (Combination, _alike("low high sharpness turn")),
    "Training": (
        Training,
        _alike(
            "design offset basis coefficients kernels loo_error loo_variance truncation bend "
            "trusted_variance combination"
        ),
    ),
    "Hyperparameters": (Hyperparameters, _alike("amplitude nugget floor roughness kernel")),
    "Priors": (Priors, _alike("names descriptions table options constraints")),
    "PriorTable": (PriorTable, _alike("kind low high location scale active excess slope parts")),
    "Correlated": (Correlated, _alike("columns mixing log_peaks means whitening cells")),
    "Fractions": (Fractions, _alike("columns total log_constant")),
    "Options": (Options, _alike("columns edges values")),
    "Walls": (Walls, _alike("columns slopes limits inside log_mass")),
    "Run": (
        AnnealedSample,
        _alike(
            "positions log_weights temperatures path_log_evidence path_efficiency "
            "evaluations ess_wanted"
        ),
    ),
    "KeptRuns": (
        KeptRuns,
        _alike("design outputs times failures weather weather_time units stamps"),
    ),
    "Search": (
        SearchRecord,
        _alike("stopped runs first_design batches error noise unexplored influence inert unused"),
    ),
    "ConfirmingRuns": (
        ConfirmingRuns,
        _alike("roles parameters rmse emulator_error excess failed bias values misfit drop"),
    ),
    "Working": (Working, _alike("response sd link own near counts simulated log_densities")),
    "EmulatorRecord": (KeptEmulator, _alike("priors keys series runs notices inputs")),
    "EmulatedSeries": (EmulatedSeries, _alike("training loo_rmse overview transform sensor")),
    "FleetRecord": (
        FleetModel,
        _alike(
            "seed priors ensembles labels inputs shared covariates several names series measured reasons notes "
            "batches positions cavities log_evidences log_evidence_sds ess emulator_errors belongs log_odds "
            "population common_error causes log_evidence notices versions source"
        ),
    ),
    "FleetBatch": (FittedBatch, _alike("rows members trainings fitted")),
    "FleetBands": (Fitted, _alike("mean sd expected error_sd low high scale")),
    "FleetCause": (FleetCause, _alike("series name p_value confirmed alike members scales shape")),
    "FleetSeries": (Series, _alike("processes named centre slope scale settings")),
    "FleetSeriesSettings": (
        SeriesSettings,
        _alike("key kind transform limits stated confidence known summed"),
    ),
    "Population": (
        PooledPopulation,
        _alike(
            "coefficients roots error_means error_roots covariate_means covariate_sds regressors sites rounds"
        ),
    ),
    "Sites": (Sites, _alike("at slope precision constant cavity_mean excess excess_form")),
    "Member": (Member, _alike("records inputs")),
    "MemberRecord": (
        problem.Record,
        _alike("observed weight noise_sd elapsed per_year offset basis truncation"),
    ),
    "Normal": (Normal, _alike("mean root")),
    # These two are only in a fleet's folder, where they are read by the code that wrote them alone.
    "MemberFits": (MemberFits, _alike(" ".join(MemberFits._fields))),
    "Doubts": (Doubts, _alike(" ".join(Doubts._fields))),
    "Transform": (Transform, _alike("kind smallest")),
    "Sensor": (Sensor, _alike("place known picks transform")),
    "Estimate": (Estimate, _alike("estimate se")),
    "Notice": (Notice, _alike("code message figure")),
    "Measurements": (
        Measurements,
        _alike(
            "observed boundary noise_sd noise_confidence angles time name unit transform aggregate "
            "likelihood limits heat_content"
        ),
    ),
}
_STORED_NAMES = {kind: name for name, (kind, _) in _RECORDS.items()}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A record as JSON values. Its arrays are appended to ``arrays`` and named by position."""
    if isinstance(value, pd.IntervalIndex):
        return {"starts": encode(value.left, arrays), "ends": encode(value.right, arrays)}
    if isinstance(value, Measurements) and callable(value.likelihood):
        value = value._with(likelihood=FUNCTION)
    if isinstance(value, Measurements) and value.periods is not None:
        value = value._with(time=value.periods, periods=None)
    if isinstance(value, pd.DatetimeIndex):
        return {
            "dates": encode(value.asi8, arrays),
            "zone": zone_name(value),
            "name": encode(value.name, arrays),
        }
    if isinstance(value, pd.Index):
        return {"numbers": encode(value.to_numpy(), arrays), "name": encode(value.name, arrays)}
    if isinstance(value, np.ndarray):
        if value.dtype == bool and value.size > _LARGEST_INLINE:  # netCDF has no such type.
            return {"flags": encode(value.astype(np.int8), arrays)}
        if value.size <= _LARGEST_INLINE:
            return {"values": value.tolist(), "dtype": value.dtype.name, "shape": value.shape}
        arrays.append(np.ascontiguousarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, Ensemble):
        parts = (
            kept_runs(value, value._design),
            value._priors,
            value.inputs,
            sorted(value._stated_units, key=str),
        )
        return {"ensemble": encode(parts, arrays)}
    if isinstance(value, pd.DataFrame):
        columns = {
            name: each.to_numpy(float, na_value=np.nan)
            if each.dtype.kind in "biuf"
            else each.astype(object).where(each.notna(), None).tolist()
            for name, each in value.items()
        }
        return {
            "table": encode(columns, arrays),
            "index": encode(value.index.tolist(), arrays),
            "name": value.index.name,
        }
    if isinstance(value, pd.Timestamp):
        return {"moment": value.isoformat()}
    if isinstance(value, tuple | list) and type(value) not in _STORED_NAMES:
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {
            "pairs": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]
        }
    if name := _STORED_NAMES.get(type(value)):
        stored = _RECORDS[name][1].items()
        return {
            "record": name,
            "fields": {key: encode(getattr(value, a), arrays) for key, a in stored},
        }
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return tuple(decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "ensemble" in value:
        kept, priors, inputs, stated = decode(value["ensemble"], arrays)
        runs = ensemble_of(kept, priors)
        runs.inputs, runs._stated_units = inputs, set(stated)
        return runs
    if "table" in value:
        index = pd.Index(decode(value["index"], arrays), name=value["name"], tupleize_cols=False)
        return pd.DataFrame(decode(value["table"], arrays), index)
    if "moment" in value:
        return pd.Timestamp(value["moment"])
    if "starts" in value:
        edges = decode(value["starts"], arrays), decode(value["ends"], arrays)
        return pd.IntervalIndex.from_arrays(*edges, closed="left")
    if "flags" in value:
        return decode(value["flags"], arrays).astype(bool)
    if "values" in value:
        return np.array(value["values"], value["dtype"]).reshape(value["shape"])
    if "pairs" in value:
        return {key: decode(item, arrays) for key, item in value["pairs"]}
    if "numbers" in value:
        return pd.Index(decode(value["numbers"], arrays), name=decode(value["name"], arrays))
    if "dates" in value:
        dates = pd.DatetimeIndex(
            decode(value["dates"], arrays).view("M8[ns]"), name=decode(value["name"], arrays)
        )
        return with_zone(dates, value["zone"])
    kind, attributes = _RECORDS[value["record"]]
    return kind(**{attributes[key]: decode(item, arrays) for key, item in value["fields"].items()})


def pack(value: Any) -> tuple[bytes, np.ndarray]:
    """A record as a manifest and one array of bytes.

    A fleet has thousands of arrays, which netCDF is slow to take singly.
    """
    arrays: list[np.ndarray] = []
    record = encode(value, arrays)
    arrays = [each.astype(each.dtype.newbyteorder("<")) for each in arrays]
    manifest = {"packed": record, "arrays": [(each.dtype.str, each.shape) for each in arrays]}
    joined = np.frombuffer(b"".join(each.tobytes() for each in arrays), np.uint8)
    return json.dumps(manifest, default=str).encode(), joined


def unpack(manifest: bytes, joined: np.ndarray) -> Any:
    """The inverse of `pack`."""
    found, arrays, first = json.loads(manifest), [], 0
    for dtype, shape in found["arrays"]:
        size = np.dtype(dtype).itemsize * math.prod(shape)
        arrays.append(joined[first : (first := first + size)].copy().view(dtype).reshape(shape))
    return decode(found["packed"], arrays)


def digest(manifest: bytes, arrays: list[np.ndarray]) -> str:
    """A checksum of everything that is restored."""
    total = sha256(manifest)
    for array in arrays:
        total.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return total.hexdigest()
