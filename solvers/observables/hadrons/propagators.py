"""Quark propagators that can be trusted on far time slices. Everything here is collective.

A solver's error is spread over all slices, and can drown the far ones. Rounding errors are local, so a second solve,
for the residual, recovers those. A slice that even this does not resolve is marked.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....lattice.fields.gauge import GaugeField
from ....lattice.fields.physics import Quarks
from ....lattice.fields.wilson import WilsonOperator, pack_spinor, unpack_spinor
from ....lattice.runtime.checks import whole_number
from ....lattice.simd.layout import Field
from ...linear.propagator import DiracSolver
from .sources import Complex, Source

_TOLERANCE = 1e-11
# A time slice is resolved if the propagator on it is this many times larger than the solver's error.
_RESOLVED = 1e5
# Squares below this have lost digits to underflow.
_SMALLEST = 1e-290


@dataclass(frozen=True)
class Propagator:
    """`norms` is |S|² on each time slice of the lattice, or NaN where it is not resolved.

    `values` is this rank's block [source colour, source spin, t, site, spin, colour], if it was kept.
    """

    norms: NDArray[np.float64]
    values: Complex


class Propagators:
    """Solves for the u quark at +μ, and for the d quark at −μ."""

    def __init__(self, field: GaugeField, quarks: Quarks, max_iterations: int) -> None:
        self._lattice, self._smallest = field.lattice, _SMALLEST if quarks.kappa else 0
        self._operator = WilsonOperator.of(field, quarks)
        self._solver = DiracSolver(self._operator, whole_number("max_iterations", max_iterations, 1))

    def _slice_norms(self, spinor: Field) -> NDArray[np.float64]:
        plain = unpack_spinor(self._operator, spinor)
        norms, rows = np.zeros(self._lattice.shape[3]), plain.reshape(len(plain), -1)
        norms[self._lattice.block[0]] = np.vecdot(rows, rows).real
        return self._lattice.sum(norms)

    def _residual(self, source: Field, solution: Field, dagger: bool) -> Field:
        matrix = self._operator.matrix(schur=False)
        residual = matrix.zeros()
        matrix.apply(residual, solution, dagger)
        return np.subtract(source, residual, out=residual)

    def _solve(self, sources: list[Field], dagger: bool) -> tuple[list[Field], NDArray[np.float64], float]:
        """The solutions, the sum of their squares on each time slice, and an estimate of its error."""
        solutions = self._solver.solve_many(sources, _TOLERANCE, dagger)
        norms = np.array([self._slice_norms(solution) for solution in solutions])
        errors = _TOLERANCE**2 * norms.sum(axis=1)
        if again := np.flatnonzero(norms.min(axis=1) < _RESOLVED**2 * errors).tolist():
            residuals = [self._residual(sources[i], solutions[i], dagger) for i in again]
            for i, correction in zip(again, self._solver.solve_many(residuals, _TOLERANCE, dagger), strict=True):
                solutions[i] += correction
                norms[i], errors[i] = (
                    self._slice_norms(solutions[i]),
                    _TOLERANCE**2 * self._slice_norms(correction).sum(),
                )
        return solutions, norms.sum(axis=0), errors.sum()

    def of(self, source: Source, *, down: bool = False, keep: bool = True) -> Propagator:
        """The d quark needs no operator of its own, since D(−μ)⁻¹ = γ5 D(μ)†⁻¹ γ5."""
        operator, (nx, ny, nz, nt) = self._operator, self._lattice.local_shape
        values = np.empty((3, 4, nt * keep, nx * ny * nz, 4, 3), np.complex128)
        total, error = np.zeros(self._lattice.shape[3]), 0.0

        def turned(spinor: Complex) -> Complex:
            """γ5 exchanges the upper and the lower spins. Its sign cancels."""
            return np.roll(spinor, 2, axis=-2) if down else spinor

        for colour in range(3):
            columns = [pack_spinor(operator, turned(source.column(spin, colour))) for spin in range(4)]
            solutions, norms, squared_error = self._solve(columns, dagger=down)
            total, error = total + norms, error + squared_error
            for spin in range(4 * keep):
                values[colour, spin] = turned(unpack_spinor(operator, solutions[spin])).reshape(nt, -1, 4, 3)
            del columns, solutions
        return Propagator(np.where(total >= max(_RESOLVED**2 * error, self._smallest), total, np.nan), values)
