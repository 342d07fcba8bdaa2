"""Read and write gauge files. Both functions are collective."""

import os
from pathlib import Path

from mpi4py import MPI

from ..gauge import GaugeField
from ..geometry import Lattice
from ..parallel import communicator
from .hdf5 import read_hdf5, read_header, write_hdf5


def read_gauge(
    path: str | os.PathLike[str], lattice: Lattice | None = None, *, comm: MPI.Intracomm | None = None
) -> GaugeField:
    """The field in a file, checked. It lives on `lattice`, or on a new one over the ranks of `comm`."""
    if lattice is None:
        lattice = Lattice(read_header(Path(path), communicator(comm)).shape, comm)
    return read_hdf5(Path(path), lattice)[0]


def write_gauge(path: str | os.PathLike[str], field: GaugeField) -> None:
    """Write the field atomically."""
    write_hdf5(Path(path), field, {})
