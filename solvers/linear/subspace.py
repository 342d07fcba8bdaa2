"""A block of quark fields as one complex matrix, so that BLAS does its dense algebra. Every method is collective."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...lattice.fields.fermion_matrix import FermionMatrix
from ...lattice.fields.hopping import SPINOR_COMPONENTS
from ...lattice.geometry.noise import Noise
from ...lattice.runtime.errors import ConvergenceError
from ...lattice.runtime.parallel import on_root
from ...lattice.simd.layout import Field

Matrix = NDArray[np.complex128]

ROWS_AT_ONCE = 32
_COLUMNS_AT_ONCE = 2048
_WELL_CONDITIONED = 1e3  # the overlaps of vectors that one step makes orthonormal to rounding
_RESOLVED = 1e-14  # of the largest eigenvalue of the overlaps
_MOST_STEPS = 6


def _orthonormalising(overlaps: Matrix) -> tuple[Matrix, bool]:
    """A transformation of the vectors, and whether it is accurate. Rounding errors fill in for lost directions."""
    if not np.isfinite(overlaps).all():
        raise ConvergenceError("the eigensolver produced a value that is not finite (NaN or infinity)")
    scale = overlaps.diagonal().real ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * overlaps * scale)
    transformation = scale[:, None] * vectors / np.sqrt(np.maximum(values, _RESOLVED * values[-1]))
    return transformation, values[-1] <= _WELL_CONDITIONED * values[0]


class Subspace:
    """Vectors for a `matrix` on all sites, in double precision. It starts empty."""

    def __init__(self, matrix: FermionMatrix) -> None:
        self._matrix, self._lattice = matrix, matrix.layout.lattice
        self._field, self._image = matrix.zeros(), matrix.zeros()
        self._rows: Matrix = np.empty((0, self._field.size // 2), np.complex128)

    def __len__(self) -> int:
        return len(self._rows)

    def _pairs(self, row: Matrix, field: Field) -> tuple[NDArray[np.float64], Field]:
        """Views of both as [component, real or imaginary, lane]."""
        lanes = self._matrix.layout.lanes
        return row.view(np.float64).reshape(-1, lanes, 2).transpose(0, 2, 1), field.reshape(-1, 2, lanes)

    def get(self, index: int, out: Field) -> None:
        stored, field = self._pairs(self._rows[index], out)
        field[:, 0], field[:, 1] = stored[:, 0], stored[:, 1]

    def _write(self, row: Matrix, source: Field) -> None:
        stored, field = self._pairs(row, source)
        stored[:, 0], stored[:, 1] = field[:, 0], field[:, 1]

    def put(self, index: int, source: Field) -> None:
        self._write(self._rows[index], source)

    def randomise(self, size: int) -> None:
        """Start with so many random vectors, which are the same on any rank grid."""
        self._rows = np.empty((size, self._rows.shape[1]), np.complex128)
        for index in range(size):
            values = Noise(0).uniform(self._lattice, f"subspace {index}", SPINOR_COMPONENTS) - 0.5
            self.put(index, self._matrix.layout.pack(values))

    def _products(self, left: Callable[[int, Matrix], object]) -> Matrix:
        """The Hermitian matrix u_i†v_j, where `left(i, row)` writes u_i. Only its lower triangle is computed."""
        size = len(self)
        products = np.zeros((size, size), np.complex128)
        block = np.empty((min(ROWS_AT_ONCE, size), self._rows.shape[1]), np.complex128)
        for first in range(0, size, ROWS_AT_ONCE):
            end = min(first + ROWS_AT_ONCE, size)
            part = block[: end - first]
            for index, row in enumerate(part, first):
                left(index, row)
            products[first:end, :end] = np.conjugate(part, out=part) @ self._rows[:end].T
        products = self._lattice.sum(products)
        return np.tril(products) + np.tril(products, -1).conj().T

    def _write_image(self, index: int, row: Matrix) -> None:
        self.get(index, self._field)
        self._matrix.normal(self._image, self._field)
        self._write(row, self._image)

    def residual_overlaps(self, values: NDArray[np.float64]) -> Matrix:
        """r_i†r_j for the residuals r = (M†M − value) v of Ritz vectors. It is r_i†(M†M − value_i) v_j."""

        def write(index: int, row: Matrix) -> None:
            self.get(index, self._field)
            self._matrix.normal(self._image, self._field, -values[index])
            self._matrix.normal(self._field, self._image, -values[index])
            self._write(row, self._field)

        return self._products(write)

    def _transform(self, transformation: Matrix) -> None:
        for first in range(0, self._rows.shape[1], _COLUMNS_AT_ONCE):
            part = self._rows[:, first : first + _COLUMNS_AT_ONCE]
            part[...] = transformation.T @ part

    def _nearly_orthonormalise(self) -> Matrix:
        """Returns the transformation that remains to be done."""
        for _ in range(_MOST_STEPS):
            overlaps = self._products(lambda index, row: np.copyto(row, self._rows[index]))
            transformation, is_accurate = on_root(self._lattice.comm, partial(_orthonormalising, overlaps))
            if is_accurate:
                return transformation
            self._transform(transformation)
        raise ConvergenceError("the vectors of the eigensolver have become linearly dependent")

    def diagonalise(self) -> None:
        """Replace the vectors by the orthonormal Ritz vectors of M†M, in rising order.

        One rank solves the small problems: in a degenerate level, two ranks could choose different vectors.
        """
        basis = self._nearly_orthonormalise()
        projected = basis.conj().T @ self._products(self._write_image) @ basis
        self._transform(on_root(self._lattice.comm, lambda: basis @ np.linalg.eigh(projected)[1]))
