"""Whether a condition scales what a parameter does, as cold raises a cell's resistance.

Such an error has either sign at any value of the condition, so it does not follow the condition by
itself. It is tested as the condition times the parameters' effects. Any error is largest where those
effects are, which would flatter every condition alike. So the test is calibrated on the same
condition moved along the record, where it can have caused nothing.
"""

import numpy as np
from scipy import special

from calibro_jax._diagnosis.errors_in_time import ErrorFit, ErrorModel, span

_SHIFTS = np.linspace(1 / 8, 7 / 8, 12)  # of the record, forwards and reversed
_MOST_NAMED, _FURTHER_LEVEL = 3, 0.01  # of the parameters that one condition scales
# What a prior sd must move the series by, in noise sd, for a condition to be tested for scaling that.
_LEAST_EFFECT, _MOST_DIRECTIONS = 1.5, 8
_RIDGE = 1e-9  # of a column's square: what keeps a column that adds nothing from counting


def main_directions(effects: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Orthonormal columns (count, k) that span most of the effects."""
    if not effects:
        return np.empty((count, 0))
    left, singular, _ = np.linalg.svd(np.column_stack(list(effects.values())), full_matrices=False)
    return left[:, singular > _LEAST_EFFECT][:, :_MOST_DIRECTIONS]


def scaled_effects(condition: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Each column of a condition (n, j), less its mean, times each effect (n, k)."""
    centred = condition - condition.mean(0)
    return (centred[:, :, None] * effects[:, None, :]).reshape(len(effects), -1)


def _shares(
    model: ErrorModel, given: np.ndarray, noise: ErrorFit, groups: list[np.ndarray]
) -> np.ndarray:
    """The share that each group of columns explains, of the whitened residual that ``given`` leaves."""
    point, known, shares = np.array([noise.log_ratio, noise.log_memory]), given.shape[1], []
    solved_given, solved_residual = (
        model.solve(each, point)[0] for each in (given, model.residual[:, None])
    )
    common = given.T @ solved_given
    for group in groups:
        solved = np.hstack([model.solve(group, point)[0], solved_residual])
        cross, own = given.T @ solved, np.column_stack([group, model.residual]).T @ solved
        gram = np.block([[common, cross], [cross.T, own]])
        ridge = np.diag(_RIDGE * np.diag(gram) + 1e-300)
        last = np.linalg.cholesky(gram + ridge)[-1, known:] ** 2
        shares.append(1 - last[-1] / last.sum())
    return np.array(shares)


def _log_tail(share: float, added: float, left: float) -> float:
    tail = special.betainc(left / 2, added / 2, 1 - share)
    return float(np.log(tail)) if tail > 1e-300 else min(-691.0, left / 2 * np.log1p(-share))


def log_p_value(
    model: ErrorModel,
    given: np.ndarray,
    noise: ErrorFit,
    condition: np.ndarray,
    effects: np.ndarray,
    worth: float,
) -> float:
    """ln of the p-value of `scaled_effects`, given other columns and the noise fitted with those.

    One that does not reach ``worth`` is not calibrated, which could only raise it.
    """
    given, own = span(given), scaled_effects(condition, effects)
    added, free = own.shape[1], len(given) - given.shape[1] - 2
    share = _shares(model, given, noise, [own])[0]
    if (plain := _log_tail(share, added, free - added)) > worth:
        return plain
    moved = [
        scaled_effects(np.roll(way, int(shift * len(way)), axis=0), effects)
        for way in (condition, condition[::-1])
        for shift in _SHIFTS
    ]
    chance = _shares(model, given, noise, moved)
    # A Beta distribution with the moments of the chance shares, and none narrower than theory's.
    mean = max(chance.mean(), added / free)
    count = min(added, 2 * mean**2 / (chance.var(ddof=1) + 1e-300))
    return max(plain, _log_tail(share, count, count * (1 - mean) / mean))


def scaled_parameters(
    model: ErrorModel,
    given: np.ndarray,
    noise: ErrorFit,
    condition: np.ndarray,
    effects: dict[str, np.ndarray],
) -> tuple[str, ...]:
    """The parameters whose effects the condition scales, the plainest first. There is at least one."""
    given, found = span(given), list[str]()
    waiting = {name: scaled_effects(condition, each[:, None]) for name, each in effects.items()}
    while waiting and len(found) < _MOST_NAMED:
        shares = dict(zip(waiting, _shares(model, given, noise, list(waiting.values()))))
        best, added = max(shares, key=shares.__getitem__), condition.shape[1]
        chance = _log_tail(shares[best], added, len(given) - given.shape[1] - added)
        if found and chance + np.log(len(waiting)) > np.log(_FURTHER_LEVEL):
            break
        found.append(best)
        given = span(np.hstack([given, waiting.pop(best)]))
    return tuple(found)
