"""A template's format, such as ``{{k:.2f}}``, decides which values a simulator really gets."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, Notice
from calibro_jax._simulators.templates import as_written

Layouts = Mapping[str, Sequence[str]]
_NOTABLE_SHARE = 1e-3  # of the runs' range: posteriors narrower than a few of these are rare


def written_design(design: pd.DataFrame, layouts: Layouts) -> pd.DataFrame:
    """The design as the simulator reads it."""
    written = design.copy()
    for name in design:
        if any(layouts.get(name, ())):
            written[name] = [as_written(float(value), layouts[name]) for value in design[name]]
    return written


def sent_design(design: pd.DataFrame, layouts: Layouts) -> pd.DataFrame:
    """What to fill in. A name in several formats is rounded first, so that all say the same."""
    return written_design(design, {name: each for name, each in layouts.items() if len(each) > 1})


def rounding_notices(design: pd.DataFrame, layouts: Layouts) -> list[Notice]:
    """A warning for each parameter that is rounded coarsely, and an error if nothing is left."""
    notices = []
    for name, column in written_design(design, layouts).items():
        moved, span = np.abs(column - design[name]).max(), np.ptp(design[name])
        if not moved > _NOTABLE_SHARE * span:
            continue
        shown = " and ".join(f"{{{{{name}:{each}}}}}" for each in layouts[name] if each)
        if column.nunique() == 1:
            raise InputError(
                f"{shown} writes {column.iloc[0]:g} for every value in the prior of {name!r}. "
                f"Write {{{{{name}}}}}, or give the format more digits."
            )
        message = (
            f"{shown} rounds {name!r} by up to {moved:.2g}, to {column.nunique()} different values. "
            "The emulator learns from the values as written, and interpolates between them. Unless "
            f"the program needs this format, write {{{{{name}}}}}."
        )
        notices.append(Notice("rounded_parameter", message, float(moved)))
    return notices
