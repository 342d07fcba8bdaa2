"""Compute the rows of a table on all ranks: load-balanced, resumable, and the same for any number of ranks.

The rows are cut into fixed batches. Every rank, rank 0 too, takes the next batch from a shared counter
when it is free, logs the result itself, and sends it to rank 0, which alone holds the table.
"""

import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..lattice.errors import InputError, RunError
from ..lattice.io.tables import Table
from ..lattice.parallel import communicator, on_root
from .journal import Journal

Work = Callable[[range], Mapping[str, ArrayLike]]
Progress = Callable[[int, int], None]

MAX_POINTS = 10_000_000

_NAP_SECONDS = 0.002


def check_table_size(points: int, row: np.dtype[Any]) -> None:
    """Refuse a table with more than MAX_POINTS rows, or one that would fill half of this machine's memory."""
    if points > MAX_POINTS:
        raise InputError(f"the grid has {points:,} points, and the limit is {MAX_POINTS:,}: split it up")
    needed, memory = points * row.itemsize, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > memory / 2:
        raise InputError(
            f"the table of {points:,} points needs {needed / 1e9:.1f} GB, which is more than half of this "
            f"machine's {memory / 1e9:.1f} GB: split the grid up"
        )


class _Counter:
    """0, 1, 2, … with each number going to one rank. Creating and freeing it are collective."""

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
            if arrived and content is None:
                self._working -= 1
            elif arrived:
                self._store(*content)
                self._report()
        self._arriving = [request for request in self._arriving if request]

    def add(self, first: int, raw: bytes) -> None:
        self._store(first, raw)
        self._report()
        self._receive()

    def finish(self) -> None:
        while self._working or self._arriving:
            time.sleep(_NAP_SECONDS)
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
        _wait([*self._leaving, self._comm.isend(None, 0)])


def _wait(requests: list[MPI.Request]) -> None:
    """MPI's own wait spins, and would take the core from a rank that shares it."""
    while not MPI.Request.Testall(requests):
        time.sleep(_NAP_SECONDS)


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
    """
    comm, row = communicator(comm), np.dtype(list(columns.items()))
    on_root(comm, lambda: check_table_size(points, row))
    layout = {"points": points, "batch": batch, "columns": str(row)}
    journal = None if resume is None else Journal(resume, {**(job or {}), **layout})
    comm = comm.Dup()
    collector = _Collector(comm, points if comm.rank == 0 else 0, row, progress)
    waiting = np.flatnonzero(on_root(comm, lambda: collector.restore(journal, batch)))
    sink = collector if comm.rank == 0 else _Sender(comm)
    counter, failure = _Counter(comm), None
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
    _wait([comm.Ibarrier()])
    counter.free()
    failures = [error for error in comm.allgather(failure) if error is not None]
    table = collector.table if comm.rank == 0 else None
    comm.Free()
    if failures:
        raise failure or failures[0]
    return table
