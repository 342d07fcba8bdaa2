"""Conjugate gradients on the normal equations (M†M + shift) x = b, in mixed precision.

At real μ the spectrum of D reaches the origin, where only a solver for the normal equations is safe.

The iterations run in single precision, in cycles. Each cycle ends with the true residual in double precision,
which replaces the iterated one while the search direction is kept. If a cycle gains little and the two
residuals have drifted apart, the solve goes on in double precision.
So what is returned has always passed the test on its true residual. Next to a zero mode x is so large that the
rounding of M†M x alone can exceed the tolerance; a residual that stalls at that level passes too, up to 1e-6.
"""

import math
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from ...lattice.fields.fermion_matrix import FermionMatrix
from ...lattice.fields.wilson import WilsonOperator
from ...lattice.runtime.errors import ConvergenceError
from ...lattice.runtime.timers import Timers
from ...lattice.simd.layout import Field
from .scaling import solve_at_any_scale, times_power_of_two

MAX_ITERATIONS = 100_000
_CYCLE_GAIN = 5e-5  # the most that one cycle in single precision is trusted to reduce the residual by
_CYCLE_ITERATIONS = 150  # rounding errors grow with these, most of all near a zero mode
_MARGIN = 0.95  # iterate a little beyond the target, so that the true residual meets it too
_MOST_STALLS = 3
_ROUNDING = 1e-15
_WORST_RESIDUAL = 1e-6
# Work is counted in iterations in single precision.
_DOUBLE_COST = 2.0
_CYCLE_COST = 3.5


class Solver(Protocol):
    """Solves (M†M + shift) x = b, and counts what that costs."""

    matrix: FermionMatrix
    iterations: int
    work: float

    def solve(self, source: Field, shift: float, tolerance: float, guess: Field | None = None) -> Field: ...


