"""The plateau of an effective mass, by a correlated fit of a constant.

Weights. The errors of the points are those of the Γ-method. Their correlation matrix is shrunk towards the unit matrix,
the more so the fewer independent fields there are for each point. The result is a linear function of the points, so
the Γ-method gives its error whatever the weights are. χ² is compared with what these weights let one expect.

Window. It runs to the last point with a signal. A good χ² alone starts it too early, because a smooth contamination of
the size of the errors hardly raises χ². So m + c e^(−Δt) is fitted first, from the earliest time at which that works.
The window starts later than that, where no excited state that this fit allows shifts the constant by more than a
quarter of its error, and where χ² is good. The shift is added to the error in quadrature. On made-up correlators with
three states and 35 to 300 fields, the rms distance from the truth is 0.85 to 1.45 errors.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Real
from ..statistics.gamma_method import Estimate, Samples, drifts, replicas_disagree
from .effective import Series

_FEWEST_POINTS = 3
_GOOD_P, _BAD_P = 0.05, 0.01
_LARGEST_SHIFT = 1 / 4
_GAPS = np.geomspace(0.1, 5, 60)
# An excited state is taken to be there if it lowers χ² by this many times what one parameter gains by chance.
_SIGNIFICANT = 4.0
# With this many independent fields for each point, correlations are halved.
_SHRINKAGE = 2.0


@dataclass(frozen=True)
class Plateau:
    """`errors` are those of the points, and `first` and `last` are the times of those at the ends of the window."""

    series: Series
    errors: Real
    mass: Estimate
    first: float = math.nan
    last: float = math.nan
    p: float = math.nan


class _Fit(NamedTuple):
    weights: Real  # [parameter, point]
    chi2: float
    expected: float
    p: float


class _Window:
    """Fits to some of the points. `independent` is the number of fields divided by 2τ."""

    def __init__(self, series: Series, errors: Real, chosen: slice, independent: float) -> None:
        self.times, self.values, self.changes = series.times[chosen], series.values[chosen], series.changes[:, chosen]
        errors, count = errors[chosen], len(self.times)
        units = self.changes / np.linalg.norm(self.changes, axis=0)
        correlation, scales = units.T @ units, np.outer(errors, errors)
        share = 1 / (1 + independent / (_SHRINKAGE * count))
        self._inverse = np.linalg.inv((1 - share) * correlation + share * np.eye(count)) / scales
        self._covariance, self._independent = correlation * scales, independent
        # The weights adapt to the noise of these very fields, which hides some of it.
        self.inflation = 1 + (1 - share) * (count - 1) / independent
        self.constant = self._fit(np.ones((count, 1)), 1)
        self.error = math.sqrt(max(self.constant.weights[0] @ self._covariance @ self.constant.weights[0], 0))

    def _fit(self, shapes: Real, parameters: int) -> _Fit:
        """χ² is a weighted sum of squares, which is close to a scaled χ² with fewer degrees of freedom."""
        from scipy.special import fdtrc

        count = len(shapes)
        weights: NDArray[Any] = np.linalg.solve(shapes.T @ self._inverse @ shapes, shapes.T @ self._inverse)
        misses = self.values - shapes @ (weights @ self.values)
        spread = self._inverse @ (np.eye(count) - shapes @ weights) @ self._covariance
        chi2, expected = float(misses @ self._inverse @ misses), np.trace(spread)
        if count <= parameters or not expected > 0:
            return _Fit(weights, chi2, expected, math.nan)
        left = (count - parameters) / (count - shapes.shape[1])  # a parameter that is not linear was fitted too
        freedom = left * expected**2 / np.trace(spread @ spread)
        return _Fit(weights, chi2, expected, fdtrc(freedom, max(self._independent - 1, 1), chi2 / (left * expected)))

    def excited_states(self) -> tuple[float, Real]:
        """The p value of the best fit with one, and the contributions [state, time] of all that fit about as well."""
        decays = np.exp(-np.outer(_GAPS, self.times - self.times[0]))
        fits = [self._fit(np.column_stack([np.ones(len(decay)), decay]), 3) for decay in decays]
        best, constant = min(fits, key=lambda fit: fit.chi2), self.constant
        by_chance = constant.expected - best.expected
        if constant.chi2 - best.chi2 < _SIGNIFICANT * by_chance:
            return max(best.p, constant.p), 0 * decays[:1]
        states = np.array([fit.weights[1] @ self.values for fit in fits])[:, None] * decays
        return best.p, states[[fit.chi2 <= best.chi2 + by_chance for fit in fits]]


def _automatic(windows: list[_Window]) -> tuple[_Window, float, bool]:
    """Of windows that start ever later: the chosen one, the shift of its constant, and whether it is a plateau."""
    for start, wide in enumerate(windows[:-1]):
        p, states = wide.excited_states()
        if p >= _GOOD_P or start == len(windows) - 2:
            later = windows[start + 1 :]
            shifts = [np.abs(states[:, -len(one.times) :] @ one.constant.weights[0]).max() for one in later]
            flat = [pair for pair in zip(later, shifts, strict=True) if pair[1] <= _LARGEST_SHIFT * pair[0].error]
            if not flat:
                return later[-1], shifts[-1], False
            good = (pair for pair in flat if pair[0].constant.p >= _GOOD_P)
            return *next(good, max(flat, key=lambda pair: pair[0].constant.p)), True
    return windows[-1], float(np.ptp(windows[-1].values)), False  # too few points for an excited state


def _without_errors(series: Series, chosen: NDArray[np.intp], is_given: bool) -> Plateau:
    """For a few fields: the mean over a given window, or else the later of the two neighbours that agree best."""
    if not is_given and len(chosen) > 1:
        chosen = chosen[1:][[np.argmin(np.abs(np.diff(series.values[chosen])))]]
    mass = Estimate(float(series.values[chosen].mean()), flags=frozenset({"short"}))
    return Plateau(series, np.full(len(series.times), math.nan), mass, *series.times[chosen[[0, -1]]])


def fit_plateau(
    series: Series, samples: Samples, replicas: list[int], window: tuple[int, int] | None = None
) -> Plateau:
    """`replicas` has the number of fields of each. A given `window` is the first and last time of the points."""
    first, last = window or (0, math.inf)
    chosen = np.flatnonzero((series.times >= first) & (series.times <= last))
    points = [samples.estimate(samples.mean(v + d)) for v, d in zip(series.values, series.changes.T, strict=True)]
    errors = np.array([point.error for point in points])
    if not len(chosen):
        return Plateau(series, errors, Estimate(flags=frozenset({"missing", "no_plateau"})))
    if not (errors > 0).all():
        return _without_errors(series, chosen, window is not None)
    independent = samples.count / max(2 * np.mean([point.tau for point in points]) / samples.spacing, 1)
    starts = chosen[: 1 if window else max(len(chosen) - _FEWEST_POINTS + 1, 1)]
    windows = [_Window(series, errors, slice(start, chosen[-1] + 1), independent) for start in starts]
    best, shift, is_flat = (windows[0], 0.0, len(chosen) >= _FEWEST_POINTS) if window else _automatic(windows)
    of_each_field = (best.values + best.changes) @ best.constant.weights[0]
    mass, chains = samples.estimate(samples.mean(of_each_field)), np.split(of_each_field, np.cumsum(replicas)[:-1])
    doubts = {
        "no_plateau": not is_flat,
        "fit": best.constant.p < _BAD_P,
        "drift": drifts(chains),
        "replicas": replicas_disagree(chains),
    }
    mass = replace(mass, error=math.hypot(best.inflation * mass.error, shift))
    mass = mass.flagged(name for name in doubts if doubts[name])
    return Plateau(series, errors, mass, best.times[0], best.times[-1], float(best.constant.p))
