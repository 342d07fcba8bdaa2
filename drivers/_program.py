"""What every program does around its work: start-up checks, exit status, and one message for a failure."""

import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from ..lattice.errors import InputError, RunError

Main = Callable[[Sequence[str]], int | None]

FAILED = 1
BAD_INPUT = 2

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# How long a failed rank waits for the others to fail too, before it ends the job by force.
_PATIENCE_SECONDS = 4.0


def _limit_threads(world: MPI.Intracomm) -> None:
    """One compute thread a rank under MPI, unless the user chose otherwise."""
    if world.size > 1 and not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))  # for libraries that load later
        threadpool_limits(1)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"warning: {message}", file=sys.stderr, flush=True)


def _describe(error: BaseException) -> tuple[int, str]:
    if isinstance(error, InputError):
        return BAD_INPUT, f"error: {error}"
    if isinstance(error, RunError | OSError):
        return FAILED, f"error: {error}"
    if isinstance(error, MemoryError):
        return FAILED, f"error: out of memory on rank {MPI.COMM_WORLD.rank}. {error}"
    if isinstance(error, KeyboardInterrupt):
        return FAILED, "error: interrupted"
    trace = "".join(traceback.format_exception(error)).rstrip()
    return FAILED, f"{trace}\nerror: unexpected failure on rank {MPI.COMM_WORLD.rank}: {error!r}"


def _leave(exits: MPI.Intracomm, status: int, message: str | None) -> NoReturn:
    """End all ranks with one status and at most one message, even if some wait in a collective."""
    # A failed rank tells those above it, so that only the lowest one speaks if the job must be aborted.
    notices = [exits.isend(None, rank) for rank in range(exits.rank + 1, exits.size)] if message else []
    arrived = exits.Ibarrier()
    start = time.monotonic()
    while not arrived.Test():
        waited = time.monotonic() - start
        if message and waited > _PATIENCE_SECONDS * (3 if exits.iprobe() else 1):
            print(message, file=sys.stderr, flush=True)
            time.sleep(0.2)  # the launcher drops output that it has not forwarded yet
            MPI.COMM_WORLD.Abort(status)
        time.sleep(min(0.01, waited / 10))
    outcomes = exits.allgather((status, message))
    failed = [rank for rank, (_, text) in enumerate(outcomes) if text]
    for rank in failed:
        if rank < exits.rank:
            exits.recv(source=rank)
    MPI.Request.waitall(notices)
    if failed and failed[0] == exits.rank:
        print(message, file=sys.stderr, flush=True)
    sys.exit(outcomes[failed[0]][0] if failed else max(code for code, _ in outcomes))


def run(main: Main, words: Sequence[str] | None = None) -> NoReturn:
    """Call `main` with the command line on every rank, and exit with its status."""
    exits = MPI.COMM_WORLD.Dup()
    warnings.showwarning = _show_warning
    status, message = 0, None
    try:
        _limit_threads(MPI.COMM_WORLD)
        status = main(sys.argv[1:] if words is None else words) or 0
    except SystemExit as request:  # --help
        status = int(request.code or 0)
    except BaseException as error:
        status, message = _describe(error)
    _leave(exits, status, message)