class ConjugateGradient:
    """The solver for D or its Schur complement. All ranks call `solve` together."""

    def __init__(
        self,
        operator: WilsonOperator,
        schur: bool,
        mixed: bool = True,
        max_iterations: int = MAX_ITERATIONS,
        symmetric: bool = False,
    ) -> None:
        self.matrix = operator.matrix(schur, symmetric=symmetric)
        self.max_iterations = max_iterations
        self.iterations = 0
        self.work = 0.0
        self.timers = Timers()
        self._single = operator.matrix(schur, "single", symmetric) if mixed else None
        self._residual, self._update = self.matrix.zeros(), self.matrix.zeros()
        self._single_fields = [self._single.zeros() for _ in range(5)] if self._single else []

    def solve(self, source: Field, shift: float, tolerance: float, guess: Field | None = None) -> Field:
        """A new field x with |b − (M†M + shift) x| <= tolerance |b|, or `ConvergenceError`."""

        def solve(b: Field, norm: float, exponent: int) -> Field:
            start = times_power_of_two(guess, exponent) if exponent and guess is not None else guess
            return self._solve(b, norm, shift, tolerance, start)

        with self.timers.timing("CG"):
            return solve_at_any_scale(
                self.matrix.layout, source, tolerance, solve, lambda x, b: self._true_residual(x, b, shift)
            )

    def _solve(self, source: Field, source_norm: float, shift: float, tolerance: float, guess: Field | None) -> Field:
        x = self.matrix.zeros()
        if guess is None:
            self._residual[...] = source
            norm = source_norm
        else:
            x[...] = guess
            norm = self._true_residual(x, source, shift)
        target = tolerance * source_norm
        limit = self.iterations + self.max_iterations
        if self._single and norm > target:
            norm = self._single_cycles(self._single, x, source, shift, norm, target, limit - self.max_iterations // 2)
        stalls = 0
        while norm > target:
            if stalls and norm <= min(self._rounding(x, source, shift), _WORST_RESIDUAL * source_norm):
                break
            if self.iterations >= limit or stalls == _MOST_STALLS:
                reason = "stalled" if stalls == _MOST_STALLS else f"stopped after {self.max_iterations} iterations"
                error = ConvergenceError(
                    f"CG {reason} at a relative residual of {norm / source_norm:.1e}, above the tolerance "
                    f"{tolerance:.1e}"
                )
                error.out_of_iterations, error.residual = stalls < _MOST_STALLS, norm / source_norm
                raise error
            np.multiply(self._residual, _preconditioner(self.matrix, shift), out=self._update)
            done, _ = self.matrix.iterate(
                x, self._residual, self._update, shift, (_MARGIN * target) ** 2, limit - self.iterations
            )
            self.iterations += done
            self.work += _DOUBLE_COST * done
            before, norm = norm, self._true_residual(x, source, shift)
            stalls += norm > 0.9 * before
        return x

    def _norm(self, field: Field) -> float:
        norm = math.sqrt(self.matrix.layout.dot(field, field))
        if not math.isfinite(norm):
            raise ConvergenceError("CG produced a value that is not finite (NaN or infinity)")
        return norm

    def _rounding(self, x: Field, source: Field, shift: float) -> float:
        """The size of the rounding error in (M†M + shift) x."""
        self.matrix.normal(self._update, source, shift)
        return _ROUNDING * self._norm(x) * self._norm(self._update) / self._norm(source)

    def _true_residual(self, x: Field, source: Field, shift: float) -> float:
        self.matrix.normal(self._residual, x, shift)
        self.matrix.layout.kernels.combine(self._residual, 1, source, -1, self._residual)
        self.work += _CYCLE_COST
        return self._norm(self._residual)

    def _single_cycles(
        self,
        single: FermionMatrix,
        x: Field,
        source: Field,
        shift: float,
        norm: float,
        target: float,
        limit: int,
    ) -> float:
        """Improve x for as long as single precision helps. Returns the norm of the true residual."""
        double, layout, part = self.matrix.layout, single.layout, single.part
        combine = layout.kernels.combine
        correction, r, p, iterated, z = self._single_fields
        weights = _preconditioner(single, shift)
        # Every cycle starts from a residual of norm 1, which keeps far from underflow.
        layout.convert(r, double, self._residual, part, 1 / norm)
        np.multiply(r, weights, out=p)
        while True:
            remaining = _MARGIN * target / norm
            gain = remaining ** (1 / math.ceil(math.log(remaining) / math.log(_CYCLE_GAIN)))
            correction.fill(0)
            allowed = min(_CYCLE_ITERATIONS, limit - self.iterations)
            done, reached = single.iterate(correction, r, p, shift, gain**2, allowed)
            self.iterations += done
            self.work += done
            if math.isnan(reached):
                return norm
            double.convert(self._update, layout, correction, part, norm)
            double.kernels.combine(x, 1, x, 1, self._update)
            before, norm = norm, self._true_residual(x, source, shift)
            if norm <= target or self.iterations >= limit:
                return norm
            # p = W r + β p_old takes the new r, and is then mended so that r·p = r·W r as CG assumes.
            r, iterated = iterated, r
            layout.convert(r, double, self._residual, part, 1 / norm)
            combine(iterated, before / norm, iterated, -1, r)
            drift = math.sqrt(layout.dot(iterated, iterated))
            if drift > 0.5 and norm > before / 2:
                return norm
            iterated *= weights
            combine(p, before / norm, p, -1, iterated)
            np.multiply(r, weights, out=z)
            combine(p, 1, p, 1 - layout.dot(r, p) / layout.dot(r, z), z)


def _preconditioner(matrix: FermionMatrix, shift: float) -> Field:
    """W on one vector site."""
    return _on_lanes(matrix.spin_weights(shift), matrix.layout.dtype, matrix.layout.lanes)


@lru_cache
def _on_lanes(weights: tuple[float, float], dtype: np.dtype[Any], lanes: int) -> Field:
    return np.array(weights, dtype).repeat(12 * lanes).reshape(24, lanes)
