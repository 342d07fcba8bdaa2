"""Small collective helpers that keep all ranks on the same path when one of them fails."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from .errors import InputError, RunError

T = TypeVar("T")

_SHARED_ERRORS = (InputError, RunError, OSError)


def communicator(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """The given communicator, or all ranks."""
    return MPI.COMM_WORLD if comm is None else comm


def on_root(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and return its result or raise its error on every rank. Collective."""
    result, error = None, None
    if comm.rank == 0:
        try:
            result = work()
        except _SHARED_ERRORS as caught:
            error = caught
    shared_result, shared_error = comm.bcast((result, error))
    if shared_error is not None:
        raise error or shared_error
    return shared_result


def on_all(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Run `work`, which must not communicate, on every rank. If it fails anywhere, all raise. Collective."""
    error = None
    try:
        result = work()
    except _SHARED_ERRORS as caught:
        error = caught
    for shared_error in comm.allgather(error):
        if shared_error is not None:
            raise error or shared_error
    return result
