"""The Wilson operator cut into time slices, for the exact methods. One rank holds the whole field.

In the temporal gauge, with the upper and lower spin components u and l, a = 2κe^μ and b = 2κe^−μ, D ψ = (f, g) is

     W_t u_t + C⁺_t l_t − b u_{t−1} = f_t
    −C⁻_t u_t + W_t l_t − a l_{t+1} = g_t        ψ_nt = P ψ_0

W and C± = C ± E are Hermitian, hold the spatial hops, and do not depend on μ. P is the Polyakov line with the boundary
sign. The clover term adds κ c_sw (σ_x F_yz − σ_y F_xz + σ_z F_xy) to W, and gives E = κ c_sw Σ σ_k F_kt.
Each of u and l has the 6V components [site, colour, spin].
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...lattice.fields.physics import Quarks
from .dense import Matrix, adjoint, factor, invert, transposed

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# What C has in place of the unit spin matrix of W, for the hops +x, −x, +y, −y, +z, −z.
_SPINS = np.array([sign * 1j * sigma for sigma in _PAULI for sign in (1, -1)])
# The spin matrices of the clover term's two parts, for the planes xy, xz, xt, yz, yt, zt.
_CLOVER_SPINS = np.zeros((2, 6, 2, 2), np.complex128)
_CLOVER_SPINS[0, [3, 1, 0]], _CLOVER_SPINS[1, [2, 4, 5]] = _PAULI * np.reshape([1, -1, 1], (3, 1, 1)), _PAULI
_GATHER_BYTES = 2**20  # the neighbours of a batch of sites stay in the cache


@dataclass(frozen=True)
class Traces:
    """What the observables need of a propagator G: n(x) as [t, site], Tr G and Tr γ4 G."""

    density: Matrix
    scalar: complex
    gamma4: complex

    def charges(self) -> Matrix:
        """Σ n(x) on each time slice."""
        return self.density.sum(axis=1)


def site_sums(diagonal: Matrix) -> Matrix:
    """The trace over colour and two spins, from 6V diagonal elements."""
    return diagonal.reshape(-1, 6).sum(axis=1)


def _sparse(blocks: Matrix, columns: NDArray[np.intp]) -> sparse.csr_array:
    """The matrix with blocks[site, k] in the block row `site` and the block column columns[site, k]."""
    sites, count, size, _ = blocks.shape
    layout = (blocks.reshape(-1, size, size), columns.ravel(), count * np.arange(sites + 1))
    matrix = sparse.bsr_array(layout, shape=(size * sites, size * sites)).tocsr()
    matrix.sum_duplicates()  # an extent of 2 has one neighbour twice
    matrix.eliminate_zeros()
    return matrix


def _with_spin(colour: Matrix, spin: NDArray[np.inexact]) -> Matrix:
    return (colour[..., :, None, :, None] * spin[..., None, :, None, :]).reshape(*colour.shape[:-2], 6, 6)


def site_diagonal(blocks: Matrix) -> sparse.csr_array:
    """The matrix with these blocks [site, row, column] on its diagonal."""
    return _sparse(blocks[:, None], np.arange(len(blocks))[:, None])


class Clover(NamedTuple):
    """The clover term on a slice, as blocks [site, 6, 6]: its part of W, and E."""

    magnetic: Matrix
    electric: Matrix


class TimeSlice:
    """W and C, from the hops −κ_s U [site, hop, colour, colour] and the sites [site, hop] that they come from."""

    def __init__(self, hops: Matrix, neighbours: NDArray[np.intp], clover: Clover | None = None) -> None:
        self.half, self.clover = 6 * len(hops), clover
        self._hops, self._neighbours = hops, neighbours
        self._w_blocks, self._c_blocks = _with_spin(hops, np.eye(2)), _with_spin(hops, _SPINS)
        if clover:  # each site is its own seventh neighbour
            self._neighbours = np.column_stack([neighbours, np.arange(len(hops))])
            self._w_blocks = np.concatenate([self._w_blocks, clover.magnetic[:, None]], axis=1)
            self._c_blocks = np.concatenate([self._c_blocks, clover.electric[:, None]], axis=1)
        rows = np.concatenate([self._c_blocks, self._w_blocks], axis=2)
        self._rows = rows.swapaxes(1, 2).reshape(len(hops), 12, -1)

    @cached_property
    def w(self) -> sparse.csr_array:
        return _sparse(self._w_blocks, self._neighbours) + sparse.eye_array(self.half)

    @cached_property
    def _c_plus(self) -> sparse.csr_array:
        return _sparse(self._c_blocks, self._neighbours)

    def c(self, sign: int) -> sparse.csr_array:
        """C⁺ or C⁻."""
        return self._c_plus - 2 * site_diagonal(self.clover.electric) if self.clover and sign < 0 else self._c_plus

    @property
    def _copies(self) -> int:
        """Without a clover term W does not act on the spin, and is two copies of a matrix of size 3V."""
        return 1 if self.clover else 2

    @cached_property
    def _inverted(self) -> tuple[Matrix, complex]:
        """Of one copy. W can be singular from κ_s = 1/6 on, and earlier with a clover term: `LinAlgError`."""
        if self.clover:  # LAPACK works on the transpose, so that the inverse is C-contiguous
            lu, swaps, log_det = factor(self.w.toarray().T)
            return invert(lu, swaps).T, log_det
        lu, swaps, log_det = factor(_sparse(self._hops, self._neighbours).toarray() + np.eye(self.half // 2))
        return invert(lu, swaps), log_det

    @property
    def log_det_w(self) -> complex:
        """ln det W. The determinant is real, and only the clover term can make it negative."""
        log_det = self._copies * self._inverted[1]
        return complex(log_det.real, math.pi * (round(log_det.imag / math.pi) % 2))

    @property
    def trace_w_inverse(self) -> complex:
        return complex(self._copies * np.trace(self._inverted[0]))

    def put_w_inverse(self, out: Matrix, scale: float) -> None:
        """out = scale W⁻¹, where `out` is zero."""
        scaled = scale * self._inverted[0]
        for spin in range(self._copies):
            out[spin :: self._copies, spin :: self._copies] = scaled

    def solve_w(self, source: Matrix, out: Matrix) -> None:
        """out = W⁻¹ source, for C-contiguous matrices."""
        inverse = self._inverted[0]
        np.matmul(inverse, source.reshape(len(inverse), -1), out=out.reshape(len(inverse), -1))

    def w_inverse_c(self, scale: float, sign: int) -> Matrix:
        """scale W⁻¹C±."""
        out = np.zeros((self.half, self.half), np.complex128)
        if not self.clover:
            self.solve_w((scale * self.c(sign)).toarray(), out)
            return out
        self.add_hops(self._inverted[0], out, scale, sign)  # its adjoint, which needs no dense product
        return transposed(out).conj()

    def add_hops(self, source: Matrix, out: Matrix, scale: float, sign: int, w_out: Matrix | None = None) -> None:
        """out += scale C± source with this `sign` and, if it is given, w_out = W source, for C-contiguous matrices.

        Small dense products on gathered neighbours are faster here than a general sparse product.
        """
        shape = (self.half // 6, 6, source.shape[1])
        source, out = source.reshape(shape), out.reshape(shape)
        rows = self._rows[:, : 6 if w_out is None else 12].copy()
        rows[:, :6] *= scale
        rows[:, :6, 36:] *= sign
        step = max(1, _GATHER_BYTES // (6 * source[0].nbytes))
        for start in range(0, len(source), step):
            batch = slice(start, start + step)
            product = rows[batch] @ source[self._neighbours[batch]].reshape(-1, rows.shape[2], shape[2])
            out[batch] += product[:, :6]
            if w_out is not None:
                np.add(product[:, 6:], source[batch], out=w_out.reshape(shape)[batch])


def polyakov_lines(time_links: Matrix) -> Matrix:
    """The products U_4(0) … U_4(t − 1) for t = 0 … nt, from the links [t, …, colour, colour]."""
    lines = np.empty((len(time_links) + 1, *time_links.shape[1:]), np.complex128)
    lines[0] = np.eye(3)
    for t, links in enumerate(time_links):
        np.matmul(lines[t], links, out=lines[t + 1])
    return lines


def _clover_terms(field_strength: Matrix, lines: Matrix, coefficient: float) -> list[Clover]:
    gauge = lines[..., None, :, :]
    fixed = (coefficient * gauge @ field_strength @ adjoint(gauge)).reshape(len(lines), -1, 6, 3, 3)
    parts = np.einsum("txpab,kpij->tkxaibj", fixed, _CLOVER_SPINS, optimize=True)
    return [Clover(*pair) for pair in parts.reshape(len(lines), 2, -1, 6, 6)]


def cut_into_slices(
    links: Matrix, quarks: Quarks, field_strength: Matrix | None = None
) -> tuple[list[TimeSlice], sparse.csr_array]:
    """The slices and P (on 6V components), from the links of D [t, z, y, x, mu, row, column]. They hold for any μ.

    Clover quarks also need F of these links, as [t, z, y, x, plane, row, column].
    """
    lines = polyakov_lines(links[..., 3, :, :])
    sites = np.arange(links[0, ..., 0, 0, 0].size).reshape(links.shape[1:4])
    hops, neighbours = [], []
    for k in range(3):
        forward = -quarks.kappa_spatial * lines[:-1] @ links[..., k, :, :] @ adjoint(np.roll(lines[:-1], -1, 3 - k))
        np.moveaxis(forward, 3 - k, 0)[-1] *= quarks.boundary[k]
        hops += [forward, adjoint(np.roll(forward, 1, 3 - k))]
        neighbours += [np.roll(sites, step, 2 - k).ravel() for step in (-1, 1)]
    table = np.stack(neighbours, axis=1)
    clovers: Sequence[Clover | None] = [None] * len(links)
    if quarks.csw:
        assert field_strength is not None
        clovers = _clover_terms(field_strength, lines[:-1], quarks.kappa * quarks.csw)
    parts = np.stack(hops, axis=4).reshape(len(links), -1, 6, 3, 3)
    slices = [TimeSlice(part, table, clover) for part, clover in zip(parts, clovers, strict=True)]
    return slices, site_diagonal(_with_spin(quarks.boundary[3] * lines[-1].reshape(-1, 3, 3), np.eye(2)))
