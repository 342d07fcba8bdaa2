"""Non-blocking exchange of faces with the neighbouring ranks.

A kernel fills the `outgoing` faces, starts the exchange, works on the interior, waits, and reads `incoming`.

- For a neighbour on another node, `start`, `test` and `wait` drive persistent MPI requests, with one message per
  neighbour. They go straight into mpi4py, so the kernels need no MPI of their own and no Python code runs in between.
  Most MPIs move a long message only inside a call, so the hopping term calls `test` as it works.
  Meanwhile it does the sites that need no message, or if these are few, all hops that need none.
- For a neighbour on this node, the outgoing face is that neighbour's own memory, and the kernel then writes the
  number of the exchange to a flag there. Nothing is copied.

Exchanges alternate between two phases with a buffer each. A rank raises its flags for all its neighbours, whether
it has data for them or not, and waits for all of theirs. So none gets two exchanges ahead, and no buffer is
overwritten while it is being read.
"""

import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..geometry.lattice import Lattice
from ..runtime.parallel import is_crowded, poller, private, swapped, waiter
from ..runtime.shared_memory import SharedBlock
from .layout import Field, aligned_zeros
from .stencil import Stencil

FORWARD, BACKWARD = 0, 1
_FIRST_TAG = 23000
_MOST_LATE = 0.5  # the share of the sites that may wait as a whole for messages
_FLAG_BYTES = 128  # flags keep out of each other's cache lines


def free_requests(requests: list[MPI.Prequest]) -> None:
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()


def _flag(memory: NDArray[np.uint8], slot: int) -> NDArray[np.uint64]:
    return memory[slot * _FLAG_BYTES :][:8].view(np.uint64)


def _buffers(memory: NDArray[np.uint8], dtype: np.dtype[Any]) -> Field:
    """[phase, real number], behind the flags."""
    return memory[8 * _FLAG_BYTES :].view(dtype).reshape(2, -1)


class Message(NamedTuple):
    rank: int
    tag: int
    data: Field  # [phase, real number]


class _Neighbour(NamedTuple):
    rank: int
    starts: list[int]  # of the faces in its halo
    memory: NDArray[np.uint8] | None  # its halo, if the two ranks can write to each other's


def _meet(lattice: Lattice, mu: int, block: SharedBlock, starts: list[int]) -> list[_Neighbour]:
    """The forward and the backward neighbour. The face of a side comes from the neighbour on that side."""
    ranks, sides = (lattice.neighbour_rank(mu, 1), lattice.neighbour_rank(mu, -1)), (FORWARD, BACKWARD)

    def from_side(side: int, value: Any) -> Any:
        return swapped(lattice.comm, value, ranks[1 - side], ranks[side])

    offers = [from_side(side, (block.address, starts)) for side in sides]
    theirs = [address.attach() if address else None for address, _ in offers]
    mutual = [from_side(side, theirs[1 - side] is not None) for side in sides]
    return [_Neighbour(ranks[side], offers[side][1], theirs[side] if mutual[side] else None) for side in sides]


