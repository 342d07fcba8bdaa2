"""Parallel reading and writing of files that are a sequence of equal records, such as one for each site.

Each rank names its records by their `positions` in the file; together these are 0, 1, 2, … once each. The ranks
trade records so that each holds one unbroken slab of the file, and then make one plain call each. That needs no
file locks and no MPI-IO, and a failure on any rank is an error on all. All but `read_range` are collective.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..errors import InputError
from ..parallel import on_all, on_root
from ..rank_grid import block_edges
from .atomic import partial_path, publish, write_failure
from .text import read_failure

Records = NDArray[np.uint8]  # [record, byte]


def _trade(comm: MPI.Intracomm, rows: NDArray[Any], sent: NDArray[Any], received: NDArray[Any]) -> NDArray[Any]:
    """Send sent[r] consecutive rows to rank r, and return those that arrive, by rank."""
    if comm.size == 1:
        return rows
    arrived = np.empty((int(received.sum()), rows.shape[1]), rows.dtype)
    row = MPI.BYTE.Create_contiguous(rows.shape[1] * rows.itemsize).Commit()
    comm.Alltoallv([rows, sent, row], [arrived, received, row])
    row.Free()
    return arrived


class _Slab:
    """This rank's range of the file's records, and the routes between it and their owners."""

    def __init__(self, comm: MPI.Intracomm, positions: NDArray[np.int64]) -> None:
        positions = positions.ravel()
        edges = block_edges(comm.allreduce(positions.size), comm.size)
        self.start, self.size = edges[comm.rank], edges[comm.rank + 1] - edges[comm.rank]
        self.order = slice(None) if (np.diff(positions) > 0).all() else np.argsort(positions)
        rising = positions[self.order]
        self.from_owner = np.diff(np.searchsorted(rising, edges))
        self.to_slab = np.array(comm.alltoall(self.from_owner.tolist()))
        self.places = _trade(comm, rising[:, None], self.from_owner, self.to_slab).ravel() - self.start


def read_range(path: Path, offset: int, count: int, size: int) -> Records:
    """`count` records of `size` bytes, from `offset` on."""
    records = np.empty((count, size), np.uint8)
    try:
        with path.open("rb") as stream:
            stream.seek(offset)
            if stream.readinto(records.data) != records.size:
                raise InputError(f"{path} is truncated")
    except OSError as error:
        raise read_failure(path, error) from error
    return records


def read_records(comm: MPI.Intracomm, path: Path, offset: int, positions: NDArray[np.int64], size: int) -> Records:
    """This rank's records of `size` bytes, from a file whose first record is at `offset`."""
    slab = _Slab(comm, positions)
    records = on_all(comm, lambda: read_range(path, offset + slab.start * size, slab.size, size))[slab.places]
    records = _trade(comm, records, slab.to_slab, slab.from_owner)
    if not isinstance(slab.order, slice):
        records[slab.order] = records.copy()
    return records


def write_records(
    comm: MPI.Intracomm, path: Path, lay_out: Callable[[Path], int], positions: NDArray[np.int64], values: NDArray[Any]
) -> None:
    """Replace `path` atomically. On rank 0, `lay_out` writes all but the records, and returns their offset."""
    slab, partial = _Slab(comm, positions), partial_path(path)
    records = np.ascontiguousarray(values).reshape(positions.size, -1).view(np.uint8)
    ordered = np.empty((slab.size, records.shape[1]), np.uint8)
    ordered[slab.places] = _trade(comm, records[slab.order], slab.from_owner, slab.to_slab)

    def write() -> None:
        with partial.open("r+b") as stream:
            stream.seek(offset + slab.start * records.shape[1])
            stream.write(ordered.data)
            stream.flush()
            os.fsync(stream.fileno())

    try:
        offset = on_root(comm, lambda: lay_out(partial))
        on_all(comm, write)
        on_root(comm, lambda: publish(path))
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise write_failure(path, error) from error


def frame(head: bytes, size: int = 0, tail: bytes = b"") -> Callable[[Path], int]:
    """A `lay_out` for `write_records`: `size` bytes of records between a head and a tail."""

    def lay_out(path: Path) -> int:
        with path.open("wb") as stream:
            stream.write(head)
            stream.seek(size, os.SEEK_CUR)
            stream.write(tail)
        return len(head)

    return lay_out
