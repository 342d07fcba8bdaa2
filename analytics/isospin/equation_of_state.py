"""The equation of state from the density n(μ) at λ = 0, in lattice units and relative to μ = 0.

    p = ∫ n dμ at any temperature        ε = μn − p  and  c_s² = (n/μ)/(dn/dμ)  at T = 0

n is odd and rises with μ. It is integrated along a monotone cubic, which does not overshoot at the onset or at
saturation. dn/dμ is the slope of a parabola through three points on the same side of the onset.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Real
from ..statistics.gamma_method import SIGNIFICANT, Estimate
from .curves import Curve, propagated

# The temperature is low if nt is at least this, and a Fermi gas with the same dn/dμ has a Ts below this share of μn.
COLD_NT, THERMAL_SHARE = 8, 0.2
# A value is `coarse` if interpolation dominates its error, and makes up more than this share of the value.
_COARSE = 0.3


@dataclass(frozen=True)
class State:
    pressure: Estimate
    energy_density: Estimate
    sound_speed_squared: Estimate


def _pressures(mu: Real, density: Real) -> Real:
    """At each μ, of which the first is 0."""
    from scipy.interpolate import PchipInterpolator

    integral = PchipInterpolator(np.append(-mu[:0:-1], mu), np.append(-density[:0:-1], density)).antiderivative()
    return integral(mu) - integral(0)


def _integration_errors(mu: Real, density: Real) -> Real:
    """Of `_pressures`. There is one part for a smooth density, and one for a kink or step between two points.

    The first is the difference from a cubic spline. For the second, all that is certain is that n lies between its
    values at the ends of an interval. That bound counts in full if the slope changes abruptly, or if the interval is
    much wider than its neighbours, and fades quickly as the points resolve the curve.
    """
    from scipy.interpolate import CubicSpline

    widths, rises = np.diff(mu), np.diff(density)
    slopes, bound = rises / widths, widths * np.abs(rises) / math.sqrt(12)
    change = np.abs(np.diff(slopes)) / np.maximum(np.abs(slopes[1:]) + np.abs(slopes[:-1]), 1e-300)
    beside = np.maximum(np.append(0, widths[:-1]), np.append(widths[1:], 0))
    roughness = np.max([np.append(0, change), np.append(change, 0), 1 - 2 * beside / widths], axis=0)
    spline = CubicSpline(np.append(-mu[:0:-1], mu), np.append(-density[:0:-1], density)).antiderivative()
    smooth = np.clip(np.diff(spline(mu) - _pressures(mu, density)), -bound, bound)
    rough = bound * roughness**3
    rough[-1] = bound[-1] * roughness[-1] ** 2  # nothing is known beyond the last point
    return np.append(0, np.sqrt(np.cumsum(smooth) ** 2 + np.cumsum(rough**2)))


def _slope_weights(mu: Real, at: int, points: range) -> Real:
    """The slope at one point of the polynomial through `points`, as weights of all values."""
    weights, offsets = np.zeros(len(mu)), mu[points] - mu[at]
    weights[points] = np.linalg.inv(np.vander(offsets / np.ptp(offsets), increasing=True))[1] / np.ptp(offsets)
    return weights


def _slope(density: Curve, at: int, onset: float) -> tuple[Real, float]:
    """The weights that give dn/dμ, and its error from interpolation: the change with a fourth point, less its noise."""
    mu = density.mu
    side = np.flatnonzero((mu > onset) == (mu[at] > onset))
    start, stop = (int(side[0]), int(side[-1]) + 1) if len(side) > 2 else (0, len(mu))

    def stencils(size: int) -> list[range]:
        return [range(n, n + size) for n in range(max(start, at - size + 1), min(at, stop - size) + 1)]

    if not stencils(3):
        weights = _slope_weights(mu, at, range(2))
        return weights, float(abs(weights @ density.value))
    chosen = min(stencils(3), key=lambda points: abs(points[1] - at))
    weights = _slope_weights(mu, at, chosen)
    others = [points for points in stencils(4) if set(chosen) < set(points)] or stencils(2)
    changes = np.array([_slope_weights(mu, at, points) - weights for points in others])
    squares = (changes @ density.value) ** 2 - changes**2 @ density.error**2
    return weights, 1.5 * math.sqrt(max(squares.max(), 0))


def _estimate(value: float, statistical: float, systematic: float, flags: frozenset[str]) -> Estimate:
    is_coarse = systematic > max(statistical, _COARSE * abs(value))
    return Estimate(float(value), math.hypot(statistical, systematic), flags=flags).flagged(["coarse"] * int(is_coarse))


def _sound_speed_squared(density: Curve, at: int, weights: Real, systematic: float) -> Estimate:
    mu, value, error = density.mu[at], density.value[at], density.error
    slope, noise = weights @ density.value, float(np.linalg.norm(weights * error))
    flags = density.doubts([at, *np.flatnonzero(weights)])
    if value <= SIGNIFICANT * error[at] or slope <= SIGNIFICANT * noise:
        flags |= {"flat"}
    if value <= 0 or slope <= 0:
        return Estimate(flags=flags)
    speed = value / (mu * slope)
    gradient = speed * ((np.arange(len(weights)) == at) / value - weights / slope)
    interpolation = speed * systematic / max(slope - systematic, slope / 4)  # a smaller slope matters more
    return _estimate(speed, float(np.linalg.norm(gradient * error)), interpolation, flags)


def equation_of_state(measured: Curve, nt: int, onset: float = math.nan) -> list[State]:
    """At each point of the density, which has one or more, all at μ > 0."""
    mu, value, error = (np.append(0, column) for column in (measured.mu, measured.value, measured.error))
    density = Curve(mu, value, error, (frozenset(), *measured.flags))
    pressure, interpolation = _pressures(mu, value), _integration_errors(mu, value)
    pressure_error = propagated(lambda n: _pressures(mu, n), value, error)
    energy_error = propagated(lambda n: mu * n - _pressures(mu, n), value, error)
    states = []
    for at in range(1, len(mu)):
        flags = density.doubts(range(at + 1))
        energy = _estimate(mu[at] * value[at] - pressure[at], energy_error[at], interpolation[at], flags)
        weights, systematic = _slope(density, at, onset)
        # Sommerfeld's Ts, with as much of the slope as is clearly there.
        thermal = math.pi**2 / (3 * nt**2) * (weights @ value - np.linalg.norm(weights * error))
        warm = ["warm"] * int(nt < COLD_NT or thermal > max(THERMAL_SHARE * mu[at] * value[at], energy.error))
        states.append(
            State(
                _estimate(pressure[at], pressure_error[at], interpolation[at], flags),
                energy.flagged(warm),
                _sound_speed_squared(density, at, weights, systematic).flagged(warm),
            )
        )
    return states
