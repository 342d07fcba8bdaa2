"""Conjugate gradients on the normal equations (M†M + shift) x = b, in mixed precision, for one source or several.

At real μ the spectrum of D reaches the origin, where only a solver for the normal equations is safe.
equation.py has the steps of a solve. This module chooses the form of the matrix that each step runs on.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

from ...lattice.fields.batch import BatchMatrix, batches_pay
from ...lattice.fields.fermion_matrix import FermionMatrix
from ...lattice.fields.hopping import fits_in_cache
from ...lattice.fields.wilson import WilsonOperator
from ...lattice.runtime.timers import Timers
from ...lattice.simd.layout import BATCH, Field, aligned_zeros
from .equation import Cycles, Equation
from .scaling import is_ordinary, solve_at_any_scale, times_power_of_two

MAX_ITERATIONS = 100_000
_TIGHTEST_ROUGH = 1e-6  # the tolerance down to which links of 16 bits save time


class Solver(Protocol):
    """Solves (M†M + shift) x = b, and counts what that costs."""

    matrix: FermionMatrix
    iterations: int
    work: float

    def solve(
        self, source: Field, shift: float, tolerance: float, guess: Field | None = None, rough: bool = False
    ) -> Field: ...


def _resume(cycles: Cycles, outcome: tuple[int, float]) -> tuple[float, int] | None:
    """The next cycle, if there is one."""
    try:
        return cycles.send(outcome)
    except StopIteration:
        return None


class ConjugateGradient:
    """The solver for D or its Schur complement. All ranks call its methods together."""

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
        self._residual, self._scratch = self.matrix.zeros(), self.matrix.zeros()
        self._single_fields = [self._single.zeros() for _ in range(5)] if self._single else []
        self._is_large = self._single is not None and not fits_in_cache(self._single.layout)

    def solve(
        self, source: Field, shift: float, tolerance: float, guess: Field | None = None, rough: bool = False
    ) -> Field:
        """A new field x with |b − (M†M + shift) x| <= tolerance |b|, or `ConvergenceError`.

        A `rough` solve may begin on links of 16 bits. It meets the same tolerance, but with another x.
        """

        def solve(b: Field, norm: float, exponent: int) -> Field:
            equation = self._equation(b, shift, self._residual)
            try:
                equation.start(
                    norm, tolerance, times_power_of_two(guess, exponent) if exponent and guess is not None else guess
                )
                if rough and self._is_large and tolerance >= _TIGHTEST_ROUGH:
                    self._run_cycles(equation, rough=True)
                self._run_cycles(equation)
                return equation.finish()
            finally:
                self._count(equation)

        def residual(x: Field, b: Field) -> float:
            equation = self._equation(b, shift, self._residual)
            equation.start(1, 1, x)
            self._count(equation)
            return equation.norm

        with self.timers.timing("CG"):
            return solve_at_any_scale(self.matrix.layout, source, tolerance, solve, residual)

    @cached_property
    def group(self) -> int:
        """How many sources `solve_many` iterates on at once."""
        return BATCH if self._single and batches_pay(self._single) else 1

    def solve_many(self, sources: Sequence[Field], shift: float, tolerances: Sequence[float]) -> list[Field]:
        """`solve` for each source with its tolerance."""
        solutions: dict[int, Field] = {}
        if self._single and len(sources) >= BATCH and self.group == BATCH:
            squares = [self.matrix.layout.dot(source, source) for source in sources]
            usual = [i for i, square in enumerate(squares) if is_ordinary(square)]
            for group in (usual[end - BATCH : end] for end in range(BATCH, len(usual) + 1, BATCH)):
                equations = [self._equation(sources[i], shift, self.matrix.zeros()) for i in group]
                for i, equation in zip(group, equations, strict=True):
                    equation.start(math.sqrt(squares[i]), tolerances[i])
                with self.timers.timing("CG"):
                    solutions.update(zip(group, self._solve_batch(self._single, equations), strict=True))
        return [
            solutions[i] if i in solutions else self.solve(source, shift, tolerances[i])
            for i, source in enumerate(sources)
        ]

    def _equation(self, source: Field, shift: float, residual: Field) -> Equation:
        return Equation(self.matrix, source, shift, self.max_iterations, residual, self._scratch)

    def _count(self, equation: Equation) -> None:
        self.iterations += equation.iterations
        self.work += equation.work

    def _run_cycles(self, equation: Equation, rough: bool = False) -> None:
        if single := self._single:
            x, r, p, _, _ = self._single_fields
            cycles = equation.cycles(single, self._single_fields, rough)
            cycle = next(cycles, None)
            while cycle:
                cycle = _resume(cycles, single.iterate(x, r, p, equation.shift, *cycle, rough))

    @cached_property
    def _batch(self) -> tuple[BatchMatrix, list[Field]]:
        """The matrix, and the stacks of x, r and p."""
        assert self._single
        field = self._single_fields[0]
        return BatchMatrix(self._single), [aligned_zeros((BATCH, *field.shape), field.dtype) for _ in range(3)]

    def _solve_batch(self, single: FermionMatrix, equations: Sequence[Equation]) -> list[Field]:
        (batch, stacks), shift = self._batch, equations[0].shift
        x, r, p = stacks
        runs = [one.cycles(single, [x[i], r[i], p[i], *self._single_fields[3:]]) for i, one in enumerate(equations)]
        try:
            cycles = [next(run, None) for run in runs]
            while waiting := {i: cycle for i, cycle in enumerate(cycles) if cycle}:
                if len(waiting) > BATCH // 2:
                    targets, limits = zip(*(cycle or (0, 0) for cycle in cycles), strict=True)
                    outcomes = dict(enumerate(batch.iterate_all(stacks, shift, targets, limits)))
                else:
                    outcomes = {i: single.iterate(x[i], r[i], p[i], shift, *cycle) for i, cycle in waiting.items()}
                for i in waiting:
                    cycles[i] = _resume(runs[i], outcomes[i])
            return [equation.finish() for equation in equations]
        finally:
            for equation in equations:
                self._count(equation)
