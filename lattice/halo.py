"""Non-blocking exchange of faces with the neighbouring ranks, through persistent requests.

A kernel fills `outgoing`, calls `start`, works on the interior, calls `wait` and reads `incoming`. Both calls go
straight into mpi4py, so the kernels need no MPI of their own and no Python code runs in between.
"""

import weakref
from functools import partial
from itertools import accumulate

from mpi4py import MPI

from .layout import aligned_zeros
from .stencil import Stencil

FORWARD, BACKWARD = 0, 1
_FIRST_TAG = 23000


def _free(requests: list[MPI.Prequest]) -> None:
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()


class Halo:
    """`width` real numbers a face site, for the hops of a stencil to the given sides."""

    def __init__(self, stencil: Stencil, width: int, sides: tuple[int, ...] = (FORWARD, BACKWARD)) -> None:
        layout, lattice = stencil.layout, stencil.layout.lattice
        self.width = width
        self.sides = sides
        sent = [width * sites for sites in accumulate(stencil.outgoing, initial=0)]
        received = [width * sites for sites in accumulate(stencil.incoming, initial=0)]
        # Kernels load and store whole vectors, which may reach past the last site.
        self.outgoing = aligned_zeros((sent[-1] + layout.lanes,), layout.dtype)
        self.incoming = aligned_zeros((received[-1] + layout.lanes,), layout.dtype)

        receives, sends = [], []
        for mu in range(4):
            # With two ranks along mu both faces go to the same one, and travel as one message.
            joined = lattice.grid[mu] == 2 and len(sides) == 2
            for side in sides[:1] if joined else sides:
                first = 2 * mu + side
                last = first + 1 + joined
                step = 1 if side == FORWARD else -1
                if received[last] > received[first]:
                    face = self.incoming[received[first] : received[last]]
                    receives.append(
                        lattice.comm.Recv_init(face, lattice.neighbour_rank(mu, step), _FIRST_TAG + first)
                    )
                if sent[last] > sent[first]:
                    face = self.outgoing[sent[first] : sent[last]]
                    sends.append(
                        lattice.comm.Send_init(face, lattice.neighbour_rank(mu, -step), _FIRST_TAG + first)
                    )
        requests = receives + sends
        self.active = bool(requests)
        self.start = partial(MPI.Prequest.Startall, requests)
        self.wait = partial(MPI.Request.Waitall, requests)
        weakref.finalize(self, _free, requests)
