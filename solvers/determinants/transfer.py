"""Stretches of time slices as blocks of a cyclic chain, and the traces of D⁻¹ inside them.

With h = e^(−μ/2) and y_t = (h u_{t−1}, l_t / h), the Dirac equation of slice t (see time_slices.py) is

    h A_t y_t + B_t y_{t+1} / h = (f_t, g_t),      A = [[−2κ, C⁺], [0, W]],      B = [[W, 0], [−C⁻, −2κ]].

`Single` is that equation as it stands, which holds for any W and κ. `Stretch` is far cheaper: it joins several slices
with the transfer matrix T = −B⁻¹A, from both ends towards the middle. That loses digits as the square of the norm of a
product, so `divide` keeps the products short. They do not depend on μ. T† is T with C⁺ and C⁻ exchanged, so T is
Hermitian only without a clover term.

A slice whose W is nearly singular enters as a `Single`, which does not invert it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .cyclic import Pair
from .dense import Matrix, transposed
from .time_slices import TimeSlice, site_sums

_LONGEST_ARM = 8  # keeps e^(μ · length) in range
_POWER_STEPS = 6


class SliceTraces(NamedTuple):
    """Tr G_uu and Tr G_ll on slice t, and b tr G_uu(t − 1, t) and a tr G_ll(t + 1, t) at each of its sites."""

    upper: complex
    lower: complex
    backward: Matrix
    forward: Matrix


class Block(Protocol):
    def pair(self, mu: float) -> Pair:
        """The matrices that multiply y at the start and at the end."""

    def log_factor(self, mu: float) -> complex:
        """The logarithm of the factor of det D that is not in the pair."""

    def traces(self, mu: float, left: Matrix, right: Matrix) -> list[SliceTraces]:
        """The traces on each slice, from the response of y at the start and at the end to the block's source."""


class Single:
    def __init__(self, part: TimeSlice, kappa: float) -> None:
        self._slice, self._kappa = part, kappa

    def pair(self, mu: float) -> Pair:
        w, c, h = self._slice.w, self._slice.c, math.exp(-mu / 2)
        hop = -2 * self._kappa * sparse.eye_array(self._slice.half)
        first, second = sparse.block_array([[hop, c(1)], [None, w]]), sparse.block_array([[w, None], [-c(-1), hop]])
        return (h * first).toarray(), (second / h).toarray()

    def log_factor(self, mu: float) -> complex:
        return 0.0

    def traces(self, mu: float, left: Matrix, right: Matrix) -> list[SliceTraces]:
        m, h = self._slice.half, math.exp(-mu / 2)
        start, end, hop = h * left.diagonal(), right.diagonal() / h, 2 * self._kappa
        return [SliceTraces(end[:m].sum(), start[m:].sum(), hop * site_sums(start[:m]), hop * site_sums(end[m:]))]


class _Transfer:
    """T of one slice. Reflecting time exchanges u with l and turns C± into −C∓, which is `sign` = −1."""

    def __init__(self, part: TimeSlice, kappa: float, sign: int) -> None:
        self.slice, self._hop, self._sign = part, 2 * kappa, sign

    def apply(self, y: Matrix, upper_only: bool = False, dagger: bool = False) -> Matrix:
        """T y or T† y, or its upper half."""
        m, first = self.slice.half, -self._sign if dagger else self._sign
        out = np.empty((m if upper_only else 2 * m, y.shape[1]), np.complex128)
        source = self._hop * y[:m]
        self.slice.add_hops(y[m:], source, -self._sign, first, None if upper_only else out[m:])
        self.slice.solve_w(source, out[:m])
        if not upper_only:
            self.slice.add_hops(out[:m], out[m:], -self._sign, -first)
            out[m:] *= 1 / self._hop
        return out

    def dense_adjoint(self) -> Matrix:
        m, sign, lower = self.slice.half, self._sign, self.slice.w.toarray()
        mixed = self.slice.w_inverse_c(-sign, -sign)
        other = self.slice.w_inverse_c(-sign, sign) if self.slice.clover else mixed
        self.slice.add_hops(mixed, lower, -sign, sign)
        out = np.zeros((2 * m, 2 * m), np.complex128)
        self.slice.put_w_inverse(out[:m, :m], self._hop)
        out[:m, m:], out[m:, :m], out[m:, m:] = mixed, transposed(other).conj(), lower * (1 / self._hop)
        return out

    def norm(self) -> float:
        """An estimate of |T| by the power method; infinite where T does not exist."""
        if self._hop < 1e-20:
            return math.inf
        y = np.exp(2j * np.pi * np.random.default_rng(0).random((2 * self.slice.half, 1)))
        try:
            for step in range(_POWER_STEPS):
                y = self.apply(y / np.linalg.norm(y), dagger=step % 2 == 1)
        except np.linalg.LinAlgError:
            return math.inf
        return float(np.nan_to_num(np.linalg.norm(y), nan=math.inf))


