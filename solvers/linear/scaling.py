"""Linear solves for sources of any size. Collective.

A squared norm overflows beyond 1e154 and underflows below 1e-154, and a test of the residual then means nothing. So a
very large or very small source is multiplied by a power of two, which rounds nothing, and the solution by its inverse.
"""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ...lattice.runtime.errors import ConvergenceError
from ...lattice.simd.layout import Field, Layout, aligned_zeros

# Squared norms that leave room for the square of any operator and of any tolerance.
_ORDINARY = (1e-60, 1e60)


def is_ordinary(square: float) -> bool:
    """Whether a source with this squared norm needs no scaling."""
    return _ORDINARY[0] <= square <= _ORDINARY[1]


def times_power_of_two(field: Field, exponent: int) -> Field:
    """An aligned copy, in which what overflows is infinite."""
    scaled = aligned_zeros(field.shape, field.dtype)
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(field, exponent, out=scaled)


def _largest(layout: Layout, field: Field) -> float:
    """The largest modulus of a real component on any rank; infinity if there is a NaN."""
    local = float(np.abs(field).max(initial=0))
    return layout.lattice.comm.allreduce(math.inf if math.isnan(local) else local, MPI.MAX)


def solve_at_any_scale(
    layout: Layout,
    source: Field,
    tolerance: float,
    solve: Callable[[Field, float, int], Field],
    residual: Callable[[Field, Field], float],
) -> Field:
    """The solution x, or `ConvergenceError` if double precision cannot hold it to `tolerance`.

    `solve(b, |b|, n)` gets b = 2^n source, which is not zero, and `residual(x, b)` is the norm of the true residual.
    """
    square = layout.dot(source, source)
    if is_ordinary(square):
        return solve(source, math.sqrt(square), 0)
    largest = _largest(layout, source)
    if largest == 0:
        return aligned_zeros(source.shape, source.dtype)
    if math.isinf(largest):
        raise ConvergenceError("the source of a solve has a value that is not finite (NaN or infinity)")
    exponent = -math.frexp(largest)[1]
    scaled = times_power_of_two(source, exponent)
    norm = math.sqrt(layout.dot(scaled, scaled))
    solution = solve(scaled, norm, exponent)
    x = times_power_of_two(solution, -exponent)
    if math.isinf(_largest(layout, x)):
        fault = "large"
    elif residual(times_power_of_two(x, exponent), scaled) > max(tolerance * norm, residual(solution, scaled)):
        fault = "small"  # subnormal numbers have fewer digits
    else:
        return x
    raise ConvergenceError(
        f"the solution for a source of size {largest:.1e} is too {fault} for double precision; rescale the source"
    )
