"""Open HDF5 files without locks, and so that damage gives a message. Nothing here communicates."""

import math
import mmap
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from ..errors import InputError
from .text import shown

_HEAP = b"GCOL\x01\0\0\0"
_HEAP_ENTRY = struct.Struct("<H6xQ")  # index and size; the heap's own head has its size in the same place


def create(path: Path, **options: bool) -> h5py.File:
    """In the file format of HDF5 1.8: it has checksums on its structure, and no flag that a crash leaves set."""
    return h5py.File(path, "w", locking=False, libver=("v108", "v108"), **options)


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except Exception as error:  # h5py reports damage with errors of many classes
        state = "truncated" if "truncated file" in str(error) else "truncated or damaged"
        raise InputError(f"{path} is {state}: HDF5 reports: {shown(str(error), 200)}") from error


def is_complete(data: h5py.Dataset) -> bool:
    """Whether every part of a dataset has been written. HDF5 would invent zeros for the others."""
    if data.chunks is None:
        return bool(data.id.get_storage_size() >= data.size * data.id.get_type().get_size())
    return bool(data.id.get_num_chunks() >= math.prod(-(-n // c) for n, c in zip(data.shape, data.chunks, strict=True)))


def check_text_heaps(path: Path, skipped: range = range(0)) -> None:
    """Call this before reading text of variable length. The bytes in `skipped` are known to hold none.

    The heaps that hold such text have no checksum, and the HDF5 library loops for ever on a zeroed entry.
    """
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for start, stop in ((0, skipped.start), (skipped.stop, len(data))):
            while (start := data.find(_HEAP, start, stop)) >= 0:
                end = start + _HEAP_ENTRY.unpack_from(data, start)[1]
                start += _HEAP_ENTRY.size
                while start + _HEAP_ENTRY.size <= end:
                    index, size = _HEAP_ENTRY.unpack_from(data, start)
                    start += _HEAP_ENTRY.size + size + -size % 8 if index else size
                    if start > end or (not index and size < _HEAP_ENTRY.size):
                        raise InputError(f"{path} is damaged: the part that holds its text is broken")
