"""The pion condensate π against the source λ, described by the constant mode φ of the pion field in a finite volume:

    Z(λ) = ∫ d²φ exp(−Ω (a|φ|²/2 + b|φ|⁴/4 + c|φ|⁶/6 − λ Re φ)),        π = ⟨Re φ⟩ + χλ.

χ stands for the heavy modes. The order parameter, with Ω → ∞ before λ → 0, is the minimum Σ of the potential.

An observable that the U(1) symmetry leaves unchanged depends on λ through u = ⟨|φ|²⟩ − ⟨|φ|²⟩ at λ = 0. This is
proportional to λ² outside the condensed phase, to λ^(2/3) at the onset, and to λ inside. In a finite volume it turns
into λ² everywhere once λΩΣ < 1. So a fit to π tells the other observables which powers of λ they have.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Real
from ..statistics.gamma_method import Estimate
from .averaging import POOR_FIT, akaike, normalised, probability

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(64)
_WIDTHS = 9  # of the peak of the integrand, on each side
# χ is known beforehand to be this share of the slope dπ/dλ, with this same uncertainty.
_HEAVY_SHARE = 0.4
# Likewise the logarithm of cφ²/b at the largest source, with its uncertainty. The series in φ is taken to converge.
_SIXTH_ORDER = -1.5, 1.0
_BOUNDS = ([-np.inf, -12, -2, -8], [np.inf, 9, 0.95, 3])  # of the parameters of `_scaled`
_TINY = 0.02  # λΩ|φ|
# With a smaller λΩπ the source does not align φ, and π says little about Σ.
ALIGNED = 4.0


@dataclass(frozen=True)
class Potential:
    a: float
    b: float
    c: float
    chi: float
    sites: float

    @property
    def order_parameter(self) -> float:
        return math.sqrt(-2 * self.a / (self.b + math.sqrt(self.b**2 - 4 * self.a * self.c))) if self.a < 0 else 0.0

    def _moments(self, sources: Real) -> tuple[Real, Real]:
        """⟨Re φ⟩ and ⟨|φ|²⟩."""
        from scipy.special import i0e, i1e

        a, b, c, source = self.a, self.b, self.c, sources[:, None]
        peak = self.order_parameter + np.minimum(np.cbrt(source / b), source / a if a > 0 else np.inf)
        for _ in range(8):  # Newton's method, from above
            curvature = np.maximum(a + 3 * b * peak**2 + 5 * c * peak**4, 1e-300)
            peak = peak - (a * peak + b * peak**3 + c * peak**5 - source) / curvature
        width = (self.sites * curvature + math.sqrt(self.sites * b)) ** -0.5
        low, high = np.maximum(peak - _WIDTHS * width, 0), peak + _WIDTHS * width
        phi = low + (high - low) * (_NODES + 1) / 2
        x = self.sites * source * phi
        exponent = x - self.sites * (a * phi**2 / 2 + b * phi**4 / 4 + c * phi**6 / 6)
        weights = _NODE_WEIGHTS * phi * np.exp(exponent - exponent.max(axis=1, keepdims=True))
        even = weights * i0e(x)
        return (weights * i1e(x) * phi).sum(axis=1) / even.sum(axis=1), (even * phi**2).sum(axis=1) / even.sum(axis=1)

    def condensate(self, sources: Real) -> Real:
        return self._moments(sources)[0] + self.chi * sources

    def response(self, sources: Real) -> Real:
        """u. At a tiny λ the difference would be lost to rounding, so it is scaled down from a larger one."""
        at_zero = self._moments(np.zeros(1))[1][0]
        resolved = np.maximum(sources, _TINY / (self.sites * math.sqrt(at_zero)))
        return (self._moments(resolved)[1] - at_zero) * (sources / resolved) ** 2


def _scaled(parameters: Real, source: float, condensate: float, sites: int) -> Potential:
    """From the nearly independent a + b + c, ln b, χ and ln(c/b), in units that make λ, π and φ at the last point 1."""
    total, log_b, chi, log_ratio = parameters
    b, c, unit = math.exp(log_b), math.exp(log_b + log_ratio), condensate * (1 - chi)
    scaled = (total - b - c) * source / unit, b * source / unit**3, c * source / unit**5
    return Potential(*scaled, chi * condensate / source, sites)


def _fit_range(sources: Real, values: Real, errors: Real, sites: int) -> tuple[list[Potential], float]:
    """The best fit, then fits to data that are shifted so that together they have the data's covariance; and χ²."""
    from scipy.optimize import least_squares

    rise = max(values[-1] - values[0], math.hypot(errors[-1], errors[0]))
    slope = min(rise / (sources[-1] - sources[0]) * sources[-1] / values[-1], 1)
    data = np.append(values, [_HEAVY_SHARE * slope, _SIXTH_ORDER[0]])
    spread = np.append(errors, [_HEAVY_SHARE * slope, _SIXTH_ORDER[1]])

    def potential(parameters: Real) -> Potential:
        return _scaled(parameters, sources[-1], values[-1], sites)

    def solve(start: Real, shift: Real | float) -> tuple[Real, float]:
        def residuals(parameters: Real) -> Real:
            return (np.append(potential(parameters).condensate(sources), parameters[2:]) - data) / spread - shift

        fit = least_squares(residuals, start, bounds=_BOUNDS, ftol=1e-4, xtol=1e-7, max_nfev=60)
        return fit.x, 2 * fit.cost

    log_b = math.log(np.clip((1 / slope - 1) / 2, 0.01, 1000))
    best, chi2 = solve(np.array([1, log_b, *data[-2:]]), 0)
    shifts = math.sqrt(len(data)) * np.vstack([np.eye(len(data)), -np.eye(len(data))])
    return [potential(best), *(potential(solve(best, shift)[0]) for shift in shifts)], chi2


@dataclass(frozen=True)
class CondensateFit:
    """`potentials`, with their `weights`, sample the uncertainty of the `best` one."""

    order_parameter: Estimate
    best: Potential
    potentials: tuple[Potential, ...]
    weights: Real


def fit_condensate(sources: Real, values: Real, errors: Real, sites: int) -> CondensateFit:
    """From two or more positive values at rising λ > 0. The ranges leave out the largest λ, down to three points."""
    counts = range(min(3, len(sources)), len(sources) + 1)
    fits = [_fit_range(sources[:count], values[:count], errors[:count], sites) for count in counts]
    shares = normalised(np.array([akaike(chi2, 2, -count) for (_, chi2), count in zip(fits, counts, strict=True)]))
    value = float(shares @ [potentials[0].order_parameter for potentials, _ in fits])
    varied = tuple(one for potentials, _ in fits for one in potentials[1:])
    sizes = np.array([len(potentials) - 1 for potentials, _ in fits])
    weights = np.repeat(shares / sizes, sizes)
    variance = weights @ (np.array([one.order_parameter for one in varied]) - value) ** 2
    resolution = 1 / (sites * sources[-1])  # no source would align a smaller Σ
    doubts = {
        "fit": all(probability(chi2, count - 2) < POOR_FIT for (_, chi2), count in zip(fits, counts, strict=True)),
        "volume": sources[-1] * sites * values[-1] < ALIGNED,
    }
    estimate = Estimate(value, math.sqrt(variance + resolution**2), flags=frozenset(filter(doubts.get, doubts)))
    return CondensateFit(estimate, fits[int(shares.argmax())][0][0], varied, weights)
