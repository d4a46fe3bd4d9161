"""A posterior as the prior of a later fit."""

from collections.abc import Sequence
from typing import Any

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._inference.fitted_model import FittedModel


def prior_from(model: FittedModel, names: Sequence[str] | None = None) -> dict[Any, Any]:
    """The offsets of clocks and sensors belong to their record, and are left out."""
    own = model.simulator_priors.names
    wanted = [names] if isinstance(names, str) else names or own
    for name in (name for name in wanted if name not in own):
        raise InputError(f"The simulator has no parameter {name!r}. {did_you_mean(name, own)}")
    earlier = model.priors.as_earlier_fit(model.draws, model.posterior.weights).only(wanted)
    return {earlier.names: earlier}
