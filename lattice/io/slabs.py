"""Parallel reading and writing of files with one record a site, in the order x + Lx (y + Ly (z + Lz t)).

The ranks trade sites so that each holds one unbroken slab of the file, and then make one plain call each. That
needs no file locks and no MPI-IO, and a failure on any rank is an error on all. Both functions are collective.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from ..errors import InputError
from ..geometry import Lattice
from ..parallel import on_all
from ..rank_grid import block_edges


def _trade(
    comm: MPI.Intracomm, rows: NDArray[Any], sent: NDArray[Any], received: NDArray[Any]
) -> NDArray[Any]:
    """Send sent[r] consecutive rows to rank r, and return those that arrive, by rank."""
    if comm.size == 1:
        return rows
    arrived = np.empty((int(received.sum()), rows.shape[1]), rows.dtype)
    row = MPI.BYTE.Create_contiguous(rows.shape[1] * rows.itemsize).Commit()
    comm.Alltoallv([rows, sent, row], [arrived, received, row])
    row.Free()
    return arrived


class _Slab:
    """This rank's range of the file's sites, and the routes between it and the blocks."""

    def __init__(self, lattice: Lattice) -> None:
        comm, sites = lattice.comm, lattice.site_numbers.ravel()
        edges = block_edges(lattice.volume, comm.size)
        self.start, self.size = edges[comm.rank], edges[comm.rank + 1] - edges[comm.rank]
        self.from_block = np.diff(np.searchsorted(sites, edges))
        self.to_slab = np.array(comm.alltoall(self.from_block.tolist()))
        self.positions = _trade(comm, sites[:, None], self.from_block, self.to_slab).ravel() - self.start


def write_sites(lattice: Lattice, path: Path, offset: int, block: NDArray[Any]) -> None:
    """Write this rank's `block` [t, z, y, x, …] into an existing file whose records start at `offset`."""
    slab = _Slab(lattice)
    rows = np.ascontiguousarray(block).reshape(lattice.site_numbers.size, -1).view(np.uint8)
    ordered = np.empty((slab.size, rows.shape[1]), np.uint8)
    ordered[slab.positions] = _trade(lattice.comm, rows, slab.from_block, slab.to_slab)

    def write() -> None:
        with path.open("r+b") as stream:
            stream.seek(offset + slab.start * rows.shape[1])
            stream.write(ordered.data)
            stream.flush()
            os.fsync(stream.fileno())

    on_all(lattice.comm, write)


def read_sites(lattice: Lattice, path: Path, offset: int, dtype: DTypeLike, count: int) -> NDArray[Any]:
    """This rank's block [t, z, y, x, count] of a file with `count` values of `dtype` a site."""
    slab = _Slab(lattice)
    ordered = np.empty((slab.size, count * np.dtype(dtype).itemsize), np.uint8)

    def read() -> None:
        with path.open("rb") as stream:
            stream.seek(offset + slab.start * ordered.shape[1])
            if stream.readinto(ordered.data) != ordered.size:
                raise InputError(f"{path} is truncated")

    on_all(lattice.comm, read)
    rows = _trade(lattice.comm, ordered[slab.positions], slab.to_slab, slab.from_block)
    return rows.view(dtype).reshape(*lattice.local_shape[::-1], count)
