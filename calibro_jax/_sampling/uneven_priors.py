"""Help for a search by gradients where a prior has options or walls, which gradients cannot see."""

import numpy as np
from scipy import special

from calibro_jax._priors.prior_parts import Options, Walls
from calibro_jax._sampling.target import Target

_MARGIN = 2e-3  # of the way from the inside to a wall: enough for differences not to meet it


def _split(target: Target, position: np.ndarray) -> tuple[int, np.ndarray]:
    assert target.priors is not None
    first = len(position) - len(target.priors.kind)
    return first, target.priors.to_parameters(position[first:], np)


def _moved(target: Target, position: np.ndarray, z: np.ndarray, which: np.ndarray) -> np.ndarray:
    assert target.priors is not None
    first = len(position) - len(z)
    return np.append(
        position[:first], np.where(which, target.priors.to_unbounded(z, np), position[first:])
    )


def amid_options(target: Target, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position with each option's coordinate in its middle, and true for all the others."""
    if target.priors is None:
        return position, np.ones(len(position), bool)
    (first, z), discrete = _split(target, position), target.priors.discrete
    return _moved(target, position, z, discrete), np.append(np.ones(first, bool), ~discrete)


def with_other_options(target: Target, position: np.ndarray) -> list[np.ndarray]:
    """Positions that differ from it in their options alone."""
    assert target.priors is not None
    others = target.priors.other_options(_split(target, position)[1])
    return [_moved(target, position, z, target.priors.discrete) for z in others]


def within_options(target: Target, position: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The covariance of a mode, in which each option's coordinate fills that option's share."""
    if target.priors is None:
        return covariance
    first, z = _split(target, position)
    for part in target.priors.parts_of(Options):
        j, k = first + part.columns[0], part.index(z, np)[0]
        covariance[j] = covariance[:, j] = 0
        covariance[j, j] = special.ndtri(
            np.linspace(part.edges[k], part.edges[k + 1], 21)[1::2]
        ).var()
    return covariance


def off_the_walls(target: Target, position: np.ndarray) -> np.ndarray:
    """The position, or one just inside if it is on a wall."""
    for walls in target.priors.parts_of(Walls) if target.priors else ():
        z = _split(target, position)[1]
        if ((inside := walls.nearest(z, np, _MARGIN)) != z).any():
            return _moved(target, position, inside, np.ones(len(z), bool))
    return position
