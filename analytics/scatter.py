"""Compute the rows of a table on all ranks: load-balanced, resumable, and the same for any number of ranks.

The rows are cut into fixed batches. Every rank, rank 0 too, takes the next batch from a shared counter
when it is free, logs the result itself, and sends it to rank 0, which alone holds the table.
"""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..lattice.errors import InputError, RunError
from ..lattice.io.tables import Table
from ..lattice.memory import available_memory, size_text
from ..lattice.parallel import communicator, on_root
from ..lattice.sharing import NAP_SECONDS, SharedCounter, wait_quietly
from .journal import Journal

Work = Callable[[range], Mapping[str, ArrayLike]]
Progress = Callable[[int, int], None]

MAX_POINTS = 10_000_000


def _check_size(points: int, row: np.dtype[Any]) -> None:
    if points > MAX_POINTS:
        raise InputError(f"the grid has {points:,} points, and the limit is {MAX_POINTS:,}: split it up")
    needed, memory = points * row.itemsize, available_memory()
    if needed > memory / 2:
        raise InputError(
            f"the table of {points:,} points needs {size_text(needed)}, which is more than half of the "
            f"{size_text(memory)} of memory here: split the grid up"
        )


class _Collector:
    """Rank 0's table, which fills from the journal, its own work and the others' messages."""

    def __init__(self, comm: MPI.Intracomm, points: int, row: np.dtype[Any], progress: Progress | None):
        self._comm, self._points, self._row, self._progress = comm, points, row, progress
        self.table: Table = {name: np.empty(points, row[name]) for name in row.names or ()}
        self._done, self._working = 0, comm.size - 1
        self._arriving: list[MPI.Request] = []

    def _store(self, first: int, raw: bytes) -> None:
        rows = np.frombuffer(raw, self._row)
        for name, column in self.table.items():
            column[first : first + len(rows)] = rows[name]
        self._done += len(rows)

    def _report(self) -> None:
        if self._progress:
            self._progress(self._done, self._points)

    def restore(self, journal: Journal | None, batch: int) -> NDArray[np.bool_]:
        """Load what is finished, and return which batches are not."""
        missing = np.ones(-(-self._points // batch), dtype=bool)
        if journal:
            journal.claim()
            for first, raw in journal.records():
                if missing[first // batch]:
                    missing[first // batch] = False
                    self._store(first, raw)
        self._report()
        return missing

    def _receive(self) -> None:
        while message := self._comm.improbe():
            self._arriving.append(message.irecv())
        for arrived, content in [request.test() for request in self._arriving]:
            if content is not None:
                self._store(*content)
                self._report()
            elif arrived:  # a rank's last message is empty
                self._working -= 1
        self._arriving = [request for request in self._arriving if request]

    def add(self, first: int, raw: bytes) -> None:
        self._store(first, raw)
        self._report()
        self._receive()

    def finish(self) -> None:
        while self._working or self._arriving:
            time.sleep(NAP_SECONDS)
            self._receive()


class _Sender:
    """The other ranks' end, which never waits for rank 0 while there is work."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._leaving: list[MPI.Request] = []

    def add(self, first: int, raw: bytes) -> None:
        self._leaving.append(self._comm.isend((first, raw), 0))
        self._leaving = [request for request in self._leaving if not request.Test()]

    def finish(self) -> None:
        wait_quietly([*self._leaving, self._comm.isend(None, 0)])


def _packed(work: Work, indices: range, row: np.dtype[Any]) -> bytes:
    columns, rows = work(indices), np.empty(len(indices), row)
    for name in row.names or ():
        rows[name] = columns[name]
    return rows.tobytes()


def scatter_points(
    work: Work,
    points: int,
    columns: Mapping[str, DTypeLike],
    *,
    batch: int = 1,
    job: Mapping[str, Any] | None = None,
    resume: str | Path | None = None,
    progress: Progress | None = None,
    comm: MPI.Intracomm | None = None,
) -> Table | None:
    """The table with the rows 0 … points − 1 on rank 0, and None elsewhere. Collective.

    `work(indices)` gives the columns for a range of at most `batch` rows, and must not communicate.
    `columns` gives each column's name and a type of fixed size, such as float or "U8".
    `resume` is a folder, which all ranks must see, for the finished rows. It is left in place, and is taken
    up only by a call with the same `job`: JSON data that holds everything on which the rows depend.
    `progress(done, points)` is called on rank 0, first with the rows that were resumed.
    If `work` fails for a user's error, the other ranks finish their batches and all raise it.
    More than MAX_POINTS rows, or a table that would fill half of the memory, is refused at once.
    """
    comm, row = communicator(comm), np.dtype(list(columns.items()))
    on_root(comm, lambda: _check_size(points, row))
    layout = {"points": points, "batch": batch, "columns": str(row)}
    journal = None if resume is None else Journal(resume, {**(job or {}), **layout})
    comm = comm.Dup()
    collector = _Collector(comm, points if comm.rank == 0 else 0, row, progress)
    waiting = np.flatnonzero(on_root(comm, lambda: collector.restore(journal, batch)))
    sink = collector if comm.rank == 0 else _Sender(comm)
    counter, failure = SharedCounter(comm), None
    try:
        while (turn := counter.take()) < len(waiting):
            first = int(waiting[turn]) * batch
            raw = _packed(work, range(first, min(first + batch, points)), row)
            if journal:
                journal.append(first, raw)
            sink.add(first, raw)
    except (InputError, RunError, OSError) as error:
        failure = error
        counter.take(len(waiting))
    finally:
        if journal:
            journal.close()
    sink.finish()
    wait_quietly([comm.Ibarrier()])
    counter.free()
    failures = [error for error in comm.allgather(failure) if error is not None]
    table = collector.table if comm.rank == 0 else None
    comm.Free()
    if failures:
        raise failure or failures[0]
    return table
