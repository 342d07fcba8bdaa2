"""Effective masses of mean correlators C[field, t], with what each field adds to them to first order.

To that order, a correlated fit of a constant to them is the correlated fit of one state to the correlator. But they are
far less correlated than the correlator, so their covariance matrix is safer to invert, and the fit is linear.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...lattice.fields.correlators import axial_divergence
from ..arrays import Real

# A correlator has lost its signal where its relative error is above this. Errors are then no longer linear.
_NOISIEST = 0.2
_FEWEST_FOR_NOISE = 5
# The parity partner is read off where the nucleon is less than this share of the correlator.
_CLEAN = 0.05
# The partner's share of the correlator may be the correlator's relative error, within these limits.
_PARTNER_SHARE = (0.01, 0.1)


class Series(NamedTuple):
    """`values` at `times`, and `changes` [field, time], whose mean is zero."""

    times: Real
    values: Real
    changes: Real


def _relative(correlator: Real) -> tuple[Real, Real, Real]:
    """The mean, each field's relative deviation from it, and its relative error for independent fields."""
    mean, count = correlator.mean(axis=0), len(correlator)
    with np.errstate(all="ignore"):
        changes = correlator / mean - 1
        error = changes.std(axis=0) / math.sqrt(count - 1) if count >= _FEWEST_FOR_NOISE else 0 * changes[0]
    return mean, changes, error


def _longest_run(usable: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The indices of the longest unbroken run of true entries, and among equals the first."""
    runs = np.split(indices := np.flatnonzero(usable), np.flatnonzero(np.diff(indices) > 1) + 1)
    return max(runs, key=len)


def _falling(mean: Real, error: Real, last: int) -> NDArray[np.bool_]:
    """Whether the correlator has a signal at t and t + 1 and falls between them, for 1 <= t < last."""
    good, t = (mean > 0) & (error < _NOISIEST), np.arange(len(mean))
    return good & np.roll(good, -1) & (np.roll(mean, -1) < mean) & (t >= 1) & (t < last)


def _reflected(correlator: Real) -> Real:
    """C(nt − t)."""
    return np.roll(correlator[..., ::-1], 1, axis=-1)


def _cosh_mass(log_ratio: float, distance: float) -> float:
    """m with cosh(m d) / cosh(m (d − 1)) = e^log_ratio, for d >= 1."""
    from scipy.optimize import brentq

    def miss(m: float) -> float:
        far, near = m * distance, m * (distance - 1)
        return np.logaddexp(far, -far) - np.logaddexp(near, -near) - log_ratio

    return brentq(miss, 0, log_ratio + 1, xtol=1e-15)


def meson_masses(correlator: Real) -> Series:
    """m(t + 1/2) from C(t)/C(t + 1), where C ∝ cosh m(nt/2 − t) is averaged with C(nt − t)."""
    nt = correlator.shape[1]
    mean, changes, error = _relative((correlator + _reflected(correlator)) / 2)
    t = _longest_run(_falling(mean, error, nt // 2))
    far = nt / 2 - t
    masses = np.array([_cosh_mass(*pair) for pair in zip(np.log(mean[t] / mean[t + 1]), far, strict=True)])
    slopes = far * np.tanh(masses * far) - (far - 1) * np.tanh(masses * (far - 1))
    return Series(t.astype(float) + 0.5, masses, (changes[:, t] - changes[:, t + 1]) / slopes)


def _backward_state(mean: Real, changes: Real, error: Real, sign: int) -> tuple[Real, Real] | None:
    """The exponential through the two points farthest before t = nt that the partner dominates, and its changes."""
    nt, t = len(mean), np.arange(len(mean))
    quarter, half, back = nt // 4, nt // 2, sign * _reflected(mean)
    with np.errstate(all="ignore"):
        fall = min(abs(mean[min(quarter + 1, half)] / mean[quarter]), 1)
        forward = abs(mean[half]) * fall ** (nt - t - 1.0 - half)
    usable = np.flatnonzero(_falling(back, _reflected(error), half - 1) & (forward < _CLEAN * np.roll(back, -1)))
    if not len(usable):
        return None
    near = nt - usable[-1]
    steps = near - t
    state = mean[near] * (mean[near - 1] / mean[near]) ** steps
    return state, state * (changes[:, near, None] * (1 - steps) + changes[:, near - 1, None] * steps)


def nucleon_masses(nucleon: Real, partner: Real, time_boundary: int) -> Series:
    """m(t + 1/2) = ln C(t)/C(t + 1), after the parity partner that runs backward from t = nt has been subtracted.

    Time reversal makes the correlator of the other parity a second measurement of the same. The series ends at nt/2,
    or before the partner matters.
    """
    mean, changes, error = _relative((nucleon - time_boundary * _reflected(partner)) / 2)
    last = len(mean) // 2
    if backward := _backward_state(mean, changes, error, -time_boundary):
        state, state_changes = backward
        is_small = np.abs(state) < np.clip(error, *_PARTNER_SHARE) * mean
        with np.errstate(all="ignore"):
            mean, changes = np.where(is_small, mean - state, np.nan), (mean * changes - state_changes) / (mean - state)
    else:
        last -= 1
    t = _longest_run(_falling(mean, error, last))
    return Series(t.astype(float) + 0.5, np.log(mean[t] / mean[t + 1]), changes[:, t] - changes[:, t + 1])


def pcac_masses(axial: Real, pion: Real, mu: float) -> Series:
    """The mean of the ratios at t and nt − t. It starts at t = 2, where the derivative no longer meets the source."""
    mean, changes, error = _relative(pion)
    with np.errstate(all="ignore"):
        ratios = axial_divergence(axial, mu) / mean
        masses = np.where(error < _NOISIEST, ratios.mean(axis=0), np.nan)
        changes = ratios - masses * (1 + changes)
    masses, changes, times = (
        (masses + _reflected(masses)) / 2,
        (changes + _reflected(changes)) / 2,
        np.arange(len(mean)),
    )
    t = _longest_run(np.isfinite(masses) & (times >= 2) & (2 * times <= len(mean)))
    return Series(t.astype(float), masses[t], changes[:, t])
