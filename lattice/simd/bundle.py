"""One message per neighbour for both hops of the Schur complement, where each would otherwise have its own.

A quark never hops straight back, because (1 + γ)(1 − γ) = 0. So what the second hop sends to a neighbour does not
depend on what the first hop received from there, and both faces can leave together. That needs every site of such a
face to be free of other messages, as it is if the nodes cut the lattice in one direction only. It also needs the two
hops to have no matrix between them. kernels/bundle.pxi is the kernels' end.
"""

import weakref
from functools import partial

import numpy as np
from mpi4py import MPI

from ..runtime.parallel import from_all, private, waiter
from .cg_sums import SUMS
from .halo import Halo, Message, free_requests
from .layout import Field

# A bundle has less work to hide behind than its two parts. So it only pays if the time goes to the number of messages.
_MOST_BYTES = 2**16
_TAG_OFFSET = 8


class Bundle:
    """The messages of two halos, joined. Those of two ranks also have room for the sums of CG."""

    def __init__(self, inner: Halo, outer: Halo) -> None:
        comm = private(inner.stencil.layout.lattice.comm)
        self.slots = sum(1 << (slot ^ 1) for slot in outer.distant)  # the outgoing ones
        # Copies between the halos [phase, real number] and the messages: the inner and the outer one in turns.
        self.leaving: list[tuple[Field, Field]] = []
        self.arriving: list[tuple[Field, Field]] = []
        self.sums: list[Field] = []  # those that arrive and those that leave
        requests = []
        for create, copies, pairs in (
            (comm.Recv_init, self.arriving, zip(inner.receives, outer.receives, strict=True)),
            (comm.Send_init, self.leaving, zip(inner.sends, outer.sends, strict=True)),
        ):
            for first, second in pairs:
                edges = np.cumsum([8 * SUMS * (comm.size == 2), _bytes(first), _bytes(second)])
                message = np.zeros(edges[-1], np.uint8)
                sums, *places = np.split(message, edges[:-1])
                copies += zip((first.data, second.data), places, strict=True)
                self.sums += [sums] if sums.size else []
                requests.append(create(message, first.rank, first.tag + _TAG_OFFSET))
        self.start = partial(MPI.Prequest.Startall, requests)
        self.test = partial(MPI.Request.Testall, requests)
        self.wait = partial(waiter(comm), requests)
        weakref.finalize(self, free_requests, requests)


def _bytes(message: Message) -> int:
    return int(message.data[0].nbytes)


def _can_join(inner: Halo, outer: Halo) -> bool:
    late = np.empty_like(inner.late)
    late[inner.stencil.order] = inner.late
    sites, slots = outer.stencil.chunks[:, :2].T
    sent = np.isin(slots ^ 1, outer.distant)
    return (
        inner.distant == outer.distant
        and bool((late[sites] == 1 << (slots ^ 1))[sent].all())
        and all(_bytes(a) + _bytes(b) <= _MOST_BYTES for a, b in zip(inner.sends, outer.sends, strict=True))
    )


def bundle_of(inner: Halo, outer: Halo) -> Bundle | None:
    """The bundle of the halos of the first and the second hop, if it is possible and pays. Collective."""
    everywhere = all(from_all(inner.stencil.layout.lattice.comm, _can_join(inner, outer)))
    return Bundle(inner, outer) if everywhere and inner.distant else None
