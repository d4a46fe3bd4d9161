"""A fit of runs that were aimed at its measurements, with what its confirming runs say of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import pair
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.loop_records import SearchRecord
from calibro_jax._results.expectation import ROLES, estimates
from calibro_jax._results.search import is_borne_out, kept_runs, search_notices
from calibro_jax._results.self_check import self_check
from calibro_jax._results.verification import EARLIER, confirm, verification_notices
from calibro_jax._runtime.threads import fitting
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.fingerprint import fingerprint


def measurements_digest(series: Mapping[str, Measurements]) -> str:
    """Changes with anything that the runs are steered by."""
    parts: list[Any] = [
        (
            name,
            m.observed.tobytes(),
            m._usable.tobytes(),
            np.array(m.noise_sd, float).tobytes(),
            m.transform,
        )
        for name, m in sorted(series.items())
    ]
    parts += [str(m._settings) for _, m in sorted(series.items()) if m._settings.given]
    named = (m for _, m in sorted(series.items()) if m._is_named)
    parts += [
        (fingerprint(getattr(m.likelihood, "func", m.likelihood), {}), m.limits) for m in named
    ]
    return digest_of(parts)


def confirmed(
    model: FittedModel,
    runs: Ensemble,
    design: pd.DataFrame,
    series: Mapping[str, Measurements],
) -> FittedModel:
    """The model, judged by the last rows of ``design``, which were run at its `estimates`."""
    outputs = {}
    for each in model.series:
        paired = pd.DataFrame(pair(runs, each.key, series[each.name])[1], runs.parameters.index)
        outputs[each.name] = paired.reindex(design.index).to_numpy()
    table = design.set_axis([EARLIER] * (len(design) - len(ROLES)) + list(ROLES))
    with fitting():
        if offsets := [name for name in model.priors.names if name not in table]:
            own = estimates(model)[offsets].to_numpy()
            table[offsets] = np.vstack([np.tile(own[0], (len(table) - len(own), 1)), own])
        confirming = confirm(model, table, outputs)
    return replace(model, confirming=confirming, runs=kept_runs(runs, design))


def with_search(model: FittedModel, record: SearchRecord) -> FittedModel:
    """The model with the record of its search, and the warnings of that and of its confirming runs."""
    stopped = record.stopped if is_borne_out(model) else "max_runs"
    model = replace(model, search=replace(record, stopped=stopped))
    notices = (
        *self_check(model),
        *verification_notices(model),
        *search_notices(model),
        *model.notices,
    )
    return replace(model, notices=tuple(dict.fromkeys(notices)))
