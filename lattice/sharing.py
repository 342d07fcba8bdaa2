"""Share tasks among ranks with no master: whoever is free takes the next number from a common counter."""

import time

import numpy as np
from mpi4py import MPI

NAP_SECONDS = 0.002


class SharedCounter:
    """0, 1, 2, … with each number going to one rank. Creating and freeing it are collective.

    It lives on rank 0. Where the network cannot add to it unaided, the others wait for rank 0's next call of MPI.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._count, self._window = 0, None
        if comm.size > 1:
            self._window = MPI.Win.Allocate(8 if comm.rank == 0 else 0, 8, comm=comm)
            self._window.Lock_all(MPI.MODE_NOCHECK)
            if comm.rank == 0:
                self._window.Put(np.zeros(1, np.int64), 0)
                self._window.Flush(0)
            comm.Barrier()

    def take(self, amount: int = 1) -> int:
        """The first of the next `amount` numbers."""
        if self._window is None:
            self._count += amount
            return self._count - amount
        increment, before = np.array([amount], np.int64), np.zeros(1, np.int64)
        self._window.Fetch_and_op(increment, before, 0)
        self._window.Flush(0)
        return int(before[0])

    def free(self) -> None:
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()


def wait_quietly(requests: list[MPI.Request]) -> None:
    """MPI's own wait spins, and would take the core from a rank that shares it."""
    while not MPI.Request.Testall(requests):
        time.sleep(NAP_SECONDS)
