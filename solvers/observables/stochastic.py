"""Traces of the propagator from noise vectors, on a lattice split over the ranks. Every function is collective.

A noise vector η has entries from {±1, ±i}, so that η_i* (X G η)_i is on average (X G)_ii for any matrix X. G is D⁻¹,
or (D†D + λ²)⁻¹ D† with a pion source. With the source on the even sites, G is D⁻¹ with (M†M + 4λ²)⁻¹ M† in place of the
inverse of the Schur complement M. A control variate takes out most of the noise and adds no bias.
"""

import math

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.wilson import WilsonOperator, pack_spinor, unpack_spinor
from ...lattice.geometry.lattice import Lattice
from ...lattice.geometry.noise import Noise
from ...lattice.runtime.errors import ConvergenceError
from ...lattice.runtime.parallel import private, waiter
from ...lattice.simd.layout import Field
from ..linear.cg import ConjugateGradient
from ..linear.propagator import DiracSolver
from .columns import TRACES, Request, Values, complete
from .control_variate import ControlVariate, Spinor

Reals = NDArray[np.float64]

_TOLERANCE = 1e-10
_WORST_RESIDUAL = 1e-5  # relative to a noise vector
# Below this λ/|D|, the square of the solver's error is not negligible beside λ².
_SMALL_SOURCE = 1e-5
_TAG = 24003
_Z4 = np.array([1, 1j, -1, -1j, 1])  # the last entry is for a product that rounds up to 4


def _next_in_time(lattice: Lattice, values: Reals) -> Reals:
    """The values [t, z, y, x] of the sites one step later."""
    shifted = np.roll(values, -1, axis=0)
    if lattice.grid[3] > 1:
        below, above = lattice.neighbour_rank(3, -1), lattice.neighbour_rank(3, 1)
        comm, first = private(lattice.comm), shifted[-1].copy()
        waiter(comm)([comm.Irecv([shifted[-1], MPI.DOUBLE], above, _TAG), comm.Isend([first, MPI.DOUBLE], below, _TAG)])
    return shifted


def _halves(left: Spinor, right: Spinor) -> Spinor:
    """left† right at each site, for the upper and for the lower spin components: [t, z, y, x, 2]."""
    shape = (*left.shape[:4], 2, 6)
    return np.vecdot(left.reshape(shape), right.reshape(shape))


def _mean_and_error(name: str, samples: Reals) -> Values:
    return {name: samples.mean(), name + "_err": samples.std(ddof=1) / np.sqrt(len(samples))}


def _cross_products(lattice: Lattice, deviations: Reals) -> Reals:
    """For estimates [vector, site], the mean over all sites of each one times the sum of the others."""
    if lattice.reproducible:
        total = sum(deviations)
        return np.array([lattice.exact_sum(own * (total - own)) for own in deviations]) / lattice.volume
    return lattice.sum(deviations @ deviations.sum(axis=0) - np.vecdot(deviations, deviations)) / lattice.volume


def _unbiased_variance(cross: Reals) -> tuple[float, float]:
    """The variance over sites and its jackknife error, from the `_cross_products` of independent estimates of mean 0.

    Only products of different vectors count, so the noise adds nothing on average.
    """
    count = len(cross)
    left_out = (cross.sum() - 2 * cross) / ((count - 1) * (count - 2))
    return cross.sum() / (count * (count - 1)), np.sqrt(count - 1) * left_out.std()


class _Estimator:
    """Collects the samples of one propagator, from which `weight` times the control variate is subtracted."""

    def __init__(self, lattice: Lattice, control: ControlVariate, weight: float, count: int) -> None:
        self._lattice, self._control, self._weight = lattice, control, weight
        self._means = np.empty((count, 4))
        self._deviations = np.empty((count, lattice.site_numbers.size))

    def add(self, index: int, eta: Spinor, solution: Spinor, approximation: Spinor) -> None:
        lattice, control, weight = self._lattice, self._control, self._weight
        rest = solution - weight * approximation
        upper, lower = np.moveaxis(_halves(eta, rest).real + weight * control.trace, -1, 0)
        # The hops in time bring upper components from the site before, and lower ones from the site after.
        backward, forward = np.moveaxis(_halves(eta, control.time_hop(rest)) + weight * control.hop_trace, -1, 0)
        charge, scalars = backward - forward, (upper + lower, upper - lower)
        if lattice.reproducible:
            sums = np.array([lattice.exact_sum(terms) for terms in (charge.real, charge.imag, *scalars)])
        else:
            sums = lattice.sum([charge.sum().real, charge.sum().imag, *(terms.sum() for terms in scalars)])
        self._means[index] = sums * (2 / lattice.volume)
        local = 2 * (_next_in_time(lattice, np.ascontiguousarray(backward.real)) - forward.real)
        self._deviations[index] = local.ravel() - self._means[index, 0]

    def values(self) -> Values:
        variance = "isospin_density_local_variance"
        values: Values = {}
        for name, samples in zip((name for name in TRACES if name != variance), self._means.T, strict=True):
            values |= _mean_and_error(name, samples)
        cross = _cross_products(self._lattice, self._deviations)
        values[variance], values[variance + "_err"] = _unbiased_variance(cross)
        return values | {"isospin_density_noise": values["isospin_density_err"] ** 2}


