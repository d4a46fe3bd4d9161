"""Where to run the simulator next: the search's own advice, from the runs that a fit keeps."""

import pandas as pd

from calibro_jax._errors import InputError, check_whole
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.offsets import likeliest_readings
from calibro_jax._runtime.threads import fitting
from calibro_jax._search.misses import Misses
from calibro_jax._search.steering import Steering


def _misses(series: FittedSeries) -> Misses:
    training = series.overview or series.training
    assert training is not None
    outputs = training.offset + training.coefficients @ training.basis.T
    return Misses.of(
        series.gaussian, likeliest_readings(series.gaussian, series.record, outputs)[0]
    )


def propose_runs(model: FittedModel, count: int, seed: int) -> pd.DataFrame:
    """The batch of ``count`` runs that ``max_runs`` would make next."""
    check_whole("count", count, 1)
    if (training := model.series[0].overview or model.series[0].training) is None:
        raise InputError("This fit calls the simulator itself, so it needs no further runs.")
    priors = model.simulator_priors
    design = training.design[:, : len(priors.names)]
    failed = design[:0] if model.runs is None else model.runs.design[list(model.runs.failures)]
    with fitting():
        misses = list(map(_misses, model.series))
        advice = Steering(priors.table, seed).advise(
            design, misses, failed, count, size=count, may_stop=False
        )
    return pd.DataFrame(advice.batch, columns=list(priors.names))
