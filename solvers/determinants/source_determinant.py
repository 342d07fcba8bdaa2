"""The weight with a pion source and the traces of its propagator G on one field, exactly. One rank.

With the source on all sites, the weight is det N with N = D†D + λ², and G = N⁻¹D†. With the source on the even sites,
it is |det D_oo|² det N with N = M†M + 4λ², and G is D⁻¹ with N⁻¹M† in place of M⁻¹. Here D = 1 − H, and the Schur
complement is M = D_ee − H_eo D_oo⁻¹ H_oe. Without a clover term, D_ee and D_oo are 1.

In the notation of time_slices.py, each row of D touches three neighbours in the sequence l_0, u_0, l_1, u_1, …, and
the rows (l_t, u_{t+1}) of M touch three neighbours in the sequence of the (u_{t−1}, l_t). So N is a periodic band
matrix of half-width 12V, and the traces need its inverse only inside that band.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...lattice.fields.physics import Quarks
from ...lattice.runtime.errors import RunError
from .dense import Matrix, adjoint
from .periodic_band import PeriodicBand, add_square
from .reduction import TOLERANCE, singular
from .time_slices import Clover, TimeSlice, Traces, site_diagonal

Indices = NDArray[np.intp]

_STRIP = 96  # columns of a dense matrix that a sparse one is applied to at once


@dataclass(frozen=True)
class SourceTraces:
    """The logarithm of the weight, Tr N⁻¹ and the traces of G."""

    log_det: float
    inverse_trace: float
    traces: Traces


class _Unrolled:
    """H = 1 − D and its hops in time on the slices t = −1 … nt + 1, which repeat with the period nt.

    `upper` and `lower` are the indices [t + 1, site, colour, spin] of the components.
    """

    def __init__(self, slices: Sequence[TimeSlice], closing: sparse.csr_array, quarks: Quarks) -> None:
        nt, m = len(slices), slices[0].half
        times = [t % nt for t in range(-1, nt + 2)]
        w = sparse.block_diag([slices[t].w for t in times], format="csr")
        c_plus, c_minus = (sparse.block_diag([slices[t].c(sign) for t in times], format="csr") for sign in (1, -1))
        links = sparse.block_diag([closing if t == nt - 1 else sparse.eye_array(m) for t in times], format="csr")
        ahead = links @ sparse.eye_array(w.shape[0], k=m)
        a, b = (2 * quarks.kappa * math.exp(sign * quarks.mu) for sign in (1, -1))
        self.time_hops = sparse.block_diag([b * ahead.conj().T, a * ahead], format="csr")
        spatial = sparse.eye_array(w.shape[0]) - w
        self.hops = sparse.block_array([[spatial, -c_plus], [c_minus, spatial]], format="csr") + self.time_hops
        self.upper, self.lower = np.arange(2 * w.shape[0]).reshape(2, len(times), -1, 3, 2)
        self.clovers = [clover for t in times if (clover := slices[t].clover)]


class _OddSites:
    """D_oo on the slices t = 0 … nt, from their clover terms and the mask [t, site] of the odd sites.

    It is 1 + magnetic ± electric on u ± l. `inverse` acts on u_0, l_0, u_1, …, and `trace` is the same for u and l.
    """

    def __init__(self, clovers: Sequence[Clover], is_odd: NDArray[np.bool_]) -> None:
        magnetic, electric = np.stack(clovers, axis=1)[:, is_odd].reshape(2, len(clovers), -1, 6, 6)
        blocks = np.eye(6) + magnetic + np.multiply.outer([1, -1], electric)
        plus, minus = np.linalg.inv(blocks) / 2
        pairs = zip(map(site_diagonal, plus + minus), map(site_diagonal, plus - minus), strict=True)
        self.inverse = sparse.block_diag([sparse.block_array([[p, q], [q, p]]) for p, q in pairs], format="csr")
        self.trace = complex(np.einsum("txii->", (plus + minus)[1:]))
        self.log_abs_det = float(np.linalg.slogdet(blocks[:, 1:])[1].sum())


def _in_turn(first: Indices, second: Indices) -> Indices:
    """first[0], second[0], first[1], …, flattened."""
    return np.stack([first, second], axis=1).ravel()


def _shift(band: Matrix, shift: float) -> NDArray[np.float64]:
    """Add the shift to the band of N, once for the two copies of its ends. Returns the diagonal of N."""
    diagonal, h = np.einsum("jii->ji", band[:, :, : band.shape[1]]), band.shape[2] - band.shape[1]
    diagonal[h // band.shape[1] :] += shift
    values = diagonal.real.flatten()
    values[-h:] += values[:h]
    return values[h:]


@dataclass(frozen=True)
class _Sums:
    """What both kinds of source compute. The diagonals leave out the first copy of the ends."""

    log_det: float
    diagonal: NDArray[np.float64]  # of N
    inverse_diagonal: NDArray[np.float64]
    traces: Traces


def _on_all_sites(lattice: _Unrolled, shift: float) -> _Sums:
    upper, lower = np.moveaxis(lattice.upper, 3, 1), np.moveaxis(lattice.lower, 3, 1)
    nt, h = len(upper) - 3, 2 * upper[0].size
    # Where W keeps the spin, as the hops in time do, the band can have blocks of 3V. That saves a tenth of the work.
    p = h // 2 if lattice.clovers else h // 4
    rows, columns = _in_turn(lower[1:-2], upper[2:-1]), _in_turn(lower[1:-1], upper[1:-1])
    unit = sparse.eye_array(lattice.hops.shape[0], format="csr")
    own, time_hops, d = (x[rows][:, columns] for x in (unit, lattice.time_hops, unit - lattice.hops))
    normal = sparse.triu(d.conj().T @ d, format="coo")
    band = np.zeros((len(columns) // p, p, p + h), np.complex128)
    band[normal.row // p, normal.row % p, normal.col - normal.row // p * p] = normal.data
    diagonal = _shift(band, shift)
    ring = PeriodicBand(band)

    def open_part(x: sparse.csr_array) -> Matrix:
        """The diagonal of X G D†, with the G of the open chain."""
        x = x.tocoo()
        terms = d[x.row].tocoo()
        terms.data = terms.data.conj() * x.data[terms.row] * ring.open_inverse(x.col[terms.row], terms.col)
        return sparse.coo_array((terms.data, (x.row[terms.row], terms.col)), shape=d.shape).sum(axis=1)

    propagator, hopped = open_part(own), open_part(time_hops)
    inverse_diagonal = ring.open_inverse(*2 * [np.arange(len(columns))]).real
    for start in range(0, h, _STRIP):
        z = np.ascontiguousarray(ring.ring[:, start : start + _STRIP])
        image = d @ z
        propagator += np.vecdot(image, own @ z)
        hopped += np.vecdot(image, time_hops @ z)
        inverse_diagonal += np.vecdot(z, z).real
    forward, backward = hopped.reshape(nt, 2, 2, -1, 3).sum(axis=(2, 4)).swapaxes(0, 1)
    lower_trace, upper_trace = propagator.reshape(nt, 2, -1).sum(axis=(0, 2))
    traces = Traces(backward - forward, upper_trace + lower_trace, upper_trace - lower_trace)
    return _Sums(ring.log_det, diagonal, inverse_diagonal[h:], traces)


def _on_even_sites(lattice: _Unrolled, shift: float, parity: Indices) -> _Sums:
    slices, m = len(lattice.upper), lattice.upper[0].size
    nt = slices - 3
    is_even = (np.arange(-1, nt + 2)[:, None] + parity) % 2 == 0
    upper, lower = (part[is_even].reshape(slices, -1) for part in (lattice.upper, lattice.lower))
    rows, columns = _in_turn(lower[1:-2], upper[2:-1]), _in_turn(upper[:-1], lower[1:])
    odd = _in_turn(*(part[~is_even].reshape(slices, -1)[1:-1] for part in (lattice.upper, lattice.lower)))
    own = sparse.eye_array(lattice.hops.shape[0], dtype=np.complex128, format="csr")[rows][:, columns]
    to_even, time_to_even = (x[rows][:, odd] for x in (lattice.hops, lattice.time_hops))
    to_odd, time_to_odd = (x[odd][:, columns] for x in (lattice.hops, lattice.time_hops))
    is_upper = sparse.diags_array((odd < lattice.upper.size).astype(float))
    d_ee, left, right, odd_trace, log_det = own, to_even, to_odd, complex(nt * m / 2), 0.0
    if lattice.clovers:
        d_oo = _OddSites(lattice.clovers[1:-1], ~is_even[1:-1])
        d_ee, left, right = own - lattice.hops[rows][:, columns], to_even @ d_oo.inverse, d_oo.inverse @ to_odd
        odd_trace, log_det = d_oo.trace, 2 * d_oo.log_abs_det
    via_upper, via_lower = left @ (is_upper @ right), left @ (right - is_upper @ right)

    def part(matrix: sparse.csr_array, first_row: int, end_row: int, first: int, end: int) -> sparse.csr_array:
        return matrix[first_row * m : end_row * m, first * m : end * m]

    band = np.zeros((nt + 2, m, 3 * m), np.complex128)
    for t in range(nt):
        if lattice.clovers:
            schur = part(d_ee, t, t + 1, t, t + 3) - part(to_even, t, t + 1, t, t + 2) @ part(right, t, t + 2, t, t + 3)
        else:
            one, first, second = (part(x, t, t + 1, t, t + 3) for x in (own, via_upper, via_lower))
            schur = one - first - second
        add_square(band, t, schur.toarray())
    diagonal = _shift(band, shift)
    ring = PeriodicBand(band)
    ring.add_ring()

    # Each element X_ij of these becomes X_ij (G_ee)_ji.
    probes = [x.tocsc() for x in (own, via_upper, via_lower, time_to_even @ right, left @ time_to_odd)]
    for t in range(nt + 2):
        first, end = max(t - 2, 0), min(t + 1, nt)
        above = [band[j, :, (t - j) * m : (t - j + 1) * m] for j in range(first, t)]
        inverse = np.concatenate([*above, adjoint(band[t])[: (end + 2 - t) * m]])
        image = part(d_ee, first, end, first, end + 2) @ inverse
        image -= part(to_even, first, end, first, end + 1) @ (part(right, first, end + 1, first, end + 2) @ inverse)
        for x in probes:
            starts = x.indptr[t * m : (t + 1) * m + 1]
            entries = slice(starts[0], starts[-1])
            x.data[entries] *= image[x.indices[entries] - first * m, np.repeat(np.arange(m), np.diff(starts))].conj()
    on_even, on_upper, on_lower, from_odd, from_even = probes

    # Both hops of a link add to n(x) at its earlier end.
    density = np.zeros((nt, len(parity)), np.complex128)
    for components, values, upper_step, lower_step in (
        (rows, from_odd.sum(axis=1), -1, 0),
        (columns, from_even.sum(axis=0), 0, -1),
    ):
        is_lower, place, site, _, _ = np.unravel_index(components, (2, *lattice.upper.shape))
        earlier = (place - 1 + np.where(is_lower, lower_step, upper_step)) % nt
        np.add.at(density, (earlier, site), np.where(is_lower, -values, values))
    lower_trace, upper_trace = on_even.sum(axis=1).reshape(nt, 2, -1).sum(axis=(0, 2))
    upper_trace, lower_trace = upper_trace + on_upper.sum() + odd_trace, lower_trace + on_lower.sum() + odd_trace
    traces = Traces(density, upper_trace + lower_trace, upper_trace - lower_trace)
    return _Sums(ring.log_det + log_det, diagonal, np.einsum("jii->ji", band[2:, :, :m]).real.ravel(), traces)


def _untrusted(quarks: Quarks) -> RunError:
    """M†M loses digits as 2κe^|μ| grows, and fails the check from about 500 on."""
    static = 2 * quarks.kappa * math.exp(abs(quarks.mu))
    if not quarks.source_is_even or static < 100:
        return singular(quarks.mu)
    return RunError(
        f"at mu = {quarks.mu}, 2 kappa exp|mu| = {static:.3g} is too large for an exact measurement with "
        "pion_source_on = even. The lattice is saturated with quarks there; use a smaller mu, or pion_source_on = all"
    )


def source_traces(
    slices: Sequence[TimeSlice], closing: sparse.csr_array, quarks: Quarks, parity: Indices
) -> SourceTraces:
    """`slices` and `closing` come from `cut_into_slices`, and `parity` is x + y + z for the sites of a slice.

    Raises `RunError` if the result cannot be trusted.
    """
    lattice, shift = _Unrolled(slices, closing, quarks), quarks.source_strength**2
    try:
        sums = _on_even_sites(lattice, shift, parity) if quarks.source_is_even else _on_all_sites(lattice, shift)
    except np.linalg.LinAlgError:
        raise _untrusted(quarks) from None
    # The source breaks isospin, so only the imaginary part of the charge is conserved. Rounding moves ln det N by
    # about ε Σ N_ii (N⁻¹)_ii.
    defect = 2 * np.ptp(sums.traces.charges().imag) / len(parity)
    if not defect + 1e-16 * abs(sums.diagonal @ sums.inverse_diagonal) <= TOLERANCE:
        raise _untrusted(quarks)
    return SourceTraces(sums.log_det, float(sums.inverse_diagonal.sum()), sums.traces)
