"""Traces of the propagator from noise vectors, on a lattice split over the ranks. Every function is collective.

A noise vector η has entries from {±1, ±i}, so that E[η η†] = 1 and E[left_i* (S right)_i] = (S G)_ii for
left = η and right = D⁻¹η. With a pion source, G = N⁻¹D† and N = D†D + λ², the same holds for G S with
left = D N⁻¹η and right = η; the hops in time of G S and S G have the same traces on each link.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..lattice.gauge import GaugeField
from ..lattice.geometry import Lattice
from ..lattice.noise import Noise
from ..lattice.wilson import WilsonOperator
from .cg import ConjugateGradient
from .observables import TRACES, Request, Values, complete
from .propagator import DiracSolver

Spinor = NDArray[np.complex128]
Reals = NDArray[np.float64]

_TOLERANCE = 1e-10
_Z4 = np.array([1, 1j, -1, -1j, 1])  # the last entry is for a product that rounds up to 4


def _next_in_time(lattice: Lattice, values: Reals) -> Reals:
    """The values [t, z, y, x] of the sites one step later."""
    shifted = np.roll(values, -1, axis=0)
    if lattice.grid[3] > 1:
        below, above = lattice.neighbour_rank(3, -1), lattice.neighbour_rank(3, 1)
        lattice.comm.Sendrecv_replace([shifted[-1], MPI.DOUBLE], below, source=above)
    return shifted


def _halves(left: Spinor, right: Spinor) -> Spinor:
    """left† right at each site, for the upper and for the lower spin components: [2, t, z, y, x]."""
    shape = (*left.shape[:4], 2, 6)
    return np.moveaxis(np.vecdot(left.reshape(shape), right.reshape(shape)), -1, 0)


def mean_and_error(name: str, samples: Reals) -> Values:
    return {name: samples.mean(), name + "_err": samples.std(ddof=1) / np.sqrt(len(samples))}


def unbiased_variance(deviations: Reals, mean_over_sites: Callable[[Reals], Reals]) -> tuple[float, float]:
    """The variance over sites and its jackknife error, from independent estimates [vector, site] of zero mean.

    Only products of different vectors count, so the noise adds nothing on average.
    """
    count = len(deviations)
    cross = mean_over_sites(deviations @ deviations.sum(axis=0) - np.vecdot(deviations, deviations))
    left_out = (cross.sum() - 2 * cross) / ((count - 1) * (count - 2))
    return cross.sum() / (count * (count - 1)), np.sqrt(count - 1) * left_out.std()


class _Estimator:
    """Collects the samples of one propagator."""

    def __init__(self, time_hops: WilsonOperator, count: int) -> None:
        self._time_hops, self._lattice = time_hops, time_hops.field.lattice
        self._means = np.empty((count, 4))
        self._deviations = np.empty((count, self._lattice.site_numbers.size))

    def add(self, index: int, left: Spinor, right: Spinor) -> None:
        lattice = self._lattice
        upper, lower = _halves(left, right).real
        # The hops in time bring upper components from the site before, and lower ones from the site after.
        backward, forward = _halves(left, self._time_hops.apply(right) - right)
        charge = (forward - backward).sum()
        sums = [charge.real, charge.imag, (upper + lower).sum(), (upper - lower).sum()]
        self._means[index] = lattice.sum(sums) * (2 / lattice.volume)
        local = 2 * (forward.real - _next_in_time(lattice, np.ascontiguousarray(backward.real)))
        self._deviations[index] = local.ravel() - self._means[index, 0]

    def values(self) -> Values:
        variance = "isospin_density_local_variance"
        values: Values = {}
        for name, samples in zip((name for name in TRACES if name != variance), self._means.T, strict=True):
            values |= mean_and_error(name, samples)
        values[variance], values[variance + "_err"] = unbiased_variance(
            self._deviations, lambda sums: self._lattice.sum(sums) / self._lattice.volume
        )
        return values | {"isospin_density_noise": values["isospin_density_err"] ** 2}


def stochastic_values(field: GaugeField, request: Request, mu: float, noise: Noise) -> Values:
    """The columns at one μ. The noise is the same on any rank grid."""
    lattice, count, source = field.lattice, request.noise_vectors, request.pion_source
    operator, time_hops = (
        WilsonOperator(field, request.kappa, mu, kappa_spatial=spatial, boundary=request.boundary)
        for spatial in (request.kappa_spatial, 0)
    )

    def vector(index: int) -> Spinor:
        uniform = noise.uniform(lattice, f"measurement {index}", 12)
        return _Z4[(4 * uniform).astype(np.intp)].reshape(*uniform.shape[:4], 4, 3)

    solver, estimator = DiracSolver(operator, request.max_iterations), _Estimator(time_hops, count)
    for index in range(count):
        eta = vector(index)
        estimator.add(index, eta, operator._unpack(solver.solve(operator._pack(eta), _TOLERANCE)))
    plain = estimator.values()
    if not source:
        return complete(request, plain, {})

    normal, pion = ConjugateGradient(operator, False, max_iterations=request.max_iterations), np.empty(count)
    for index in range(count):
        eta = vector(index)
        chi = operator._unpack(normal.solve(operator._pack(eta), source**2, _TOLERANCE))
        estimator.add(index, operator.apply(chi), eta)
        pion[index] = 2 * source * lattice.sum(np.vdot(eta, chi).real) / lattice.volume
    return complete(request, plain, estimator.values() | mean_and_error("pion_condensate", pion))
