"""What a scan in μ shows (arXiv:1509.00087, section 2): half filling, the hole charge, and the sign's first minimum.

The points of a scan are independent ensembles. A point at −μ is the mirror image of the one at μ.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Real
from ..isospin.curves import Curve
from ..statistics.gamma_method import MISSING, SIGNIFICANT, Estimate

SATURATION = 12.0
# The sign peaks at half filling, n_I = 6, and has its first minimum far below. This density lies safely between.
_PAST_MINIMUM_DENSITY = 5.0
_POOR_FIT = 0.01

Results = Mapping[str, Estimate]


def curve(scan: Mapping[float, Results], name: str, odd: bool = False) -> Curve:
    """The points that have a value and an error. `odd` says that the observable changes its sign with μ."""
    usable = {mu: results[name] for mu, results in scan.items() if math.isfinite(results[name].error)}
    chosen = sorted((mu for mu in usable if mu >= 0 or -mu not in usable), key=abs)
    values = [usable[mu].value * (-1 if odd and mu < 0 else 1) for mu in chosen]
    errors = [usable[mu].error for mu in chosen]
    return Curve(np.abs(chosen), np.array(values), np.array(errors), tuple(usable[mu].flags for mu in chosen))


def _crossing(mu: Real, density: Real) -> float:
    """The μ of n_I = 6, by a polynomial in ln(n_I/(12 − n_I)), which is nearly linear in μ."""
    logit = np.log(density / (SATURATION - density))
    return float(np.linalg.solve(np.vander(logit), mu)[-1])


def half_filling(density: Curve, nt: int) -> Estimate:
    """The error has two parts: that of the densities, and that of interpolating between them.

    The value comes from a cubic in ln(n_I/(12 − n_I)) through four points. Without four usable points it comes from a
    straight line, and is flagged `coarse`.
    """
    mu, value, error = density.mu, density.value, density.error
    cells = np.flatnonzero((value[:-1] < SATURATION / 2) & (value[1:] >= SATURATION / 2))
    if not len(cells):
        return MISSING
    low, high = cells[0], cells[0] + 1
    inside = np.minimum(value, SATURATION - value) > SIGNIFICANT * error + 1e-9
    width = mu[high] - mu[low]
    if not inside[low] or not inside[high]:
        return Estimate(mu[low] + width / 2, width / 2, flags=density.doubts((low, high)) | {"coarse"})
    # A further point helps only if the density has clearly moved on.
    rising = np.diff(value) > SIGNIFICANT * np.hypot(error[1:], error[:-1])
    outer = [low - 1] * bool(low > 0 and inside[low - 1] and rising[low - 1])
    outer += [high + 1] * bool(high + 1 < len(mu) and inside[high + 1] and rising[high])
    points, linear = [low, high, *outer], _crossing(mu[[low, high]], value[[low, high]])
    best = _crossing(mu[points], value[points])
    coarse = len(outer) < 2 or not mu[low] <= best <= mu[high]
    if coarse:
        points, best = [low, high], linear
    # This is the error if the slope is unknown. The density bends on the scale 1/nt, and a cubic is of fourth order.
    systematic = (best - mu[low]) * (mu[high] - best) / width
    if not coarse:
        systematic *= min(1, (nt * np.diff(np.sort(mu[points])).max()) ** 4 / 8)
        lower_orders = [_crossing(mu[[low, high, extra]], value[[low, high, extra]]) for extra in outer]
        systematic = max(systematic, *(abs(best - other) for other in (linear, *lower_orders)))
    slopes = [(_crossing(mu[points], value[points] + step) - best) / 1e-3 for step in 1e-3 * np.diag(error[points])]
    return Estimate(
        best, math.hypot(systematic, *slopes), flags=density.doubts(points) | ({"coarse"} if coarse else set())
    )


@dataclass(frozen=True)
class HoleFit:
    """12 − n_I = e^(log_amplitude + nt·charge·μ)."""

    charge: Estimate = MISSING
    log_amplitude: float = math.nan
    chi2: float = math.nan
    points: int = 0


def hole_fit_start(kappa: float) -> float:
    """1.5 μ̃."""
    return -1.5 * math.log(2 * kappa) if kappa > 0 else math.inf


def fit_holes(density: Curve, kappa: float, nt: int) -> HoleFit:
    """A straight line through ln(12 − n_I) at μ > 1.5 μ̃. The error grows by √(χ²/dof) if that exceeds 1.

    Only points at which 12 − n_I exceeds 3 errors are used.
    """
    from scipy.special import chdtrc

    holes = SATURATION - density.value
    used = (density.mu > hole_fit_start(kappa)) & (density.error > 0) & (holes > SIGNIFICANT * density.error)
    if (points := int(used.sum())) < 2:
        return HoleFit(points=points)
    x, y, spread = nt * density.mu[used], np.log(holes[used]), density.error[used] / holes[used]
    line, covariance = np.polyfit(x, y, 1, w=1 / spread, cov="unscaled")
    chi2, freedom = float(np.sum(((y - np.polyval(line, x)) / spread) ** 2)), points - 2
    flags = density.doubts(np.flatnonzero(used))
    flags |= {"coarse"} if not freedom else {"fit"} if chdtrc(freedom, chi2) < _POOR_FIT else set()
    error = math.sqrt(covariance[0, 0] * max(1, chi2 / max(freedom, 1)))
    return HoleFit(Estimate(float(line[0]), error, flags=flags), float(line[1]), chi2, points)


@dataclass(frozen=True)
class SignMinimum:
    """Where the first minimum is, and two points of the scan that it lies between."""

    mu: Estimate = MISSING
    low: float = math.nan
    high: float = math.nan
    # Up to here the scan lies before the minimum.
    before: float = 0.0


def _with_origin(sign: Curve) -> Curve:
    """The sign is 1 at μ = 0, whether or not that was simulated."""
    rest = sign.mu > 0
    flags = (frozenset[str](), *(flags for flags, kept in zip(sign.flags, rest, strict=True) if kept))
    return Curve(np.append(0, sign.mu[rest]), np.append(1, sign.value[rest]), np.append(0, sign.error[rest]), flags)


def sign_minimum(sign: Curve, filled_from: float) -> SignMinimum:
    """The lowest point before the sign first rises significantly, if that is below `filled_from`.

    The bounds are the nearest points on both sides that are significantly higher. The error is that of an even
    distribution between them. If they are the direct neighbours, a parabola in ln(sign) refines the place.
    """
    sign = _with_origin(sign)
    mu, value, error = sign.mu, sign.value, sign.error
    for high in range(2, len(mu)):
        lowest = int(value[:high].argmin())
        higher = value - value[lowest] > SIGNIFICANT * np.hypot(error, error[lowest]) + 1e-12
        if higher[high] and higher[:lowest].any():
            break
    else:
        return SignMinimum()
    if mu[lowest] >= filled_from:
        return SignMinimum()
    low = int(np.flatnonzero(higher[:lowest])[-1])
    place, flags = (mu[low] + mu[high]) / 2, sign.doubts(range(low, high + 1))
    before = mu[low]
    if high - low == 2 and value[lowest] > SIGNIFICANT * error[lowest]:
        curvature, slope, _ = np.polyfit(mu[low : high + 1], np.log(value[low : high + 1]), 2)
        place = before = -slope / (2 * curvature)
    estimate = Estimate(float(place), float(mu[high] - mu[low]) / math.sqrt(12), flags=flags)
    return SignMinimum(estimate, float(mu[low]), float(mu[high]), float(before))


@dataclass(frozen=True)
class Landmarks:
    half_filling: Estimate
    holes: HoleFit
    minimum: SignMinimum
    # The sign is known to fall up to the first of these values of μ, and to have turned by the second.
    falling_to: float
    turned_by: float

    def beyond_minimum(self, mu: float) -> float:
        """The paper's criterion: 1 where lattice artefacts dominate, 0 where not, NaN if the scan cannot tell."""
        if abs(mu) >= self.turned_by:
            return 1.0
        if abs(mu) <= max(self.falling_to, self.minimum.before):
            return 0.0
        return 1.0 if abs(mu) > self.minimum.mu.value + 1e-12 else math.nan


