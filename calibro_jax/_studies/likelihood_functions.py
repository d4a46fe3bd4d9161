"""Likelihoods that a study names as ``"file.py:function"``. They are code, so only ``--simulate`` runs them."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading.logs import SeriesSource
from calibro_jax._studies.study_file import Study


def _function(source: SeriesSource, path: Path, name: str) -> Any:
    place = f"The likelihood of {source.name!r}"
    if not path.is_file():
        raise InputError(f"{place} is in {path}, but there is no such file.")
    sys.path.insert(0, str(path.parent))
    try:
        defined = runpy.run_path(str(path), run_name=path.stem)
    except Exception as error:
        raise InputError(
            f"{place} is in {path}, which fails with {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.remove(str(path.parent))
    if not callable(defined.get(name)):
        names = [key for key, value in defined.items() if callable(value)]
        raise InputError(f"{place}: {path} has no function {name!r}. {did_you_mean(name, names)}")
    return defined[name]


def with_likelihood_functions(study: Study, may_run_code: bool) -> Study:
    """With each such function loaded."""
    series = []
    for source in study.series:
        if source.likelihood_code is not None:
            if not may_run_code:
                raise InputError(
                    f"The likelihood of {source.name!r} is code, in {source.likelihood_code[0]}. If you trust "
                    "that file, add --simulate, which lets a study run code."
                )
            source = replace(source, likelihood=_function(source, *source.likelihood_code))
        series.append(source)
    return replace(study, series=tuple(series))