class _Arm:
    """The slices 0 … k − 1 from one end of a stretch to its middle, with F_j = T_{k−1} … T_j."""

    def __init__(self, slices: Sequence[TimeSlice], kappa: float, sign: int) -> None:
        self._steps, self._hop = [_Transfer(part, kappa, sign) for part in slices], 2 * kappa
        self._half = m = slices[0].half
        self._adjoints = [self._steps[-1].dense_adjoint()]  # F_j†
        for step in self._steps[-2::-1]:
            self._adjoints.insert(0, step.apply(self._adjoints[0], dagger=True))
        self._log_det = sum(part.log_det_w + m * math.log(self._hop) for part in slices)

    def product(self, mu: float, sign: int) -> Matrix:
        """± h^2k F_0, which carries y from the end to the middle."""
        scaled = sign * math.exp(-mu * len(self._steps)) * self._adjoints[0]
        return np.conjugate(scaled, out=scaled).T

    def log_factor(self, mu: float) -> complex:
        """ln Π det(B / h)."""
        return self._log_det + mu * self._half * len(self._steps)

    def traces(self, mu: float, response: Matrix) -> list[SliceTraces]:
        """From the response K of y at the end. G is K_j = T_{j−1} … T_0 K times columns of F, plus a local term."""
        m, weight = self._half, math.exp(-mu * len(self._steps))
        result = []
        for j, step in enumerate(self._steps):
            here, last = self._adjoints[j], j == len(self._steps) - 1
            onward = step.apply(response, upper_only=last)
            if last:  # F_k = 1 and F_j = T_j
                lower, forward = np.trace(response[m:, m:]), np.einsum("ci,ci->i", here[:, m:].conj(), response[:, m:])
            else:
                rows = self._adjoints[j + 1][m:]
                lower, forward = np.vdot(rows, response[m:]), np.vecdot(rows, onward[m:])
            upper = step.slice.trace_w_inverse - weight / self._hop * complex(np.vdot(here[:m], onward[:m]))
            backward = -weight * site_sums(np.vecdot(here[:m], response[:m]))
            result.append(SliceTraces(upper, weight / self._hop * lower, backward, site_sums(weight * forward - 1)))
            response = onward
        return result


def _reflected(matrix: Matrix) -> Matrix:
    """With u and l exchanged in rows and columns."""
    return np.roll(matrix, len(matrix) // 2, axis=(0, 1))


class Stretch:
    """The equation that y in the middle is the same, whether carried through the `early` or the `late` slices."""

    def __init__(self, early: Sequence[TimeSlice], late: Sequence[TimeSlice], kappa: float) -> None:
        self._early, self._late = _Arm(early, kappa, 1), _Arm(late[::-1], kappa, -1)

    def pair(self, mu: float) -> Pair:
        return self._early.product(mu, 1), _reflected(self._late.product(-mu, -1))

    def log_factor(self, mu: float) -> complex:
        return self._early.log_factor(mu) + self._late.log_factor(-mu)

    def traces(self, mu: float, left: Matrix, right: Matrix) -> list[SliceTraces]:
        mirrored = _reflected(right)
        late = self._late.traces(-mu, np.negative(mirrored, out=mirrored))[::-1]
        return self._early.traces(mu, left) + [SliceTraces(s.lower, s.upper, s.forward, s.backward) for s in late]


def divide(slices: Sequence[TimeSlice], kappa: float, growth: float) -> list[Block]:
    """All slices as few blocks, in which no product of transfer matrices has a norm beyond about `growth`."""
    norms = [_Transfer(part, kappa, 1).norm() if growth > 1 else math.inf for part in slices]
    blocks: list[Block] = []
    start = 0
    while start < len(slices):
        reach = range(start + 1, min(start + _LONGEST_ARM, len(slices)) + 1)
        choices = [
            (-end, abs(start + end - 2 * middle), middle)
            for middle in reach
            for end in range(middle + 1, min(middle + _LONGEST_ARM, len(slices)) + 1)
            if max(math.prod(norms[start:middle]), math.prod(norms[middle:end])) <= growth
        ]
        if choices:  # the longest stretch, with its arms as equal as they can be
            before, _, middle = min(choices)
            blocks.append(Stretch(slices[start:middle], slices[middle:-before], kappa))
            start = -before
        else:
            blocks.append(Single(slices[start], kappa))
            start += 1
    return blocks
