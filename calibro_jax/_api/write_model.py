"""`write_model`: the calibrated model as a file."""

import os
from collections.abc import Mapping
from pathlib import Path

from calibro_jax._api.fit import Fit
from calibro_jax._errors import InputError
from calibro_jax._simulators.model_files import write_model_files
from calibro_jax._simulators.simulator import Simulator


def write_model(
    fit: Fit,
    simulator: Simulator,
    path: str | os.PathLike[str],
    *,
    draws: int = 0,
    fixed: Mapping[str, float | str] | None = None,
    seed: int = 0,
) -> list[Path]:
    """Fill a simulator's template with the best estimate, which `Fit.guideline14` is of.

    Args:
        fit: Of that simulator.
        simulator: An `EnergyPlus` model, or a `Command` with a template.
        path: The file. The weather and the other files that it needs are put beside it.
        draws: How many more to write, at posterior draws. Their names end in ``-1``, ``-2`` and so on.
        fixed: The further inputs that the runs had.
        seed: Of the draws.

    Returns:
        The models' paths, with the best estimate's first.

    Raises:
        InputError: The simulator has no template or other parameters, or a file is in the way.

    Example:
        >>> _ = open("box.tpl", "w").write(" ".join("{{%s}}" % n for n in fit.parameter_names))
        >>> box = cj.Command(["simulate", "box"], "out.csv", template="box.tpl")
        >>> [path.name for path in cj.write_model(fit, box, "calibrated/box.txt", draws=1)]
        ['box.txt', 'box-1.txt']
    """
    if not isinstance(fit, Fit) or not isinstance(simulator, Simulator):
        raise InputError("Pass a fit, and then a cj.EnergyPlus or a cj.Command with a template.")
    return write_model_files(fit._model, simulator, Path(path), fixed or {}, draws, seed)
