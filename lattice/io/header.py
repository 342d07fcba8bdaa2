"""What a gauge file says about itself, in the same terms for every format, and the way to its links.

A header is made on one rank, without reading the links, and only if the file has the size that it claims.
Stored links are arrays [t, z, y, x, mu, row, column] in the file's own precision, byte order and number of rows.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..geometry import Lattice, parse_shape
from ..rank_grid import Shape, shape_text
from .checksums import Checksum
from .slabs import read_range, read_records
from .text import shown

Notes = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Header:
    """For a file with one record a site, in the order x + Lx (y + Ly (z + Lz t)). None is "not stated"."""

    path: Path
    format: str
    shape: Shape
    dtype: np.dtype[Any]
    offset: int
    rows: int = 3
    algorithm: Checksum | None = None  # None where the format has no checksum
    checksum: int | None = None
    plaquette: float | None = None
    link_trace: float | None = None
    accuracy: float = 1e-5  # of the stated values, which some codes print with five digits
    trajectory: int | None = None
    label: str = ""
    notes: Notes = field(default_factory=dict)  # whatever else the file records

    @property
    def precision(self) -> int:
        return 4 * self.dtype.itemsize

    @property
    def site_bytes(self) -> int:
        return 12 * self.rows * self.dtype.itemsize

    def require_size(self, size: int) -> None:
        """Refuse a file that has `size` bytes of links, unless those are just what the lattice needs."""
        needed = math.prod(self.shape) * self.site_bytes
        if size != needed:
            raise InputError(
                f"{self.path} is {'truncated' if size < needed else 'too long'}, or its header is wrong: it has "
                f"{size:,} bytes of links, and a {shape_text(self.shape)} lattice needs {needed:,}"
            )

    def _as_links(self, records: NDArray[np.uint8], shape: Sequence[int]) -> NDArray[Any]:
        return records.view(self.dtype).reshape(*shape[::-1], 4, self.rows, 3)

    def read_block(self, lattice: Lattice) -> NDArray[Any]:
        """This rank's stored links. Collective."""
        records = read_records(lattice.comm, self.path, self.offset, lattice.site_numbers, self.site_bytes)
        return self._as_links(records, lattice.local_shape)

    def read_slice(self, t: int) -> NDArray[Any]:
        """The stored links of one time slice, [z, y, x, …]. One rank."""
        sites = math.prod(self.shape[:3])
        records = read_range(self.path, self.offset + t * sites * self.site_bytes, sites, self.site_bytes)
        return self._as_links(records, self.shape[:3])


def stated_shape(path: Path, extents: Sequence[int]) -> Shape:
    return parse_shape(extents, f"{path} states the lattice")


def stated_integer(path: Path, name: str, text: str | None, base: int = 10) -> int:
    """A whole number in a header's text; with base 16, a 32-bit word."""
    if text is None:
        raise InputError(f"{path} is damaged: its header has no {name}")
    if not re.fullmatch(r"(0[xX])?0{0,8}[0-9a-fA-F]{1,8}" if base == 16 else r"[+-]?[0-9]{1,18}", text):
        raise InputError(f"{path} is damaged: its header has {name} = {shown(text)!r}")
    return int(text, base)


def stated_real(path: Path, name: str, text: str | None) -> float | None:
    try:
        return float(text.lower().replace("d", "e")) if text else None
    except ValueError:
        raise InputError(f"{path} is damaged: its header has {name} = {shown(text or '')!r}") from None


def stated_trajectory(text: Any) -> int | None:
    """The trajectory's number is only a label, so an odd one is no fault."""
    return int(text) if re.fullmatch("[0-9]{1,18}", str(text)) else None
