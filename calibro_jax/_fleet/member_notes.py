"""What each member's row says against its posterior."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from calibro_jax._errors import Notice
from calibro_jax._fleet.pooling import Pooled, is_sound

_FAR = 3.0  # sds of the population: a parameter that lies so far out is named as what sets a member apart


def _apart(pooled: Pooled, place: int, names: Sequence[str]) -> Notice:
    cavity, count = pooled.cavities[0], len(names)
    away = (pooled.fits.means[0][place] - cavity.mean[place]) / np.linalg.norm(
        cavity.root[place], axis=1
    )
    far = [
        f"{name} is far {'higher' if z > 0 else 'lower'}"
        for name, z in zip(names, away[:count])
        if abs(z) > _FAR
    ]
    seen = "The model misses it far more than it misses the others"
    if far and not pooled.misfits[place]:
        seen = f"Its {' and its '.join(far)} than the others'"
    message = (
        f"{seen}, so it was fitted alone and has no say in the population. "
        "Check its readings, their unit, and its inputs."
    )
    return Notice("does_not_belong", message, float(np.abs(away[:count]).max()))


def _notes(pooled: Pooled, place: int, names: Sequence[str]) -> Iterator[Notice]:
    fits = pooled.fits
    if not pooled.belongs[place]:
        yield _apart(pooled, place, names)
    elif pooled.misfits[place] and not pooled.populations:
        yield Notice(
            "poor_fit",
            "The model misses it far more than it misses the others, so its values may be wrong. "
            "Check its readings.",
        )
    if fits.doubts.beyond[place]:
        message = (
            "It fits poorly and lies at the edge of the priors, so its values "
            "are limits at best. Check its unit, or widen the priors."
        )
        yield Notice("at_bound", message, float(fits.misfit[place]))
    if fits.doubts.uneven[place]:
        message = (
            f"Its effective sample size is only {fits.ess[place]:.0f}, so "
            "its intervals may be wrong. Fit it with `calibrate`."
        )
        yield Notice("low_ess", message, float(fits.ess[place]))
    if fits.doubts.rival[place]:
        message = (
            "Its readings fit in more than one way, and its intervals may cover "
            "only one. Narrow the priors, or fit it with `calibrate`."
        )
        yield Notice("many_modes", message)
    if fits.doubts.unknown[place]:
        error = float(fits.emulator_error[place])
        message = (
            f"There the emulator errs by {error:.2g} times the readings' "
            "error, so its intervals are wide and rough. Add runs."
        )
        yield Notice("emulator_coarse", message, error)


def member_notes(
    pooled: Pooled, rows: np.ndarray, earlier: Mapping[int, Sequence[Notice]], names: Sequence[str]
) -> dict[int, tuple[Notice, ...]]:
    """By row, for those that have any."""
    found = {row: tuple(each) for row, each in earlier.items() if each}
    doubted = np.any([~pooled.belongs, pooled.misfits, *pooled.fits.doubts], axis=0) & is_sound(
        pooled.fits
    )
    for place in np.flatnonzero(doubted).tolist():
        found[int(rows[place])] = (*_notes(pooled, place, names), *found.get(rows[place], ()))
    return found