class Halo:
    """`width` real numbers per face site, for a stencil's hops to the given sides. Creating one is collective."""

    def __init__(self, stencil: Stencil, width: int, sides: tuple[int, ...] = (FORWARD, BACKWARD)) -> None:
        lattice = stencil.layout.lattice
        self.stencil = stencil
        self.width = width
        self.sides = sides
        self.incoming: Field = aligned_zeros((2, 0), stencil.layout.dtype)
        self.outgoing: dict[int, Field] = {}  # by slot, [phase, real number]
        self.raised: list[NDArray[np.uint64]] = []  # flags of the neighbours
        self.awaited: list[NDArray[np.uint64]] = []  # this rank's flags
        self.receives: list[Message] = []
        self.sends: list[Message] = []
        self.start: list[Callable[[], object]] = []  # by phase; empty if no face goes through MPI
        self.test: list[Callable[[], bool]] = []
        self.wait: list[Callable[[], object]] = []
        self.distant: list[int] = []  # the slots whose faces come through MPI
        self.poll = poller(lattice.comm)
        self.crowded = is_crowded(lattice.comm)
        if lattice.comm.size > 1:
            self._connect(stencil)
        # For each vector site in the stencil's order, a bit for each slot whose hop needs a message.
        self.late = np.zeros(len(stencil.order), np.uint8)
        for slot in self.distant:
            self.late[stencil.hops[:, slot, 3] >= 0] |= 1 << slot
        # Doing a site in two stages changes the order of its hops, and with that the rounding.
        self.divided = not lattice.reproducible and bool(np.count_nonzero(self.late) > _MOST_LATE * len(self.late))

    @cached_property
    def early_hops(self) -> NDArray[np.int32]:
        """The stencil's hops, but those that need a message have neither a local neighbour nor one in the halo."""
        hops = self.stencil.hops.copy() if self.distant else self.stencil.hops
        for slot in self.distant:
            hops[hops[:, slot, 3] >= 0, slot, :4] = -1, -1, 0, -1
        return hops

    def _connect(self, stencil: Stencil) -> None:
        lattice, dtype = stencil.layout.lattice, stencil.layout.dtype
        with SharedBlock(8 * _FLAG_BYTES + 2 * self.width * stencil.starts[-1] * dtype.itemsize) as block:
            self.incoming = _buffers(block.memory, dtype)
            for mu in (mu for mu in range(4) if lattice.grid[mu] > 1):
                neighbours = _meet(lattice, mu, block, stencil.starts)
                for side, neighbour in enumerate(neighbours):
                    if neighbour.memory is not None:
                        self._share(block.memory, 2 * mu + side, neighbour.memory, neighbour.starts)
                # With two ranks along mu both faces travel between the same two, and make one message.
                joined = lattice.grid[mu] == 2 and len(self.sides) == 2
                for sides in [(FORWARD, BACKWARD)] if joined else [(FORWARD,), (BACKWARD,)]:
                    slots = [2 * mu + side for side in sides]
                    self._add_messages(slots, neighbours[sides[0]], neighbours[1 - sides[0]])
        if self.receives or self.sends:
            comm = private(lattice.comm)
            requests = [
                [comm.Recv_init(data[phase], rank, tag) for rank, tag, data in self.receives]
                + [comm.Send_init(data[phase], rank, tag) for rank, tag, data in self.sends]
                for phase in range(2)
            ]
            self.start = [partial(MPI.Prequest.Startall, phase) for phase in requests]
            self.test = [partial(MPI.Request.Testall, phase) for phase in requests]
            self.wait = [partial(waiter(lattice.comm), phase) for phase in requests]
            weakref.finalize(self, free_requests, requests[0] + requests[1])

    def _share(self, own: NDArray[np.uint8], slot: int, theirs: NDArray[np.uint8], starts: list[int]) -> None:
        """The neighbour that fills `slot` here gets the opposite slot from this rank."""
        opposite = slot ^ 1
        room = slice(self.width * starts[opposite], self.width * starts[opposite + 1])
        self.outgoing[opposite] = _buffers(theirs, self.incoming.dtype)[:, room]
        self.raised.append(_flag(theirs, opposite))
        self.awaited.append(_flag(own, slot))

    def _add_messages(self, slots: list[int], source: _Neighbour, target: _Neighbour) -> None:
        """Receive adjacent slots as one message and send them as one, unless the neighbour shares its memory."""
        stencil, width, first, last = self.stencil, self.width, slots[0], slots[-1]
        tag, wanted = _FIRST_TAG + first, first % 2 in self.sides
        if source.memory is None and wanted:
            self.distant += slots
            room = slice(width * stencil.starts[first], width * (stencil.starts[last] + stencil.incoming[last]))
            self.receives.append(Message(source.rank, tag, self.incoming[:, room]))
        if target.memory is None:
            edges = [width * (start - target.starts[first]) for start in target.starts]
            message = aligned_zeros((2, edges[last + 1]), self.incoming.dtype)
            self.outgoing |= {slot: message[:, edges[slot] : edges[slot + 1]] for slot in slots}
            if wanted:
                self.sends.append(Message(target.rank, tag, message[:, : edges[last] + width * stencil.outgoing[last]]))
