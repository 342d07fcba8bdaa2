"""W(λ')/W(λ) from noise vectors, with no determinant. Every function is collective.

W is det(A + a), with A = D†D and a = λ², or with A = M†M and a = 4λ² for the source on the even sites. A complex
Gaussian η with the weight exp(−η†η) gives

    det(A + a)/det(A + b) = ⟨exp(−(b − a) η†(A + a)⁻¹η)⟩.

The exponent has the variance (b − a)² Tr (A + a)⁻². So the way from λ to λ' is cut into n factors that are equally
long in the measure √Tr (A + a)⁻² da, and the variance of their product falls as 1/n. Each factor has its own noise,
and the cuts come from yet other noise, so the product of the averages is unbiased.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.hopping import SPINOR_COMPONENTS
from ...lattice.fields.wilson import WilsonOperator
from ...lattice.geometry.noise import Noise
from ...lattice.runtime.parallel import from_rank
from ...lattice.simd.layout import BATCH, Field
from ..linear.cg import ConjugateGradient
from .columns import Request

_TOLERANCE, _ROUGH_TOLERANCE = 1e-8, 1e-4
_VARIANCE = 0.5  # of the logarithm of the product, with one vector for each factor
# Sources that need more factors hardly overlap. They only get enough to keep the error of each factor reliable.
_MOST_FACTORS, _LONGEST_FACTOR = 128, 0.5
# Towards a larger source, the variance is finite only for b/a > 1/2, and that of the error only for b/a > 3/4.
_LEAST_RATIO = 0.8


class _Path:
    def __init__(self, solver: ConjugateGradient, noise: Noise) -> None:
        self._solver, self._noise, self._layout = solver, noise, solver.matrix.layout

    def _solved(self, purposes: Sequence[str], shift: float, tolerance: float) -> list[tuple[Field, Field]]:
        """η and (A + shift)⁻¹η for each purpose."""
        layout, part = self._layout, self._solver.matrix.part
        draws = (self._noise.gaussian(layout.lattice, purpose, SPINOR_COMPONENTS) for purpose in purposes)
        etas = [layout.pack(math.sqrt(0.5) * draw, part) for draw in draws]
        return list(zip(etas, self._solver.solve_many(etas, shift, [tolerance] * len(etas)), strict=True))

    def _spread(self, shift: float) -> float:
        """Roughly √Tr (A + shift)⁻². It has two digits, so that the cuts are the same on any rank grid."""
        pairs = self._solved([f"weight survey {index}" for index in range(BATCH)], shift, _ROUGH_TOLERANCE)
        return float(f"{math.sqrt(sum(self._layout.dot(x, x) for _, x in pairs) / BATCH):.2g}")

    def cuts(self, start: float, end: float) -> list[float]:
        """The shifts between the factors, from `start` to `end`."""
        low, high = sorted((start, end))
        shifts, spreads = [low], [self._spread(low)]
        while shifts[-1] < high:  # the spread changes by about a factor of 2 at most in each step
            shifts.append(min(shifts[-1] + max(shifts[-1], 1 / spreads[-1]), high))
            spreads.append(self._spread(shifts[-1]))
        lengths = np.cumsum([0, *(np.diff(shifts) * np.add(spreads[1:], spreads[:-1]) / 2)])
        length = lengths[-1]
        factors = math.ceil(min(length**2 / _VARIANCE, max(_MOST_FACTORS, length / _LONGEST_FACTOR)))
        cuts = [low, *np.interp(length * np.arange(1, factors) / factors, lengths, shifts), high]
        if end < start:
            return cuts[::-1]
        finer = [low]
        for b, a in pairwise(cuts):
            finer += [*np.geomspace(b, a, math.ceil(math.log(b / a) / math.log(_LEAST_RATIO)) + 1)[1:]]
        return finer

    def factor(self, number: int, b: float, a: float, count: int) -> tuple[float, float]:
        """ln of the average over `count` vectors for det(A + a)/det(A + b), and that average's relative variance."""
        exponents = np.empty(count)
        for first in range(0, count, BATCH):
            purposes = [f"weight {number} {index}" for index in range(first, min(first + BATCH, count))]
            pairs = self._solved(purposes, a, _TOLERANCE)
            exponents[first : first + BATCH] = [(a - b) * self._layout.dot(eta, x) for eta, x in pairs]
        samples = np.exp(exponents - exponents.max())
        return exponents.max() + math.log(samples.mean()), samples.var(ddof=1) / count / samples.mean() ** 2


def stochastic_log_ratio(field: GaugeField, request: Request, mu: float, noise: Noise) -> tuple[float, float]:
    """ln of an unbiased estimate of W(`pion_source`)/W(`weight_from`), and the relative error of that estimate."""
    reference = request.reference(mu)
    start, end = reference.source_strength**2, request.quarks(mu).source_strength ** 2
    if start == end:
        return 0.0, 0.0
    operator = WilsonOperator.of(field, reference)
    path = _Path(ConjugateGradient(operator, reference.source_is_even, max_iterations=request.max_iterations), noise)
    cuts = from_rank(field.lattice.comm, path.cuts(start, end))
    factors = [path.factor(number, b, a, request.noise_vectors) for number, (b, a) in enumerate(pairwise(cuts))]
    logarithms, variances = np.transpose(factors)
    return float(logarithms.sum()), math.sqrt(math.expm1(np.log1p(variances).sum()))
