"""One estimate from several fits to the same data (Jay and Neil, arXiv:2008.01069)."""

import math
from collections.abc import Iterable

import numpy as np

from ..arrays import Real
from ..statistics.gamma_method import Estimate

POOR_FIT = 0.01


def akaike(chi2: Real | float, parameters: int, left_out: int) -> Real:
    """The logarithm of a fit's weight. A point that is left out costs as much as a parameter."""
    return -np.asarray(chi2) / 2 - parameters - left_out


def normalised(log_weights: Real) -> Real:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def average(values: Real, errors: Real, weights: Real) -> tuple[float, float]:
    """The mean, and an error that includes the spread of the values. The weights sum to 1."""
    mean = float(weights @ values)
    return mean, math.sqrt(weights @ (errors**2 + (values - mean) ** 2))


def probability(chi2: float, freedom: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, chi2)) if freedom > 0 else 1.0


def all_flags(estimates: Iterable[Estimate]) -> frozenset[str]:
    return frozenset[str]().union(*(estimate.flags for estimate in estimates))


def pooled(estimates: Iterable[Estimate]) -> Estimate:
    """The weighted mean of independent estimates of one number, of which there is at least one.

    Flagged ones are left out. If all are flagged, it is the first one that has a value.
    """
    estimates = list(estimates)
    sound = [estimate for estimate in estimates if not estimate.flags and math.isfinite(estimate.error)]
    if not sound:
        return next((estimate for estimate in estimates if math.isfinite(estimate.value)), estimates[0])
    if len(sound) == 1 or not all(estimate.error for estimate in sound):
        return min(sound, key=lambda estimate: estimate.error)
    values, weights = np.array([(estimate.value, estimate.error**-2) for estimate in sound]).T
    return Estimate(float(np.average(values, weights=weights)), weights.sum() ** -0.5, max(e.tau for e in sound))


def rank(estimate: Estimate) -> tuple[bool, bool, int, float]:
    """The better of two estimates of one number has the lower rank."""
    error = estimate.error if estimate.error >= 0 else math.inf
    return math.isnan(estimate.value), math.isinf(error), len(estimate.flags), error
