"""An observable against μ, from independent ensembles."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Real


@dataclass(frozen=True)
class Curve:
    """One observable at rising μ ≥ 0."""

    mu: Real
    value: Real
    error: Real
    flags: tuple[frozenset[str], ...]

    def doubts(self, points: Iterable[int]) -> frozenset[str]:
        return frozenset().union(*(self.flags[point] for point in points))


def propagated(function: Callable[[Real], Real], values: Real, errors: Real) -> Real:
    """The error of a function of independent values. It need not be smooth on the scale of their errors."""
    return np.linalg.norm([function(values + step) - function(values - step) for step in np.diag(errors)], axis=0) / 2
