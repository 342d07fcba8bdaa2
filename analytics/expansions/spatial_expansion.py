"""ln det D of one flavour on a gauge field, expanded in spatial hops about the static determinant.

With the static propagator G and the spatial hops S (arXiv:1509.00087, section 3.6),

    ln det D = ln det G⁻¹ − Σ_k κ_s^k Tr (SG)^k / k  =  ln det G⁻¹ + Σ_C ln det(1 − κ_s^|C| M_C)

M_C is the product of SG around the closed spatial path C. The paths may backtrack and wind around the lattice.
Each counts once for all its starting points, and one that repeats a shorter path does not count. The two directions
of a path count separately, unless they are the same path.

On a random 4⁴ field at κ = 0.15 and μ = 0.6, the radius of convergence is 0.257. At κ_s = 0.04 the error of both
expansions is 2e-2, 1e-3, 3e-5 and 3e-7 after the order or length 0, 2, 4 and 6. The slow test in
test_expansions_converge_to_the_determinant.py prints these against the dense determinant.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from ...lattice.runtime.checks import real_number, whole_number
from ...lattice.runtime.errors import ConvergenceError, InputError, RunError
from ..static.static_field import Complex
from .closed_paths import Word, primitive_paths
from .spatial_hops import STEPS, VECTORS, Sites, SpatialHops, check_memory

MAX_ORDER = 200
MAX_LENGTH = 10  # there are 10⁵ paths per site of this length, and 20 times as many of the next

# The largest eigenvalues of SG lie close together in modulus, and those of this power of it do so less.
_POWER = 16
_ROUGH_ITERATIONS = 4
_STEP_OF_DIRECTION = {1: 0, -1: 1, 2: 2, -2: 3, 3: 4, -3: 5}


def _principal(log: ArrayLike) -> Complex:
    return np.real(log) + 1j * np.angle(np.exp(1j * np.imag(log)))


def _log_determinants(factor: float, matrices: Complex) -> Complex:
    """ln det(1 − factor·M)."""
    phases, logs = np.linalg.slogdet(np.eye(matrices.shape[-1]) - factor * matrices)
    return logs + 1j * np.angle(phases)


def _finite(values: Complex, what: str) -> Complex:
    if not np.isfinite(values).all():
        raise RunError(f"{what} overflow double precision")
    return values


class SpatialExpansion:
    """The expansions on `links`, indexed [t, z, y, x, mu, row, column], at the temporal hopping parameter `kappa`.

    The quarks are plain Wilson quarks. `boundary` has the sign of the quark field for each of x, y, z and t. Nothing
    here communicates.
    """

    def __init__(self, links: ArrayLike, kappa: float, mu: float, *, boundary: Sequence[int] = (1, 1, 1, -1)) -> None:
        self._hops = SpatialHops(links, kappa, mu, boundary)
        self._sites = np.arange(self._hops.volume)

    def hopping_coefficients(self, order: int) -> Complex:
        """c_0 … c_order of ln det D = Σ c_k κ_s^k, where c_0 is that of static quarks."""
        order, hops = whole_number("order", order, 0, MAX_ORDER), self._hops
        places = np.array(np.unravel_index(self._sites, hops.shape, order="F")).T
        distances = np.minimum(places, hops.shape - places).sum(axis=1)
        chunks = hops.chunks(self._sites, 4 * hops.rank)
        reach = int(np.count_nonzero(distances <= order // 2))
        check_memory(16 * (4 * hops.rank) ** 2 * len(chunks[0]) * (reach + 8), f"the order {order}")
        traces = np.zeros(order + 1, complex)
        with np.errstate(over="ignore", invalid="ignore"):
            for sites in chunks:
                traces += self._traces(sites, order, places, distances)
        traces[0], traces[1:] = hops.static, -traces[1:] / np.arange(1, order + 1)
        return _finite(traces, f"the coefficients up to the order {order}") + 0

    def _traces(self, sites: Sites, order: int, places: Sites, distances: Sites) -> Complex:
        """The share of some sites in Tr (SG)^k. Their columns of (SG)^k are kept where they can still return."""
        hops, traces = self._hops, np.zeros(order + 1, complex)
        blocks = {0: hops.identity(len(sites))}  # by displacement, which is numbered as a site
        for k in range(1, order + 1):
            following: dict[int, Complex] = {}
            while blocks:
                offset, block = blocks.popitem()
                here = hops.moved(sites, places[offset])
                block = hops.propagate(here, block)
                for step in STEPS:
                    if distances[target := int(hops.neighbours[step ^ 1, offset])] <= order - k:
                        term = hops.hop(step, hops.neighbours[step ^ 1, here], block)
                        following[target] = np.add(term, following[target], out=term) if target in following else term
            blocks = following
            if 0 in blocks:
                traces[k] = np.einsum("xii", blocks[0].reshape(len(sites), 4 * hops.rank, -1)).sum()
        return traces

    def _power(self, vector: Complex) -> Complex:
        """(SG)^_POWER on a flat vector."""
        hops, sites = self._hops, self._sites
        block = vector.reshape(len(sites), 2, 2, hops.rank, 1)
        for _ in range(_POWER):
            block = hops.propagate(sites, block)
            block = np.sum([hops.hop(step, sites, block[hops.neighbours[step]]) for step in STEPS], axis=0)
        return block.ravel()

    def _random_vector(self) -> Complex:
        return np.random.default_rng(0).normal(size=8 * self._hops.rank * self._hops.volume).view(complex)

    @cached_property
    def _rough_growth(self) -> float:
        """1/`convergence_radius` to a few per cent, by a power iteration, which is cheap and cannot fail."""
        vector, growth = self._random_vector(), 1.0
        for _ in range(_ROUGH_ITERATIONS):
            vector = self._power(vector / growth)
            if not 0 < (growth := float(np.linalg.norm(vector))) < np.inf:
                break
        return float(growth ** (1 / _POWER))

    def convergence_radius(self) -> float:
        """The |κ_s| of the nearest zero of det D. The hopping expansion converges below it and diverges above."""
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        size = len(start := self._random_vector())
        operator = LinearOperator((size, size), self._power, dtype=complex)
        try:
            values = eigs(operator, 3, ncv=min(30, size), tol=1e-7, v0=start, maxiter=300, return_eigenvectors=False)
        except ArpackError:
            raise ConvergenceError("the largest eigenvalue of the spatial hops did not converge") from None
        return float(np.abs(values).max() ** (-1 / _POWER))

    def loop_matrix(self, path: Sequence[int], start: Sequence[int] = (0, 0, 0)) -> Complex:
        """M_C, with rows and columns in the order [t, spin, colour], for a closed path from the site (x, y, z).

        The steps of `path` are ±1, ±2 and ±3, along x, y and z: (1, 2, -1, -2) is a plaquette.
        """
        hops = self._hops
        if np.ndim(path) != 1 or not len(path) or any(direction not in _STEP_OF_DIRECTION for direction in path):
            raise InputError(f"a path is a list of the steps 1, 2, 3, -1, -2 and -3, not {path!r}")
        if np.shape(start) != (3,):
            raise InputError(f"start must be the three coordinates (x, y, z), not {start!r}")
        place = [whole_number(name, value, 0, n - 1) for name, value, n in zip("xyz", start, hops.shape, strict=True)]
        steps = [_STEP_OF_DIRECTION[direction] for direction in path]
        if ((shift := VECTORS[steps].sum(axis=0)) % hops.shape).any():
            raise InputError(f"the path is not closed: it ends {tuple(shift.tolist())} from its start")
        site, block = hops.moved(self._sites[:1], place), hops.identity(1)
        for step in reversed(steps):
            block, site = hops.propagate(site, block), hops.neighbours[step ^ 1, site]
            block = hops.hop(step, site, block)
        return block.reshape(2 * (4, hops.nt, 3)).transpose(1, 0, 2, 4, 3, 5).reshape(4 * hops.rank, -1)

    def _around(self, steps: Word, sites: Sites) -> Complex:
        """A matrix of half the size of M_C with the same determinants, for each start."""
        factors = []
        for step, following in zip(steps, steps[1:] + steps[:1], strict=True):
            factors.append(self._hops.projected(step, following, sites))
            sites = self._hops.neighbours[step, sites]
        return reduce(np.matmul, factors)

    def loop_log_determinants(self, kappa_spatial: float, length: int) -> Complex:
        """ln det D from the closed paths of at most 0, 1, … `length` steps, with phases in (−π, π].

        It warns if `kappa_spatial` is beyond the radius of convergence of the hopping expansion. The loop expansion
        orders the same terms differently, so it may fail to converge even inside that radius.
        """
        kappa, hops = real_number("kappa_spatial", kappa_spatial, -1, 1), self._hops
        logs = np.zeros(whole_number("length", length, 0, MAX_LENGTH) + 1, complex)
        logs[0] = hops.static
        for word, shift, turns in primitive_paths(hops.shape, len(logs) - 1):
            orbits = [hops.moved(self._sites, np.multiply(turn, shift)) for turn in range(turns)]
            steps = word * turns
            for sites in hops.chunks(np.unique(np.min(orbits, axis=0)), 2 * hops.rank):
                logs[len(steps)] += _log_determinants(kappa ** len(steps), self._around(steps, sites)).sum()
        if len(logs) > 1 and abs(kappa) * self._rough_growth >= 1:
            warnings.warn(
                f"kappa_spatial = {kappa:g} is beyond the radius of convergence on this field, which is about "
                f"{1 / self._rough_growth:.2g}: longer paths may not bring the result closer to ln det D",
                stacklevel=2,
            )
        return _principal(logs.cumsum())

    def _bond_matrices(self, sites: Sites) -> Complex:
        return np.stack([self._hops.there_and_back(step, sites) for step in STEPS[::2]], axis=1)

    def bond_log_determinants(self, kappa_spatial: float) -> Complex:
        """ln det(1 − κ_s² M) of the path along a link and back, untruncated, indexed [z, y, x, direction]."""
        kappa, hops = real_number("kappa_spatial", kappa_spatial, -1, 1), self._hops
        logs = [_log_determinants(kappa**2, self._bond_matrices(s)) for s in hops.chunks(self._sites, hops.rank)]
        return _principal(2 * np.concatenate(logs)).reshape(*hops.shape[::-1], 3)

    def bond_coefficients(self) -> Complex:
        """The a_k of det(1 − κ_s² M) = Σ a_k κ_s^2k for each link, indexed [z, y, x, direction, k] with k ≤ 6 nt.

        The paper's sum runs to 12 nt. But a hop keeps only two of the four spin components, so the rest vanishes.

        The a_k are multiplied out from the eigenvalues of M. On a random field at κ = 0.15, μ = 1.2 and nt = 4, this
        agrees with 400-bit arithmetic to 1e-14. The paper's Faddeev-LeVerrier recursion is wrong by a factor of up to
        1e18 there.
        """
        hops = self._hops
        roots = np.concatenate([np.linalg.eigvals(self._bond_matrices(s)) for s in hops.chunks(self._sites, hops.rank)])
        coefficients = np.zeros((*roots.shape[:2], 2 * hops.rank + 1), complex)
        coefficients[..., 0] = 1
        with np.errstate(over="ignore", invalid="ignore"):
            for root in 2 * [*np.moveaxis(roots, -1, 0)]:
                coefficients[..., 1:] -= root[..., None] * coefficients[..., :-1]
        return _finite(coefficients, "the coefficients of a bond").reshape(*hops.shape[::-1], 3, -1)
