"""Our own gauge files: HDF5 with the dataset `links`, complex128, [t, z, y, x, mu, row, column].

Rank 0 lays out the file with a contiguous dataset, and all ranks write their share at its offset. So a serial
h5py is enough, and no rank holds the whole field. Every function is collective.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..errors import InputError
from ..gauge import GaugeField
from ..geometry import Lattice, parse_shape
from ..parallel import on_root
from ..rank_grid import Shape, shape_text
from .atomic import partial_path, publish, write_failure
from .slabs import read_sites, write_sites

FORMAT_VERSION = 1
_STORED = np.dtype("<c16")


@dataclass(frozen=True)
class Header:
    shape: Shape
    offset: int
    attributes: dict[str, Any]


def checksum(lattice: Lattice, links: NDArray[np.complex128]) -> str:
    """The sum modulo 2⁶⁴ of mix(w_i + i · 0x9E3779B97F4A7C15) over the 64-bit words w_i of `links`, in hex.

    mix is the finaliser of SplitMix64. Words are numbered through the whole file, so the rank grid drops out.
    """
    words = lattice.site_numbers.reshape(-1, 1).astype(np.uint64) * np.uint64(72) + np.arange(
        72, dtype=np.uint64
    )
    words *= np.uint64(0x9E3779B97F4A7C15)
    words += np.ascontiguousarray(links, np.complex128).reshape(-1, 36).view(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return f"{sum(lattice.comm.allgather(int(words.sum()))) % 2**64:016x}"


def _lay_out(path: Path, shape: Shape, attributes: Mapping[str, Any]) -> int:
    """Create the file with room for the links, and return their offset."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    # The 1.8 file format has checksums on its own structure, and no flag that a crash could leave set.
    with h5py.File(path, "w", locking=False, libver=("v108", "v108")) as file:
        file.attrs.update(attributes)
        links = file.create_dataset(
            "links", (*shape[::-1], 4, 3, 3), _STORED, dcpl=properties, fill_time="never"
        )
        return int(links.id.get_offset())


def write_hdf5(path: Path, field: GaugeField, attributes: Mapping[str, Any]) -> None:
    """Write the field atomically, with `attributes` beside the format version, plaquette and checksum."""
    lattice, links, partial = field.lattice, field.local(), partial_path(path)
    own = {
        "format_version": FORMAT_VERSION,
        "plaquette": field.plaquette(),
        "checksum": checksum(lattice, links),
    }
    try:
        offset = on_root(lattice.comm, lambda: _lay_out(partial, lattice.shape, {**attributes, **own}))
        write_sites(lattice, partial, offset, links.astype(_STORED, copy=False))
        on_root(lattice.comm, lambda: publish(path))
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise write_failure(path, error) from error


def _header(path: Path) -> Header:
    try:
        with h5py.File(path, "r", locking=False) as file:
            attributes, links = dict(file.attrs), file["links"]
            shape, dtype, offset = links.shape, links.dtype, links.id.get_offset()
    except (OSError, KeyError) as error:
        reason = "no such file" if isinstance(error, FileNotFoundError) else error
        raise InputError(f"cannot read the gauge file {path}: {reason}") from error
    if attributes.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError(
            f"{path} has gauge format {attributes['format_version']}, which needs a newer denseqcd"
        )
    if shape[4:] != (4, 3, 3) or dtype != _STORED or offset is None:
        raise InputError(f"{path}: `links` is not a contiguous complex128 array [t, z, y, x, 4, 3, 3]")
    return Header(parse_shape(shape[3::-1], f"{path}: lattice"), offset, attributes)


def read_header(path: Path, comm: MPI.Intracomm) -> Header:
    return on_root(comm, lambda: _header(path))


def read_hdf5(path: Path, lattice: Lattice) -> tuple[GaugeField, dict[str, Any]]:
    """The field exactly as it was written, and the file's attributes."""
    header = read_header(path, lattice.comm)
    if header.shape != lattice.shape:
        raise InputError(
            f"{path} holds a {shape_text(header.shape)} lattice, not {shape_text(lattice.shape)}"
        )
    links = read_sites(lattice, path, header.offset, _STORED, 36)
    if checksum(lattice, links) != header.attributes.get("checksum"):
        raise InputError(f"{path} is damaged: its links do not match its checksum")
    return GaugeField(lattice, links.reshape(*links.shape[:4], 4, 3, 3)), header.attributes
