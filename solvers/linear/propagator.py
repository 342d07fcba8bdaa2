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
from .scaling import is_ordinary, solve_at_any_scale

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
            lambda b, norm, _: self._solve([b], [norm], tolerance, dagger)[0],
            lambda x, b: self._residual(x, b, dagger),
        )

    def solve_many(self, sources: Sequence[Field], tolerance: float, dagger: bool = False) -> list[Field]:
        """`solve` for each source. It is fastest for a multiple of four."""
        squares = [self.cg.matrix.layout.dot(source, source) for source in sources]
        if not all(map(is_ordinary, squares)):
            return [self.solve(source, tolerance, dagger) for source in sources]
        return self._solve(sources, list(map(math.sqrt, squares)), tolerance, dagger)

    def _residual(self, x: Field, source: Field, dagger: bool) -> float:
        whole = self._operator.matrix(schur=False)
        miss = whole.zeros()
        whole.apply(miss, x, dagger)
        miss -= source
        return math.sqrt(self.cg.matrix.layout.dot(miss, miss))

    def _solve(self, sources: Sequence[Field], norms: Sequence[float], tolerance: float, dagger: bool) -> list[Field]:
        matrix, solutions = self.cg.matrix, []
        size = self.cg.group if len(sources) > 1 else 1
        for first in range(0, len(sources), size):
            group = slice(first, first + size)
            reduced = [matrix.reduce(source, dagger) for source in sources[group]]
            found = self._solve_matrix(reduced, norms[group], tolerance, dagger)
            solutions += [matrix.complete(x, b, dagger) for x, b in zip(found, sources[group], strict=True)]
        return solutions

    def _image(self, field: Field, dagger: bool) -> Field:
        image = self.cg.matrix.zeros()
        self.cg.matrix.apply(image, field, dagger)
        return image

    def _solve_matrix(
        self, sources: Sequence[Field], scales: Sequence[float], tolerance: float, dagger: bool
    ) -> list[Field]:
        """Each x with |b − M x| <= tolerance * scale, by correcting the defect of the normal equations."""
        dot, solutions = self.cg.matrix.layout.dot, [self.cg.matrix.zeros() for _ in sources]
        residuals = dict(enumerate(sources))
        for _ in range(_MOST_PASSES):
            norms = {i: math.sqrt(dot(residual, residual)) for i, residual in residuals.items()}
            short = [i for i, norm in norms.items() if not norm <= tolerance * scales[i]]
            if not short:
                return solutions
            # M†M hides the residual's low modes, hence the tighter goal for M.
            goals = [min(max(tolerance * scales[i] / norms[i] * (1 if dagger else 0.1), 1e-12), 0.01) for i in short]
            normal = [residuals[i] if dagger else self._image(residuals[i], dagger=True) for i in short]
            residuals = {}
            for i, correction in zip(short, self.cg.solve_many(normal, 0, goals), strict=True):
                solutions[i] += self._image(correction, dagger=False) if dagger else correction
                image = self._image(solutions[i], dagger)
                residuals[i] = np.subtract(sources[i], image, out=image)
        worst = max(norms[i] / scales[i] for i in short)
        raise ConvergenceError(
            f"the solver for the Dirac equation stalled at a relative residual of {worst:.1e}, above the "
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
