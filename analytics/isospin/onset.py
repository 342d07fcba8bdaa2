"""The μ at which pions start to condense.

Near it, the square of the pion condensate and n_I/μ are both linear in μ. In chiral perturbation theory at leading
order they are linear in 1/μ⁴. The value is the mean of the zeros of these two lines through the first two condensed
points. Their difference, and that from a parabola through three points, go into the error.
"""

import math

import numpy as np

from ..arrays import Real
from ..statistics.gamma_method import MISSING, SIGNIFICANT, Estimate
from .curves import Curve, propagated

# A finite volume and temperature round the onset. Points below this share of the largest value belong to that tail.
_TAIL = 0.05


def _zeros(mu: Real, y: Real) -> Real:
    """Of the two lines, and of the parabola if there is a third point."""
    reach = y[0] / max(y[1] - y[0], 1e-9 * abs(y[0]), 1e-300)
    line = max(mu[0] - reach * (mu[1] - mu[0]), 0)
    chiral = max(mu[0] ** -4 - reach * (mu[1] ** -4 - mu[0] ** -4), mu[0] ** -4) ** -0.25
    roots = np.roots(np.polyfit(mu, y, len(mu) - 1)).real
    bent = roots[np.abs(roots - line).argmin()] if len(roots) else line
    return np.array([line, chiral, np.clip(bent, 0, mu[0])])


def onset(signal: Curve, power: int) -> Estimate:
    """`signal` is at μ > 0. Its `power` rises linearly from the onset."""
    mu, value, error = signal.mu, signal.value, signal.error
    y, spread = value**power, power * np.abs(value) ** (power - 1) * error
    condensed = np.flatnonzero((value > SIGNIFICANT * error) & (y > _TAIL * y.max(initial=0)))
    if not len(condensed):
        return MISSING
    first = int(condensed[0])
    rising = np.diff(y) > SIGNIFICANT * np.hypot(spread[1:], spread[:-1])
    below = mu[first - 1] if first else 0.0
    if not rising[first : first + 1].any():
        flags = signal.doubts(range(max(first - 1, 0), first + 1)) | {"coarse"}
        return Estimate((below + mu[first]) / 2, (mu[first] - below) / 2, flags=flags)
    used = np.arange(first, first + 2 + rising[first + 1 : first + 2].sum())
    zeros = _zeros(mu[used], y[used])
    place = float(zeros[:2].mean())
    statistical = propagated(lambda shifted: _zeros(mu[used], shifted)[:2].mean(), y[used], spread[used])
    # A point below the first rules out an onset that would have given it a clear signal.
    highest = (value[first - 1] + SIGNIFICANT * error[first - 1]) ** power if first else math.inf
    share = max(highest, 0) / y[first]
    earliest = (below - share * mu[first]) / (1 - share) if share < 1 else 0.0
    total = math.hypot(statistical, np.ptp(zeros))
    is_far = mu[first] - max(place, earliest) > 2 * (mu[first + 1] - mu[first])
    flags = signal.doubts(used) | ({"coarse"} if is_far else set())
    if place < earliest:
        return Estimate((earliest + mu[first]) / 2, (mu[first] - earliest) / 2, flags=flags | {"coarse"})
    return Estimate(place, total, flags=flags)
