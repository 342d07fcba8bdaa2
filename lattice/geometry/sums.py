"""Sums over the ranks. Those of a few real numbers go through shared memory if all ranks are on one node.

Each rank writes its numbers to a line of its own, and then the number of the sum to that line's flag. It waits for
all flags, and adds the lines up in a fixed order, so all ranks get the same bits. That is one wait, where MPI needs
one for each doubling of the ranks. Sums alternate between two sets of lines. No rank can get two sums ahead, so no
line is overwritten while it is being read.

`exact_sums` adds integers, so its results depend neither on the order of the terms nor on the ranks that hold them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..kernels.portable import EXACT_ROW, NodeSum, add_terms, nearest_doubles
from ..runtime.parallel import from_all, from_rank, is_crowded, poller, private, wait_quietly
from ..runtime.shared_memory import SharedBlock

_FEW = 8  # doubles


def _node_sum(comm: MPI.Intracomm) -> NodeSum | None:
    with SharedBlock(NodeSum.size(comm.size)) as block:
        address = from_rank(comm, block.address)
        memory = address.attach() if address else None
        if not all(from_all(comm, memory is not None)):
            return None
    assert memory is not None
    return NodeSum(memory, comm.rank, comm.size, is_crowded(comm), poller(comm))


class Sums:
    """For two or more ranks. Creating it is collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._crowded, self._node = private(comm), is_crowded(comm), _node_sum(comm)

    @property
    def across_nodes(self) -> bool:
        """Whether sums go through MPI."""
        return self._node is None

    def starter(self, line: NDArray[np.float64]) -> Callable[[], MPI.Request]:
        """A call that begins `add` for these numbers, which nothing may touch until its request is complete."""
        return partial(self._comm.Iallreduce, MPI.IN_PLACE, line)

    def add(self, values: NDArray[Any]) -> None:
        """Replace the contiguous `values` by their sums over the ranks. Collective."""
        flat = values.reshape(-1)
        if self._node and flat.dtype == np.float64 and flat.size <= _FEW:
            self._node.add(flat)
        elif self._crowded:
            wait_quietly([self._comm.Iallreduce(MPI.IN_PLACE, flat)])
        else:
            self._comm.Allreduce(MPI.IN_PLACE, flat)

    def adder(self, line: NDArray[np.float64]) -> Callable[[], object]:
        """The fastest call that does `add` for these numbers, of which there are at most 79."""
        if self._node:
            return partial(self._node.add, line)
        return partial(self.add, line) if self._crowded else partial(self._comm.Allreduce, MPI.IN_PLACE, line)


def exact_sums(sums: Sums | None, terms: NDArray[Any]) -> list[float]:
    """For each j, the double nearest to the sum of the contiguous real terms[:, j, :] of all ranks. Collective.

    `sums` is None on one rank. NaN and infinite terms act as in any sum.
    """
    rows = np.zeros((terms.shape[1], EXACT_ROW), np.int64)
    add_terms(rows, terms)
    if sums and len(rows) == 1:  # doubles hold its limbs exactly, and can go through shared memory
        limbs = rows[0].astype(np.float64)
        sums.adder(limbs)()
        rows[0] = limbs
    elif sums:
        sums.add(rows)
    return nearest_doubles(rows)
