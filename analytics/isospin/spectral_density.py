"""The pion condensate π ρ(0) from the lowest singular values σ of D (Brandt, Endrődi, Schmalzbauer, arXiv:1712.08190).

With N(σ) values below σ, the ratio π N(σ)/Ωσ is extrapolated to σ = 0. The fits are linear in σ, linear in σ² and
quadratic, each in three windows. Each is a linear function of a field's counts, so its error is that of a mean.

In a finite volume the quarks' own determinant pushes arctan(σ/λ)/π values out of [0, σ], and these are added back.
The result estimates the limit in which Ω → ∞ comes first, for the fields of this λ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...lattice.io.run_rows import length, select, singular_value_names
from ...lattice.io.tables import Table
from ..arrays import Real
from ..statistics.gamma_method import MISSING, Estimate
from ..statistics.reweighting import overlap, quenched_mean
from .averaging import all_flags, average

FEWEST_VALUES = 20
# The upper ends of the windows as shares of the measured range, and the lower end as a share of the upper.
_WINDOWS, _LOWER_END, _STEPS = (1.0, 0.75, 0.5), 0.2, 32
_POWERS = ((0, 1), (0, 2), (0, 1, 2))
# The spectrum has a gap if σ₁ is this many mean spacings from 0. With a condensate it is about one.
_GAP = 4.0


@dataclass(frozen=True)
class SpectralDensity:
    """π ρ(0), and for a plot the mean of π N(σ)/Ωσ at some σ."""

    condensate: Estimate
    sigma: Real
    ratio: Real


def _spectra(tables: Sequence[Table]) -> list[tuple[Table, Real]]:
    """The rows with at least half as many singular values as is usual, and these as [row, number] with NaN beyond."""
    present = [(table, singular_value_names(table)) for table in tables]
    found = [(table, np.column_stack([table[name] for name in names])) for table, names in present if names]
    counts = [np.isfinite(values).sum(axis=1) for _, values in found]
    if not any(count.any() for count in counts):
        return []
    usual = np.median(np.concatenate([count[count > 0] for count in counts]))
    kept = [(select(t, 2 * n >= usual), values[2 * n >= usual]) for (t, values), n in zip(found, counts, strict=True)]
    return [(table, values) for table, values in kept if length(table)]


def spectral_density(tables: Sequence[Table], source: float, sites: int) -> SpectralDensity:
    """From the replicas' measurements, with their weights, on fields with the pion source `source`."""
    if not (spectra := _spectra(tables)):
        return SpectralDensity(MISSING, np.zeros(0), np.zeros(0))

    def mean(per_field: Sequence[Real]) -> Estimate:
        return quenched_mean([t | {"value": v} for (t, _), v in zip(spectra, per_field, strict=True)], "value")

    # Beyond its last value, a field's count is unknown.
    reach = max(min(np.nanmax(values, axis=1).min() for _, values in spectra), 1e-100)
    sigma = reach * np.arange(1, _STEPS + 1) / _STEPS
    counts = [(values[:, :, None] <= sigma).sum(axis=1) for _, values in spectra]
    pushed = np.arctan2(sigma, source) / math.pi * np.minimum(2 * np.concatenate(counts).mean(axis=0), 1)
    ratios = [math.pi * (count + pushed) / (sites * sigma) for count in counts]
    measured = np.concatenate([np.isfinite(values).sum(axis=1) for _, values in spectra])
    lowest = mean([values[:, 0] for _, values in spectra])
    spans = np.concatenate([np.nanmax(values, axis=1) - values[:, 0] for _, values in spectra])
    if lowest.value * (measured - 1).sum() > _GAP * spans.sum():
        # A larger condensate would have put a value into the gap.
        estimate = replace(lowest, value=0.0, error=math.pi / (2 * sites * lowest.value) + 0 * lowest.error)
    else:
        fits = [mean([ratio @ _intercept(end, powers) for ratio in ratios]) for end in _WINDOWS for powers in _POWERS]
        values, errors, taus = np.array([(fit.value, fit.error, fit.tau) for fit in fits]).T
        value, error = average(values, errors, np.full(len(fits), 1 / len(fits)))
        estimate = Estimate(max(value, 0), error, taus.max(), all_flags(fits))
    doubts = overlap([table for table, _ in spectra])[2] | ({"spectrum"} if measured.min() < FEWEST_VALUES else set())
    return SpectralDensity(estimate.flagged(doubts), sigma, np.concatenate(ratios).mean(axis=0))


def _intercept(end: float, powers: Sequence[int]) -> Real:
    """The weights of the ratios in a fit's value at 0. The count fluctuates by about 1, so errors go as 1/σ."""
    x = np.arange(1, _STEPS + 1) / _STEPS
    weights = x * ((x >= _LOWER_END * end) & (x <= end))
    return np.linalg.pinv(weights[:, None] * x[:, None] ** np.array(powers))[0] * weights
