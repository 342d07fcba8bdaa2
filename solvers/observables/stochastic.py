"""Traces of the propagator from noise vectors, on a lattice split over the ranks. Every function is collective.

A noise vector η has entries from {±1, ±i}, so that η_i* (X G η)_i is on average (X G)_ii for any matrix X. G is D⁻¹,
or (D†D + λ²)⁻¹ D† with a pion source. With the source on the even sites, G is D⁻¹ with (M†M + 4λ²)⁻¹ M† in place of the
inverse of the Schur complement M. A control variate takes out most of the noise and adds no bias.
"""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...lattice.fields.fermion_matrix import FermionMatrix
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
        group = max(cg.group for cg in (solver.cg if solver else None, self._normal) if cg)
        for first in range(0, count, group):
            indices = range(first, min(first + group, count))
            etas = [pack_spinor(operator, self._noise_vector(noise, index)) for index in indices]
            try:
                solutions = solver.solve_many(etas, _TOLERANCE) if solver else []
            except ConvergenceError:
                if not source:
                    raise
                solver, solutions = None, []
            psis = self._with_source(self._normal, etas) if self._normal else []
            for place, index in enumerate(indices):
                eta = unpack_spinor(operator, etas[place])
                approximation = self._control.apply(eta)
                for estimator, found in (plain, solutions), (with_source, psis):
                    if found:
                        estimator.add(index, eta, unpack_spinor(operator, found[place]), approximation)
            if self._normal:
                traces = np.array(self._inverse_traces(self._normal, etas, psis))
                pion[indices] = (8 if request.source_is_even else 2) * traces / lattice.volume
        rest: Values = {}
        if source:  # λ comes last, as the square of a tiny sample would underflow
            rest = with_source.values() | {n: source * v for n, v in _mean_and_error("pion_condensate", pion).items()}
        return complete(request, plain.values() if solver else {}, rest)

    def _noise_vector(self, noise: Noise, index: int) -> Spinor:
        uniform = noise.uniform(self._lattice, f"measurement {index}", 12)
        return _Z4[(4 * uniform).astype(np.intp)].reshape(*uniform.shape[:4], 4, 3)

    def _with_source(self, normal: ConjugateGradient, etas: Sequence[Field]) -> list[Field]:
        """Each G η in the theory with the source, from (M†M + shift)⁻¹M†b."""
        matrix = normal.matrix
        size = self._size ** (3 if matrix.schur else 1)  # of M†b, in units of the noise vector
        sources, images = [matrix.reduce(eta) for eta in etas], [matrix.zeros() for _ in etas]
        for image, source in zip(images, sources, strict=True):
            matrix.apply(image, source, dagger=True)
        solutions = normal.solve_many(images, self._shift, [min(_TOLERANCE, _WORST_RESIDUAL / 10 / size)] * len(etas))
        for x, source in zip(solutions, sources, strict=True):
            self._check_least_squares(matrix, x, source)
        return [matrix.complete(x, eta) for x, eta in zip(solutions, etas, strict=True)]

    def _check_least_squares(self, matrix: FermionMatrix, x: Field, source: Field) -> None:
        """At a very large μ half of M†b is huge, and CG's own test does not see the other half."""
        work, miss = matrix.zeros(), matrix.zeros()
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

    def _inverse_traces(self, normal: ConjugateGradient, etas: Sequence[Field], psis: Sequence[Field]) -> list[float]:
        """Samples of Tr (M†M + shift)⁻¹, given each ψ = G η. The even sites need a solve for their part of η alone."""
        matrix, source = normal.matrix, self._request.pion_source
        dot = matrix.layout.dot
        if matrix.schur or source < _SMALL_SOURCE * self._size:
            parts = [eta[matrix.layout.parts[matrix.part]] for eta in etas]
            return list(map(dot, parts, normal.solve_many(parts, self._shift, [_TOLERANCE] * len(parts))))
        # λ² η†(DD† + λ²)⁻¹η is the least |η − Dψ|² + λ²|ψ|² of any ψ, so the solver's error enters squared.
        samples, miss = [], matrix.zeros()
        for eta, psi in zip(etas, psis, strict=True):
            matrix.apply(miss, psi)
            miss -= eta
            samples.append(dot(miss, miss) / source**2 + dot(psi, psi))
        return samples
