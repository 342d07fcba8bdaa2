"""Solve the Dirac equation D x = b itself, with the true residual of D checked."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...lattice.fields.wilson import WilsonOperator, pack_spinor, unpack_spinor
from ...lattice.runtime.checks import real_number, whole_number
from ...lattice.runtime.errors import ConvergenceError
from ...lattice.simd.layout import Field
from .cg import MAX_ITERATIONS, ConjugateGradient
from .scaling import solve_at_any_scale

_MOST_PASSES = 8


class DiracSolver:
    """D⁻¹ on fields in the kernels' layout, even-odd preconditioned where that is possible. Collective."""

    def __init__(self, operator: WilsonOperator, max_iterations: int = MAX_ITERATIONS) -> None:
        self._operator = operator
        schur = operator.field.lattice.even_odd and operator.quarks.diagonal_is_regular
        self.cg = ConjugateGradient(operator, schur, max_iterations=max_iterations)

    def solve(self, source: Field, tolerance: float, dagger: bool = False) -> Field:
        """x on all sites with |b − D x| <= tolerance |b|, or the same for D†."""
        return solve_at_any_scale(
            self.cg.matrix.layout,
            source,
            tolerance,
            lambda b, norm, _: self._solve(b, norm, tolerance, dagger),
            lambda x, b: self._residual(x, b, dagger),
        )

    def solve_many(self, sources: Sequence[Field], tolerance: float, dagger: bool = False) -> list[Field]:
        """`solve` for each source."""
        return [self.solve(source, tolerance, dagger) for source in sources]

    def _residual(self, x: Field, source: Field, dagger: bool) -> float:
        whole = self._operator.matrix(schur=False)
        miss = whole.zeros()
        whole.apply(miss, x, dagger)
        miss -= source
        return math.sqrt(self.cg.matrix.layout.dot(miss, miss))

    def _solve(self, source: Field, source_norm: float, tolerance: float, dagger: bool) -> Field:
        matrix = self.cg.matrix
        solution = self._solve_matrix(matrix.reduce(source, dagger), tolerance, source_norm, dagger)
        return matrix.complete(solution, source, dagger)

    def _solve_matrix(self, source: Field, tolerance: float, scale: float, dagger: bool) -> Field:
        """x with |b − M x| <= tolerance * scale, by correcting the defect of the normal equations."""
        matrix = self.cg.matrix
        x, residual, work = matrix.zeros(), matrix.zeros(), matrix.zeros()
        for _ in range(_MOST_PASSES):
            matrix.apply(work, x, dagger)
            np.subtract(source, work, out=residual)
            norm = math.sqrt(matrix.layout.dot(residual, residual))
            if norm <= tolerance * scale:
                return x
            # M†M hides the residual's low modes, hence the tighter goal for M.
            goal = min(max(tolerance * scale / norm * (1 if dagger else 0.1), 1e-12), 0.01)
            if dagger:
                matrix.apply(work, self.cg.solve(residual, 0, goal))
                x += work
            else:
                matrix.apply(work, residual, dagger=True)
                x += self.cg.solve(work, 0, goal)
        raise ConvergenceError(
            f"the solver for the Dirac equation stalled at a relative residual of {norm / scale:.1e}, above the "
            f"tolerance {tolerance:.1e}"
        )


def solve(
    operator: WilsonOperator,
    source: ArrayLike,
    *,
    dagger: bool = False,
    tolerance: float = 1e-10,
    max_iterations: int = MAX_ITERATIONS,
) -> NDArray[np.complex128]:
    """D⁻¹ b or (D†)⁻¹ b, for this rank's block of a source [t, z, y, x, spin, colour]. Collective.

    Raises `ConvergenceError` unless the true residual falls to `tolerance` times the source, whatever its size.
    """
    tolerance = real_number("tolerance", tolerance, 1e-16, 1)
    solver = DiracSolver(operator, whole_number("max_iterations", max_iterations, 1))
    return unpack_spinor(operator, solver.solve(pack_spinor(operator, source), tolerance, dagger))
