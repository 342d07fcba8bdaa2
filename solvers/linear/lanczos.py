"""The Lanczos recursion on M†M, which sketches its spectrum with three fields. Collective."""

import math

import numpy as np
from numpy.typing import NDArray

from ...lattice.fields.fermion_matrix import FermionMatrix
from ...lattice.simd.layout import Field

_EXHAUSTED = 1e-12  # a step this small, relative to the matrix, means that the start had no more eigenvectors in it


def lanczos(matrix: FermionMatrix, start: Field, steps: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The diagonal and the off-diagonal of the tridiagonal matrix, after at most so many steps. `start` is lost."""
    dot, combine = matrix.layout.dot, matrix.layout.kernels.combine
    vector, before, image = start, matrix.zeros(), matrix.zeros()
    diagonal: list[float] = []
    beside = [math.sqrt(dot(vector, vector))]
    while len(diagonal) < steps and beside[-1] > _EXHAUSTED * (diagonal[0] if diagonal else 0):
        vector *= 1 / beside[-1]
        matrix.normal(image, vector)
        combine(before, 1, image, -beside[-1], before)
        diagonal.append(dot(vector, before))
        combine(before, 1, before, -diagonal[-1], vector)
        beside.append(math.sqrt(dot(before, before)))
        vector, before = before, vector
    return np.array(diagonal), np.array(beside[1:-1])
