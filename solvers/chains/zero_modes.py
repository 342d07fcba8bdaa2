"""Warn early if a chain without a pion source meets so many near-zero modes that it will hardly move.

The test is one bounded solve on the present field. It waits until the regulator of the warm-up has faded, since a
rough field has such modes also where the ensemble has none. It is repeated now and then. If the solve is slow, the
spectrum tells a small gap, as of light quarks, from none. Collective, and with no effect on the chain.
"""

import math
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...lattice.fields.fermion_matrix import FermionMatrix
from ...lattice.fields.hopping import SPINOR_COMPONENTS
from ...lattice.geometry.noise import Noise
from ...lattice.runtime.job import RankWarning
from ...lattice.runtime.parallel import on_root
from ...lattice.simd.layout import Field
from ..hmc.hybrid import HybridMonteCarlo
from ..linear.equation import preconditioner
from ..linear.lanczos import lanczos
from ..parameters import ensemble_name
from ..storage.advice import for_zero_modes

Reals = NDArray[np.float64]

_TOLERANCE = 1e-8
# At beta = 5, kappa = 0.15 and mu = 1.25, a solve takes 2000 iterations on 4³×12, where HMC works, and 3500 on 4³×16.
_MOST_ITERATIONS = 3000
_PAUSE = 200_000  # iterations of the chain between two tests
_LANCZOS_STEPS = 2000
_GAP = 1e-3  # the least ratio of the lowest to the highest singular value that counts as a gap
# The least source lies above this many singular values, and keeps a solve below about 1000 iterations.
_FEWEST_MODES, _CONDITION = 10, 100
_SOURCES = 4


def _random_field(matrix: FermionMatrix) -> Field:
    return matrix.layout.pack(Noise(0).gaussian(matrix.layout.lattice, "zero modes", SPINOR_COMPONENTS), matrix.part)


def _is_slow(matrix: FermionMatrix) -> bool:
    residual, direction = _random_field(matrix), matrix.zeros()
    np.multiply(residual, preconditioner(matrix, 0.0), out=direction)
    target = _TOLERANCE**2 * matrix.layout.dot(residual, residual)
    return matrix.iterate(matrix.zeros(), residual, direction, 0.0, target, _MOST_ITERATIONS)[0] == _MOST_ITERATIONS


def sketch_spectrum(matrix: FermionMatrix) -> tuple[Reals, Reals]:
    """Points from the lowest to the highest singular value, and about how many singular values lie up to each.

    Lanczos on a random vector gives a quadrature rule for the density of eigenvalues.
    """
    diagonal, beside = lanczos(matrix, _random_field(matrix), _LANCZOS_STEPS)
    lattice = matrix.layout.lattice

    def rule() -> tuple[Reals, Reals]:
        from scipy.linalg import eigh_tridiagonal  # SciPy's linear algebra is slow to import

        squares, vectors = eigh_tridiagonal(diagonal, beside)
        return np.sqrt(np.abs(squares)), np.cumsum(vectors[0] ** 2) * (6 if matrix.schur else 12) * lattice.volume

    return on_root(lattice.comm, rule)


def _sources(values: Reals, counts: Reals, strength: int) -> list[float]:
    """Round values of λ for an extrapolation. The source that is added to the matrix is `strength` times λ."""
    least = max(np.interp(_FEWEST_MODES, counts, values), values[-1] / _CONDITION) / strength
    step = 10.0 ** math.floor(math.log10(least)) / 2
    return [float(f"{multiple * step * round(least / step):.3g}") for multiple in range(1, _SOURCES + 1)]


class ZeroModes:
    def __init__(self) -> None:
        self._iterations, self._has_warned = _PAUSE, False

    def note(self, iterations: int) -> None:
        """Those of a trajectory."""
        self._iterations += iterations

    def check(self, hmc: HybridMonteCarlo, number: int, folder: Path | None) -> None:
        """Before the trajectory `number`, if that has no regulator."""
        parameters = hmc.parameters
        is_due = self._iterations >= _PAUSE and not self._has_warned
        if not (is_due and hmc.solver and parameters.mu) or parameters.pion_source:
            return
        matrix, self._iterations = hmc.solver.matrix, 0
        if not _is_slow(matrix):
            return
        values, counts = sketch_spectrum(matrix)
        if values[0] >= _GAP * values[-1]:
            return
        self._has_warned, strength = True, 2 if matrix.schur else 1
        sources = _sources(values, counts, strength)
        modes = round(np.interp(strength * sources[-1], values, counts))
        if hmc.field.lattice.comm.rank == 0:
            warnings.warn(
                f"the chain {ensemble_name(parameters)} is heading for millions of CG iterations: before trajectory "
                f"{number}, one solve needs more than {_MOST_ITERATIONS}, because D has near-zero modes. A pion "
                f"source of {sources[-1]} would lift about {modes} of them. Stop this chain, and extrapolate to zero "
                f"source from new ones: {for_zero_modes(parameters, folder, sources, matrix.schur)}",
                RankWarning,
                stacklevel=1,
            )
