"""Exact measurements on a field that one rank holds whole, and their memory and time. Nothing communicates."""

import functools
import math
import timeit
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...lattice.fields.physics import Quarks
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.runtime.errors import InputError, RunError
from ...lattice.runtime.memory import available_memory, size_text
from ...lattice.runtime.threads import one_thread
from ..determinants.dense import Matrix, adjoint
from ..determinants.reduction import Reduction
from ..determinants.source_determinant import SourceTraces, source_traces
from ..determinants.static_determinant import StaticSpectrum
from ..determinants.time_slices import TimeSlice, Traces, cut_into_slices
from .columns import ERRORS, TRACES, Request, Values, complete


def memory_needed(shape: Sequence[int], request: Request) -> int:
    """An upper bound in bytes, which covers the slowest fallback too."""
    sites, nt = math.prod(shape[:3]), shape[3]
    smearing = 1200 * sites * nt if request.stout_steps else 0
    if not request.kappa_spatial:
        return 1600 * sites * nt + smearing
    per_site: float = 90_000 if request.pion_source else 25_000
    matrices = 3.5 * nt + 14 if request.pion_source else 3 * nt + 10
    if request.csw:  # W⁻¹ has spin, and the sparse matrices are fuller
        per_site, matrices = per_site * (2.5 if request.source_is_even else 1.3), matrices + 0.2 * nt
    return int(16 * (12 * sites) ** 2 * matrices + per_site * sites * nt) + smearing + 2**22


@functools.cache
def _seconds_per_multiplication() -> float:
    matrix = np.ones((200, 200), np.complex128)
    with one_thread():
        return min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=5)) / len(matrix) ** 3


def seconds_needed(shape: Sequence[int], request: Request) -> float:
    """A rough estimate, from the speed of a matrix product here. It leaves out what matters only on tiny lattices."""
    if not request.kappa_spatial:
        return 0.0
    products = 7 if request.pion_source else 2.3  # of matrices of size 12V, for each time slice
    products += 1.2 if request.csw else 0
    return products * shape[3] * (12 * math.prod(shape[:3])) ** 3 * _seconds_per_multiplication()


def check_memory(shape: Sequence[int], request: Request, copies: int = 1, option: str = "--method") -> None:
    """Refuse `copies` exact measurements at once if this machine cannot hold them. `option` chooses the method."""
    needed, available = memory_needed(shape, request), available_memory()
    if copies * needed > available:
        ranks = f" on each of {copies} ranks of a node" if copies > 1 else ""
        fewer = f"at most {available // needed} ranks per node, or " if needed <= available else ""
        raise InputError(
            f"an exact measurement on {shape_text(shape)} needs up to {size_text(needed)} of memory{ranks}, and "
            f"there are {size_text(available)}; use {fewer}the stochastic method ({option} stochastic)"
        )


def _determinant(log_det: complex) -> Values:
    phase = math.remainder(log_det.imag, 2 * math.pi)
    return {"log_abs_det": log_det.real, "det_phase": math.pi if phase == -math.pi else phase}


def _observables(traces: Traces) -> Values:
    density, volume = 2 * traces.density, traces.density.size
    mean = density.mean()
    values = (
        mean.real,
        mean.imag,
        density.real.var(),
        2 * traces.scalar.real / volume,
        2 * traces.gamma4.real / volume,
    )
    return dict(zip(TRACES, values, strict=True))


def _hermitian_matrices(reals: NDArray[np.float64]) -> Matrix:
    """F as […, plane, row, column], from the 54 reals of `PackedLinks.field_strength`."""
    planes = reals.reshape(*reals.shape[:-1], 6, 9)
    upper = np.zeros((*planes.shape[:-1], 3, 3), np.complex128)
    upper[..., [0, 0, 1], [1, 2, 2]] = planes[..., 3::2] + 1j * planes[..., 4::2]
    return upper + adjoint(upper) + planes[..., :3, None] * np.eye(3)


def _sliced(
    links: Matrix, quarks: Quarks, field_strength: NDArray[np.float64] | None
) -> tuple[list[TimeSlice], sparse.csr_array]:
    return cut_into_slices(links, quarks, None if field_strength is None else _hermitian_matrices(field_strength))


def _parity(links: Matrix) -> NDArray[np.intp]:
    """x + y + z for the sites of a time slice."""
    return np.indices(links.shape[1:4]).sum(axis=0).ravel()


def log_source_determinant(links: Matrix, quarks: Quarks, field_strength: NDArray[np.float64] | None = None) -> float:
    """ln W of quarks with a pion source, from the arguments of `ExactField`."""
    with one_thread():
        if not quarks.kappa_spatial:
            return StaticSpectrum(links[..., -1, :, :], quarks).with_source(quarks).log_det
        return source_traces(*_sliced(links, quarks, field_strength), quarks, _parity(links)).log_det


class ExactField:
    """One field, decomposed once for any μ.

    `links` are those of D, as [t, z, y, x, mu, row, column]; static quarks need just t. Clover quarks also need their
    `field_strength`.
    """

    def __init__(self, links: Matrix, request: Request, field_strength: NDArray[np.float64] | None = None) -> None:
        self._request, self._volume = request, math.prod(links.shape[:4])
        self._solver: Reduction | StaticSpectrum
        if request.kappa_spatial:
            self._slices, self._closing = _sliced(links, request.quarks(), field_strength)
            self._parity = _parity(links)
            longer = request.pion_source > 0 and not request.determinant_only
            self._solver = Reduction(self._slices, self._closing, request.kappa, longer)
        else:
            self._solver = StaticSpectrum(links[..., -1, :, :], request.quarks())

    def _with_source(self, mu: float) -> SourceTraces:
        if isinstance(self._solver, StaticSpectrum):
            return self._solver.with_source(self._request.quarks(mu))
        return source_traces(self._slices, self._closing, self._request.quarks(mu), self._parity)

    def _everything(self, mu: float) -> Values:
        try:
            log_det, traces = self._solver.evaluate(mu)
            plain = _observables(traces)
        except RunError:
            if not self._request.pion_source:
                raise
            log_det, plain = complex(math.nan, math.nan), {}
        rest = _determinant(log_det)
        if self._request.pion_source:
            source = self._with_source(mu)
            rest |= _observables(source.traces)
            slope = (8 if self._request.source_is_even else 2) * self._request.pion_source  # of the shift
            rest["pion_condensate"] = slope * source.inverse_trace / self._volume
            rest["log_source_weight"] = 2 * log_det.real - source.log_det
        return complete(self._request, plain, rest)

    def _determinants(self, mus: Sequence[float]) -> Iterator[Values]:
        done = 0
        try:
            for log_det, charge in self._solver.determinants(mus):
                density = 2 * charge / self._volume
                plain = {"isospin_density": density.real, "quark_density_im": density.imag}
                yield complete(self._request, plain, _determinant(log_det))
                done += 1
            return
        except RunError:
            if not self._request.pion_source:
                raise
        # D may be singular at any of the remaining μ, so halve the list until that one is alone.
        rest = mus[done:]
        if len(rest) == 1:
            yield complete(self._request, {}, {})
        else:
            yield from self._determinants(rest[: len(rest) // 2])
            yield from self._determinants(rest[len(rest) // 2 :])

    def values(self, mus: Sequence[float]) -> Iterator[Values]:
        """The columns at each of the rising `mus`."""
        rows = self._determinants(mus) if self._request.determinant_only else map(self._everything, mus)
        for _ in mus:
            with one_thread():
                row = next(rows)
            yield row | {name: 0.0 if np.isfinite(row[name.rpartition("_")[0]]) else math.nan for name in ERRORS}