def find_landmarks(scan: Mapping[float, Results], kappa: float, nt: int) -> Landmarks:
    """The landmarks of the results at each μ.

    A point is beyond the minimum also from the first μ at which n_I > 5, or at which n_q − n_I, the slope of ln(sign),
    is clearly positive.
    """
    density = curve(scan, "isospin_density", odd=True)
    filled = density.value - SIGNIFICANT * density.error > _PAST_MINIMUM_DENSITY
    filled_from = density.mu[filled].min(initial=math.inf)
    minimum = sign_minimum(curve(scan, "sign"), filled_from)
    # n_q − n_I is the slope of ln(sign), so even a lone point may tell on which side it lies.
    slope = curve(scan, "density_difference", odd=True)
    clear = (np.abs(slope.value) > SIGNIFICANT * slope.error + 1e-12) & np.array([not f for f in slope.flags], bool)
    turned_by = slope.mu[clear & (slope.value > 0) & (slope.mu > 0)].min(initial=np.fmin(filled_from, minimum.high))
    falling_to = slope.mu[clear & (slope.value < 0) & (slope.mu < turned_by)].max(initial=0)
    if minimum.high - minimum.low > 4 / nt:  # the whole valley is about 2/nt wide
        minimum = replace(minimum, mu=minimum.mu.flagged({"coarse"}))
    return Landmarks(half_filling(density, nt), fit_holes(density, kappa, nt), minimum, falling_to, turned_by)
