"""One solve of (M†M + shift) x = b while it is under way. Every method is collective.

The iterations run in single precision, in cycles. Each cycle ends with the true residual in double precision,
which replaces the iterated one while the search direction is kept. If a cycle gains little and the two
residuals have drifted apart, the solve goes on in double precision.
So what is returned has always passed the test on its true residual. Next to a zero mode x is so large that the
rounding of M†M x alone can exceed the tolerance; a residual that stalls at that level passes too, up to 1e-6.
"""

import math
from collections.abc import Generator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ...lattice.fields.fermion_matrix import FermionMatrix
from ...lattice.runtime.errors import ConvergenceError
from ...lattice.simd.layout import Field

# It yields the r·r and the most iterations of a cycle, and is sent the iterations done and the r·r reached.
Cycles = Generator[tuple[float, int], tuple[int, float], None]

_CYCLE_GAIN = 5e-5  # the most that one cycle in single precision is trusted to reduce the residual by
_CYCLE_ITERATIONS = 150  # rounding errors grow with these, most of all near a zero mode
_MARGIN = 0.95  # iterate a little beyond the target, so that the true residual meets it too
_MOST_STALLS = 3
_ROUNDING = 1e-15
_WORST_RESIDUAL = 1e-6
# Work is counted in iterations in single precision.
_DOUBLE_COST = 2.0
_CYCLE_COST = 3.5


class Equation:
    """It starts from x = 0. `residual` is a field of its own, and `scratch` may be shared with other equations."""

    def __init__(
        self, matrix: FermionMatrix, source: Field, shift: float, most_iterations: int, residual: Field, scratch: Field
    ) -> None:
        self.matrix, self.source, self.shift, self.most_iterations = matrix, source, shift, most_iterations
        self.x = matrix.zeros()
        self.iterations, self.work = 0, 0.0
        self.norm = self.source_norm = self.target = math.nan  # of the residual, of b, and the most that is allowed
        self._residual, self._scratch = residual, scratch

    def start(self, source_norm: float, tolerance: float, guess: Field | None = None) -> None:
        self.source_norm, self.target = source_norm, tolerance * source_norm
        if guess is None:
            self._residual[...] = self.source
            self.norm = source_norm
        else:
            self.x[...] = guess
            self.find_residual()

    def _size(self, field: Field) -> float:
        norm = math.sqrt(self.matrix.layout.dot(field, field))
        if not math.isfinite(norm):
            raise ConvergenceError("CG produced a value that is not finite (NaN or infinity)")
        return norm

    def find_residual(self) -> None:
        self.matrix.normal(self._residual, self.x, self.shift, keep=True)
        self.matrix.layout.kernels.combine(self._residual, 1, self.source, -1, self._residual)
        self.work += _CYCLE_COST
        self.norm = self._size(self._residual)

    def cycles(self, single: FermionMatrix, fields: Sequence[Field], rough: bool = False) -> Cycles:
        """Improve x for as long as single precision helps. The caller iterates on the first three of five `fields`.

        If it iterates on a `rough` matrix, the cycles end as soon as the errors of that matter.
        """
        limit = self.most_iterations - self.most_iterations // 2
        if self.norm <= self.target or self.iterations >= limit:
            return
        double, layout, part = self.matrix.layout, single.layout, single.part
        combine = layout.kernels.combine
        correction, r, p, iterated, z = fields
        weights = preconditioner(single, self.shift)
        # Every cycle starts from a residual of norm 1, which keeps far from underflow.
        layout.convert(r, double, self._residual, part, 1 / self.norm)
        np.multiply(r, weights, out=p)
        while True:
            before = self.norm
            remaining = _MARGIN * self.target / before
            gain = remaining ** (1 / math.ceil(math.log(remaining) / math.log(_CYCLE_GAIN)))
            correction.fill(0)
            done, reached = yield gain**2, min(_CYCLE_ITERATIONS, limit - self.iterations)
            self.iterations += done
            self.work += done
            if math.isnan(reached):
                return
            double.convert(self._scratch, layout, correction, part, before)
            double.kernels.combine(self.x, 1, self.x, 1, self._scratch)
            self.find_residual()
            if self.norm <= self.target or self.iterations >= limit:
                return
            # p = W r + β p_old takes the new r, and is then mended so that r·p = r·W r as CG assumes.
            iterated[...] = r
            layout.convert(r, double, self._residual, part, 1 / self.norm)
            combine(iterated, before / self.norm, iterated, -1, r)
            drift = math.sqrt(layout.dot(iterated, iterated))
            if drift > 0.5 and (rough or self.norm > before / 2):
                return
            iterated *= weights
            combine(p, before / self.norm, p, -1, iterated)
            np.multiply(r, weights, out=z)
            combine(p, 1, p, 1 - layout.dot(r, p) / layout.dot(r, z), z)

    def finish(self) -> Field:
        """Iterate in double precision until x meets the target, or raise `ConvergenceError`."""
        stalls = 0
        while self.norm > self.target:
            if stalls and self.norm <= min(self._rounding(), _WORST_RESIDUAL * self.source_norm):
                break
            if self.iterations >= self.most_iterations or stalls == _MOST_STALLS:
                raise self._failure(stalled=stalls == _MOST_STALLS)
            np.multiply(self._residual, preconditioner(self.matrix, self.shift), out=self._scratch)
            target, limit = (_MARGIN * self.target) ** 2, self.most_iterations - self.iterations
            done, _ = self.matrix.iterate(self.x, self._residual, self._scratch, self.shift, target, limit)
            self.iterations += done
            self.work += _DOUBLE_COST * done
            before = self.norm
            self.find_residual()
            stalls += self.norm > 0.9 * before
        return self.x

    def _rounding(self) -> float:
        """The size of the rounding error in (M†M + shift) x."""
        self.matrix.normal(self._scratch, self.source, self.shift)
        return _ROUNDING * self._size(self.x) * self._size(self._scratch) / self._size(self.source)

    def _failure(self, stalled: bool) -> ConvergenceError:
        reason = "stalled" if stalled else f"stopped after {self.most_iterations} iterations"
        residual, tolerance = self.norm / self.source_norm, self.target / self.source_norm
        error = ConvergenceError(
            f"CG {reason} at a relative residual of {residual:.1e}, above the tolerance {tolerance:.1e}"
        )
        error.out_of_iterations, error.residual = not stalled, residual
        return error


def preconditioner(matrix: FermionMatrix, shift: float) -> Field:
    """W on one vector site."""
    return _on_lanes(matrix.spin_weights(shift), matrix.layout.dtype, matrix.layout.lanes)


@lru_cache
def _on_lanes(weights: tuple[float, float], dtype: np.dtype[Any], lanes: int) -> Field:
    return np.array(weights, dtype).repeat(12 * lanes).reshape(24, lanes)
