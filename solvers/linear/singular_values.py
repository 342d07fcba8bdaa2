"""The lowest singular values of D, by Chebyshev-filtered subspace iteration on A = D†D. Collective.

A block of more vectors than are wanted starts at random, so a degenerate value is found as often as it occurs. Each
pass multiplies the vectors by a polynomial in A that is small above a cut, and then diagonalises A in their span.
The polynomial runs in single precision on the residual r = (A − θ)v, as p(A)v = p(θ)v + q(A)r. So its rounding errors
shrink with r, and the vectors converge to double precision.

No library does this job. SciPy's solvers and the Python interface of PRIMME cannot work on distributed vectors. SLEPc
can, but pip must compile PETSc for it, in one precision and against the cluster's MPI.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...lattice.fields.hopping import SPINOR_COMPONENTS
from ...lattice.fields.wilson import WilsonOperator
from ...lattice.geometry.noise import Noise
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.runtime.errors import ConvergenceError, InputError
from ...lattice.runtime.memory import require_memory
from ...lattice.runtime.parallel import from_rank, on_root
from ...lattice.runtime.threads import one_thread
from .cg import MAX_ITERATIONS
from .lanczos import lanczos
from .subspace import ROWS_AT_ONCE, Subspace

Reals = NDArray[np.float64]

TOLERANCE = 1e-6  # on the relative error of σ²
_NEGLIGIBLE = 1e-18  # an error of σ², relative to A
_EPSILON = 1e-14  # the rounding of the eigenvalues of a small matrix
_SPARE_RESIDUAL = 1000  # times that of a wanted vector; a larger one could hide a low value
_CLUSTER_WIDTH = 10  # in residuals
_ROUNDING = 1e-14  # a residual of this size, relative to A, cannot be improved
# After so many Lanczos steps, the chance that A has an eigenvalue above the margin is below 1e-7.
_LANCZOS_STEPS, _MARGIN = 80, 1.03
_MOST_GROWTH = 1e6  # of the lowest vector in a pass, which must not swamp the others
_LEAST_GAIN = 3.0  # of a pass, below which the block ends inside a narrow cluster and has to grow
_OVERSHOOT = 3.0
_FASTEST_DESCENT = 30.0  # of the cut in one pass
_SPARE, _LEAST_SPARE = 0.5, 12
_VECTOR_BYTES = 8 * SPINOR_COMPONENTS
_OPERATOR_BYTES = 9000  # per site, for the links in both precisions and the work fields


def _block_size(wanted: int, dimension: int) -> int:
    """A block that would be a large part of the whole space takes all of it, and needs no filter."""
    size = wanted + max(math.ceil(_SPARE * wanted), _LEAST_SPARE)
    return size if 3 * size <= dimension else dimension


def check_count(count: int, shape: Sequence[int]) -> None:
    if count > (dimension := 12 * math.prod(shape)):
        raise InputError(f"singular_values is {count}, but D on {shape_text(shape)} has only {dimension}")


def _bytes_of_block(size: int, sites: float) -> float:
    return (_VECTOR_BYTES * (size + ROWS_AT_ONCE) + _OPERATOR_BYTES) * sites + 128 * size**2


def memory_needed(shape: Sequence[int], count: int, ranks: float = 1) -> float:
    """The bytes on each rank, with the operator. Odd extents leave up to half of the lanes empty."""
    volume, padding = math.prod(shape), 2 if any(extent % 2 for extent in shape) else 1
    return _bytes_of_block(_block_size(count, 12 * volume), padding * volume / ranks)


class Eigensolver:
    """`products` counts the products with A. No vector goes through more than `max_iterations` of them."""

    def __init__(self, operator: WilsonOperator, max_iterations: int = MAX_ITERATIONS) -> None:
        self.products = 0
        self._double, self._single = operator.matrix(False), operator.matrix(False, "single")
        self._lattice, self._max_iterations = operator.field.lattice, max_iterations
        self._vector, self._residual, self._work = (self._double.zeros() for _ in range(3))
        self._single_fields = [self._single.zeros() for _ in range(4)]
        self._block = Subspace(self._double)
        self._top = math.nan  # a bound on the eigenvalues of A

    def _upper_bound(self) -> float:
        start = self._double.layout.pack(Noise(0).gaussian(self._lattice, "largest value", SPINOR_COMPONENTS))
        diagonal, beside = lanczos(self._double, start, _LANCZOS_STEPS)
        self.products += len(diagonal)
        return _MARGIN * float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1])

    def _values_and_residuals(self) -> tuple[Reals, Reals]:
        """θ = |Dv|² and |Av − θv| of each vector, in double precision."""
        matrix, dot = self._double, self._double.layout.dot
        found = np.empty((2, len(self._block)))
        for index in range(len(self._block)):
            self._block.get(index, self._vector)
            matrix.apply(self._work, self._vector)
            value = dot(self._work, self._work)
            matrix.apply(self._residual, self._work, dagger=True)
            matrix.layout.kernels.combine(self._residual, 1, self._residual, -value, self._vector)
            found[:, index] = value, math.sqrt(dot(self._residual, self._residual))
        self.products += 2 * len(self._block)  # with those of the diagonalisation
        values, residuals = from_rank(self._lattice.comm, found)
        return values, residuals

    def _excess(self, values: Reals, residuals: Reals, count: int) -> Reals:
        """For the wanted vectors, the factor by which the residual r must still fall.

        If the block holds all of the spectrum up to an edge above the wanted part, an eigenvalue lies between θ and
        Lehmann's lower bound. That is θ − r²/(edge − θ), but for the mixing of close values.
        With no such edge, the block ends in a cluster, whose lowest value may be a few r below θ.
        """
        errors, floor = TOLERANCE * values[:count] + _NEGLIGIBLE * self._top, _ROUNDING * self._top
        edge = (values - _CLUSTER_WIDTH * residuals).max()
        gaps = edge - values
        if gaps[:count].min() <= errors[-1]:
            allowed: Reals = np.maximum(errors / _CLUSTER_WIDTH, floor)
            spare = residuals[count:].max(initial=0) / _SPARE_RESIDUAL
            return np.append(residuals[: count - 1], max(residuals[count - 1], spare)) / allowed
        excess: Reals = residuals[:count] / np.maximum(np.sqrt(errors * gaps[:count]), floor)
        if excess.max() > 1:
            return excess
        inside = np.flatnonzero(gaps > 0)
        overlaps = self._block.residual_overlaps(values)[np.ix_(inside, inside)]
        self.products += 2 * len(values)
        overlaps /= np.sqrt(np.outer(gaps[inside], gaps[inside]))
        lower = on_root(self._lattice.comm, lambda: np.linalg.eigvalsh(np.diag(values[inside]) - overlaps))
        return np.sqrt(np.abs(values[:count] - lower[:count]) / np.maximum(errors, _EPSILON * edge))

    def _rate(self, value: float, cut: float) -> float:
        """The polynomial of degree d is cosh(d rate) at this eigenvalue, and at most 1 above the cut."""
        return 2 * math.asinh(math.sqrt(max(cut - value, 0) / (self._top - cut)))

    def _filter(self, index: int, value: float, cut: float, degree: int) -> None:
        """v → p(A)v/p(value), by the recurrence of Chebyshev polynomials for the change of v."""
        double, single, combine = self._double.layout, self._single, self._single.layout.kernels.combine
        centre, width = (self._top + cut) / 2, (self._top - cut) / 2
        source, change, before, image = self._single_fields
        self._block.get(index, self._vector)
        self._double.normal(self._residual, self._vector, -value)
        if not (norm := math.sqrt(double.dot(self._residual, self._residual))):
            return
        single.layout.convert(source, double, self._residual, "all", 1 / norm)
        place = (centre - value) / width
        ratio = 1 / place  # of the polynomials of this and the next degree, at `value`
        np.multiply(source, -ratio / width, out=change)
        before.fill(0)
        for _ in range(degree - 1):
            last, ratio = ratio, 1 / (2 * place - ratio)
            single.normal(image, change, -centre)
            combine(image, 1, image, 1, source)
            combine(before, -2 * ratio / width, image, -ratio * last, before)
            change, before = before, change
        double.convert(self._work, single.layout, change, "all", norm)
        self._work += self._vector
        self._block.put(index, self._work)
        self.products += degree

    def _restart(self, count: int) -> None:
        """Take a first block, or a larger one. Random vectors beside filtered ones would feign a gap."""
        size = _block_size(len(self._block) or count, 12 * self._lattice.volume)
        sites = self._vector.size / SPINOR_COMPONENTS
        try:
            require_memory(self._lattice.comm, _bytes_of_block(size, sites), f"finding {count} singular values")
        except InputError as error:
            if not len(self._block):
                raise
            raise ConvergenceError(f"singular value {count} is in a narrow cluster, so {error}") from error
        self._block.randomise(size)

    def lowest(self, count: int) -> Reals:
        """The singular values in rising order, each checked by its residual, or `ConvergenceError`."""
        with one_thread():
            self._top = from_rank(self._lattice.comm, self._upper_bound())
            while True:
                self._restart(count)
                if (values := self._iterate(count)) is not None:
                    return np.sort(np.sqrt(values))

    def _iterate(self, count: int) -> Reals | None:
        """The eigenvalues, or None if the block is too small."""
        done, distance, hoped = 0, 0.0, math.inf
        while True:
            self._block.diagonalise()
            values, residuals = self._values_and_residuals()
            excess = self._excess(values, residuals, count)
            if excess.max() <= 1 or len(self._block) == 12 * self._lattice.volume:
                return values[:count]
            worst, last = residuals[:count].max(), values[count - 1]
            if done >= self._max_iterations:
                raise self._failure(int(np.sum(excess > 1)), count, worst)
            # The cut is at the end of the block. It stays higher for as long as that works, since a degenerate
            # level may reach beyond the block.
            distance = max(values[-1] - last, distance / (1 if worst <= hoped else _FASTEST_DESCENT))
            cut = min(last + max(distance, _ROUNDING * self._top), (last + self._top) / 2)
            lowest = max(values[0] - residuals[0], 0) if done else 0
            longest = math.ceil(math.acosh(_MOST_GROWTH) / self._rate(lowest, cut))
            if done and longest * self._rate(last, cut) < math.acosh(_LEAST_GAIN):
                return None
            longest = min(longest, self._max_iterations - done)
            degrees = [
                min(math.ceil(math.acosh(_OVERSHOOT * over) / self._rate(value, cut)), longest) if over > 1 else 0
                for value, over in zip(values, excess, strict=False)
            ]
            degree = max(degrees)
            for index, own in enumerate(degrees + [degree] * (len(values) - count)):
                if own:
                    self._filter(index, min(values[index], cut), cut, own)
            done, hoped = done + degree, worst / math.cosh(degree * self._rate(last, cut)) ** 0.75

    def _failure(self, missing: int, count: int, residual: float) -> ConvergenceError:
        error = ConvergenceError(
            f"{missing} of the {count} lowest singular values have not converged after {self._max_iterations} "
            f"iterations; the largest residual is {residual:.1e}"
        )
        error.out_of_iterations = True
        return error
