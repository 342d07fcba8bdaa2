"""CG iterations for four sources at once, in single precision. Every method is collective.

Each link is then loaded once for the four, and they share their messages and their global sum.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..kernels.portable import regroup
from ..runtime.memory import memory_share
from ..runtime.parallel import from_all
from ..simd.cg_sums import SUMS
from ..simd.layout import BATCH, Field, Part, aligned_copy
from .fermion_matrix import FermionMatrix
from .hopping import fits_in_cache

# Batches add up to 9 kB per site, which no estimate of memory counts. So they need room for a chain that measures.
_BYTES_PER_SITE = 36_000


def batches_pay(single: FermionMatrix) -> bool:
    """Whether they save time and fit in memory. A reproducible lattice has none, since they change the rounding."""
    lattice = single.field.lattice
    if lattice.reproducible or single.symmetric or (lattice.comm.size == 1 and fits_in_cache(single.layout)):
        return False
    return all(from_all(lattice.comm, _BYTES_PER_SITE * math.prod(lattice.local_shape) <= memory_share()))


class BatchMatrix(FermionMatrix):
    """`single` on the fields of a batch. A stack is four fields of `single`, one after the other in one array."""

    def __init__(self, single: FermionMatrix) -> None:
        super().__init__(single.links, single.schur, "batch")
        layout, lattice, sums = self.layout, self.field.lattice, np.zeros(BATCH * SUMS)
        self._cg = layout.kernels.BatchCG(self._kernel, sums, lattice.sums.adder(sums) if lattice.sums else None)
        self._fields = [self.zeros() for _ in range(3)]
        self._from_stack = layout.origin(single.layout, self.part).copy()
        sources = np.arange(layout.lanes) // layout.site_lanes
        self._from_stack[..., 0] += (self._from_stack[..., 0] >= 0) * sources * single.layout.count(self.part)
        self._from_batch = np.stack([single.layout.origin(layout, self.part)] * BATCH)
        self._from_batch[..., 1] += layout.site_lanes * np.arange(BATCH)[:, None, None]

    def _site_matrices(self, double: Field, part: Part, out: Field | None) -> Field:
        return aligned_copy(self._in_own_precision(double, part)[..., : self.layout.site_lanes], self.layout.dtype)

    def iterate_all(
        self, stacks: Sequence[Field], shift: float, targets: Sequence[float], limits: Sequence[int]
    ) -> list[tuple[int, float]]:
        """`iterate` on the stacks of x, r and p, with a target and a limit for each source. A limit may be 0."""
        self._follow_field()
        flat = [stack.reshape(-1, *stack.shape[2:]) for stack in stacks]
        for field, stack in zip(self._fields, flat, strict=True):
            regroup(field, stack, self._from_stack, 1.0)
        x, r, p = self._fields
        outcomes = self._cg.iterate(x, r, p, shift, self.spin_weights(shift), targets, limits)
        for field, stack in zip(self._fields, flat, strict=True):
            regroup(stack, field, self._from_batch, 1.0)
        return outcomes
