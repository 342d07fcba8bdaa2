"""An observable at λ = 0 in the simulated volume, from independent ensembles at several λ.

The fits are O₀ + c u, alone or with a term in u² or in λ², where u(λ) comes from the fit to the pion condensate. If
there is no good such fit, u = λ and u = λ² are tried too. Each form is fitted to the 2, 3, … smallest λ, and all fits
are averaged with Akaike's weights. The error has their spread, and an estimate of the first term that they all lack.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Real
from ..statistics.gamma_method import MISSING, SIGNIFICANT, Estimate
from .averaging import POOR_FIT, akaike, all_flags, average, normalised, probability
from .order_parameter import CondensateFit, fit_condensate

FEWEST_SOURCES = 3
# The smallest λ must be at most this, and at most this share of the largest. Most singular values of D are about 1.
SMALL_SOURCE, LEVER = 0.1, 0.6
# The largest ratio of the second order to the first at which the series counts as converging.
_CONVERGING = 0.5
_ROUNDING = 1e-13

Points = Mapping[float, Estimate]  # by λ


@dataclass(frozen=True)
class Limit:
    """The result, all points including those that were not used, and the averaged fit as a function of λ."""

    estimate: Estimate
    points: Points
    curve: Callable[[Real], Real] | None = field(default=None, repr=False)


def _arrays(points: Points) -> tuple[Real, Real, Real]:
    sources, values, errors = np.array([(source, e.value, e.error) for source, e in sorted(points.items())]).T
    return sources, values, np.maximum(errors, _ROUNDING * (np.abs(values).max() or 1))


def _with_errors(points: Points) -> dict[float, Estimate]:
    return {source: e for source, e in sorted(points.items()) if math.isfinite(e.value + e.error)}


def _source_doubts(sources: Real) -> set[str]:
    few = len(sources) < FEWEST_SOURCES or sources[0] > LEVER * sources[-1]
    return {flag for flag, holds in (("few", few), ("large", sources[0] > SMALL_SOURCE)) if holds}


def _unfitted(points: Points) -> Limit:
    """The value at the smallest λ. Unless that is 0, nothing is known about its error."""
    for source, estimate in sorted(points.items()):
        if math.isfinite(estimate.value):
            return Limit(replace(estimate, error=math.nan).flagged({"few"}) if source else estimate, points)
    return Limit(MISSING, points)


class Extrapolation:
    """For one group of ensembles, whose pion condensates set the form of all fits."""

    def __init__(self, condensates: Points, sites: int) -> None:
        self._condensates = {source: e for source, e in condensates.items() if source}
        self._used = {source: e for source, e in _with_errors(self._condensates).items() if e.value > 0}
        self._fit: CondensateFit | None = fit_condensate(*_arrays(self._used), sites) if len(self._used) > 1 else None
        self._weights = self._fit.weights if self._fit else np.zeros(0)
        self._tries_powers = not self._fit or "fit" in self._fit.order_parameter.flags
        if self._tries_powers:
            self._weights = np.append(self._weights, [0.5, 0.5]) / (1 + self._weights.sum())
        self._known: dict[bytes, Real] = {}

    def order_parameter(self) -> Limit:
        """The pion condensate, with Ω → ∞ before λ → 0."""
        if not self._fit:
            return _unfitted(self._condensates)
        flags = all_flags(self._used.values()) | _source_doubts(np.array(list(self._used)))
        estimate = replace(self._fit.order_parameter, tau=max(e.tau for e in self._used.values()))
        return Limit(estimate.flagged(flags), self._condensates, self._fit.best.condensate)

    def _responses(self, sources: Real) -> Real:
        """u[variant, λ]."""
        if (key := sources.tobytes()) not in self._known:
            fitted = [one.response(sources) for one in self._fit.potentials] if self._fit else []
            self._known[key] = np.array(fitted + [sources, sources**2] * self._tries_powers)
        return self._known[key]

    def _terms(self, sources: Real, largest: float) -> Real:
        """1, u, u² and λ² as [variant, λ, term], each of them 1 at the `largest` λ."""
        u = self._responses(sources) / self._responses(np.array([largest]))
        return np.stack(np.broadcast_arrays(1.0, u, u**2, (sources / largest) ** 2), axis=-1)

    def limit(self, points: Points) -> Limit:
        """A point at λ = 0 takes part in the fits, unless it is flagged and the others can do without it."""
        used = _with_errors(points)
        if 0 in used and used[0].flags and len(used) > FEWEST_SOURCES:
            del used[0]
        if len(used) < 2:
            return _unfitted(points)
        sources, values, errors = _arrays(used)
        flags, tau = set(all_flags(used.values())), max(e.tau for e in used.values())
        if not any(e.error for e in used.values()) and np.ptp(values) <= errors.max():
            return Limit(Estimate(float(values[0]), 0.0, tau, frozenset(flags)), points)
        terms = self._terms(sources, sources[-1])
        fits = {
            (form, count): _Fits(terms, values, errors, form, count)
            for form in _FORMS
            for count in range(len(form), len(sources) + 1)
        }
        weights = normalised(np.concatenate([fit.log_weight for fit in fits.values()]) + self._log_priors(len(fits)))
        coefficients = np.concatenate([fit.coefficients for fit in fits.values()])
        spreads = np.concatenate([np.linalg.norm(fit.gradient, axis=1) for fit in fits.values()])
        value, error = average(coefficients[:, 0], spreads, weights)
        if sources[0]:
            lacking, converges = self._next_order(fits, values[0])
            error = math.hypot(error, lacking)
            flags |= _source_doubts(sources) | (set() if converges else {"large"})
            tested = [fit.probability for (form, count), fit in fits.items() if count > len(form)]
            flags |= {"fit"} if len(sources) > FEWEST_SOURCES and max(tested) < POOR_FIT else set()
        mean = (weights[:, None] * coefficients).reshape(len(fits), -1, terms.shape[-1]).sum(axis=0)

        def curve(at: Real) -> Real:
            return np.einsum("vlt,vt->l", self._terms(at, sources[-1]), mean)

        return Limit(Estimate(value, error, tau, frozenset(flags)), points, curve)

    def _log_priors(self, fits: int) -> Real:
        return np.tile(np.log(np.maximum(self._weights, 1e-300)), fits)

    def _next_order(self, fits: Mapping[tuple[tuple[int, ...], int], "_Fits"], nearest: float) -> tuple[float, bool]:
        """The third order if the series is geometric, and whether it converges. With two points, half the first."""
        line = fits[_LINE, 2]
        if (_PARABOLA, 3) not in fits:
            return float(self._weights @ np.abs(line.coefficients[:, 0] - nearest)) / 2, True
        parabola = fits[_PARABOLA, 3]
        variant = int((fits[_LINE, 3].log_weight + self._log_priors(1)).argmax())
        first = abs(line.coefficients[variant, 0] - nearest)
        second = abs(parabola.coefficients[variant, 0] - line.coefficients[variant, 0])
        noise = float(np.linalg.norm(parabola.gradient[variant] - line.gradient[variant]))
        clear = math.sqrt(max(second**2 - noise**2, 0))
        return clear * clear / max(first, clear, 1e-300), second < max(_CONVERGING * first, SIGNIFICANT * noise)


# Indices into the terms.
_LINE, _PARABOLA = (0, 1), (0, 1, 2)
_FORMS: tuple[tuple[int, ...], ...] = (_LINE, _PARABOLA, (0, 1, 3))


class _Fits:
    """One form on the first `count` points, for each variant of u. `gradient` is ∂O₀ by each point, times its error."""

    def __init__(self, terms: Real, values: Real, errors: Real, form: tuple[int, ...], count: int) -> None:
        design, data = terms[:, :count, form] / errors[:count, None], (values - values[0])[:count] / errors[:count]
        inverse = np.linalg.pinv(design, 1e-9)  # λ² may be the same as u
        solution = inverse @ data
        chi2 = ((np.einsum("vlt,vt->vl", design, solution) - data) ** 2).sum(axis=1)
        self.coefficients = np.zeros((len(terms), terms.shape[-1]))
        self.coefficients[:, form] = solution
        self.coefficients[:, 0] += values[0]
        self.gradient = np.pad(inverse[:, 0], ((0, 0), (0, len(values) - count)))
        # The two forms of second order share one prior.
        self.log_weight = akaike(chi2, len(form), len(values) - count) - math.log(len(form) - 1)
        self.probability = probability(float(chi2.min()), count - len(form))