class StochasticField:
    """The solvers for one field at one μ."""

    def __init__(self, field: GaugeField, request: Request, mu: float) -> None:
        quarks = request.quarks(mu)
        self._operator = operator = WilsonOperator.of(field, quarks)
        self._lattice, self._request, self._control = field.lattice, request, ControlVariate(operator, quarks)
        self._size = 1 + 2 * request.kappa * math.exp(abs(mu))  # about |D|
        limit = request.max_iterations
        self._solver = None if request.skips_no_source else DiracSolver(operator, limit)
        self._shift, schur = request.source_strength**2, request.source_is_even
        self._normal = ConjugateGradient(operator, schur, max_iterations=limit) if request.pion_source else None

    def values(self, noise: Noise) -> Values:
        """The columns. The noise is the same on any rank grid.

        With a pion source, the first solve for D alone that fails is also the last, and its columns are NaN. An
        average over just the vectors that converged would be biased.
        """
        lattice, operator, request = self._lattice, self._operator, self._request
        count, source = request.noise_vectors, request.pion_source
        plain, with_source = (_Estimator(lattice, self._control, w, count) for w in (1, 1 / (1 + self._shift)))
        pion, solver = np.empty(count), self._solver
        for index in range(count):
            uniform = noise.uniform(lattice, f"measurement {index}", 12)
            eta = _Z4[(4 * uniform).astype(np.intp)].reshape(*uniform.shape[:4], 4, 3)
            approximation = self._control.apply(eta)
            try:
                if solver:
                    plain.add(
                        index,
                        eta,
                        unpack_spinor(operator, solver.solve(pack_spinor(operator, eta), _TOLERANCE)),
                        approximation,
                    )
            except ConvergenceError:
                if not source:
                    raise
                solver = None
            if self._normal:
                psi = self._with_source(self._normal, eta)
                with_source.add(index, eta, psi, approximation)
                pion[index] = (
                    (8 if request.source_is_even else 2) * self._inverse_trace(self._normal, eta, psi) / lattice.volume
                )
        rest: Values = {}
        if source:  # λ comes last, as the square of a tiny sample would underflow
            rest = with_source.values() | {n: source * v for n, v in _mean_and_error("pion_condensate", pion).items()}
        return complete(request, plain.values() if solver else {}, rest)

    def _with_source(self, normal: ConjugateGradient, eta: Spinor) -> Spinor:
        """G η in the theory with the source."""
        matrix, source = normal.matrix, pack_spinor(self._operator, eta)
        solution = self._least_squares(normal, matrix.reduce(source))
        return unpack_spinor(self._operator, matrix.complete(solution, source))

    def _least_squares(self, normal: ConjugateGradient, source: Field) -> Field:
        """(M†M + shift)⁻¹M†b, where M is D or its Schur complement.

        At a very large μ half of M†b is huge, and CG's own test does not see the other half.
        """
        matrix = normal.matrix
        size = self._size ** (3 if matrix.schur else 1)  # of M†b, in units of the noise vector
        work, miss = matrix.zeros(), matrix.zeros()
        matrix.apply(work, source, dagger=True)
        x = normal.solve(work, self._shift, min(_TOLERANCE, _WORST_RESIDUAL / 10 / size))
        matrix.apply(work, x)
        np.subtract(source, work, out=work)
        matrix.apply(miss, work, dagger=True)
        miss -= self._shift * x
        residual = math.sqrt(matrix.layout.dot(miss, miss) / (12 * self._lattice.volume))
        if not residual <= _WORST_RESIDUAL:
            raise ConvergenceError(
                f"the solve with the pion source stalled at a residual of {residual:.1e} times the noise vector; "
                "the exact method needs no solver"
            )
        return x

    def _inverse_trace(self, normal: ConjugateGradient, eta: Spinor, psi: Spinor) -> float:
        """A sample of Tr (M†M + shift)⁻¹, given ψ = G η. The even sites need a solve for their part of η alone."""
        operator, matrix, source = self._operator, normal.matrix, self._request.pion_source
        if matrix.schur or source < _SMALL_SOURCE * self._size:
            packed = pack_spinor(operator, eta)[matrix.layout.parts[matrix.part]]
            return matrix.layout.dot(packed, normal.solve(packed, self._shift, _TOLERANCE))
        # λ² η†(DD† + λ²)⁻¹η is the least |η − Dψ|² + λ²|ψ|² of any ψ, so the solver's error enters squared.
        miss = eta - operator.apply(psi)
        if self._lattice.reproducible:
            return self._lattice.exact_sum(_halves(miss, miss).real / source**2 + _halves(psi, psi).real)
        return float(self._lattice.sum(np.vdot(miss, miss).real / source**2 + np.vdot(psi, psi).real))
