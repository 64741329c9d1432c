"""Correcting a Hessian by how the gradient changed between two points, as in BFGS."""

import numpy as np

from bridgemodels._common.types import Floats
from bridgemodels._optimize.problem import Point

# A Hessian that is off by more than this factor needs replacing, not correcting.
_MOST_TRUSTED = 4.0


def corrected(hessian: Floats, start: Point, end: Point, spread: bool = False) -> Floats:
    """The Hessian made exact along the step, or itself if the step shows nothing reliable.

    With `spread`, all other directions get the root of the same correction. Along a path the
    rows' weights tend to rise or fall together, and most of all in the path's own direction.
    """
    step, change = end.beta - start.beta, end.gradient - start.gradient
    expected = hessian @ step
    modelled, seen = step @ expected, step @ change
    is_inside = np.isfinite(start.loss + end.loss)
    if not (is_inside and 0 < modelled / _MOST_TRUSTED < seen < modelled * _MOST_TRUSTED):
        return hessian
    scale = np.sqrt(seen / modelled) if spread else 1.0
    added, removed = change / np.sqrt(seen), expected * np.sqrt(scale / modelled)
    result = hessian * scale
    result += np.outer(added, added)
    result -= np.outer(removed, removed)
    return result
