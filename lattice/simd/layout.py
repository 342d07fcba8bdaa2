"""The arrays that kernels work on, and the way between them and plain arrays [t, z, y, x, …].

A field is an aligned array [vector site, real component, lane]. Lanes that hold no site are zero. On a lattice
with even extents the even vector sites come first, so each parity is a slice.

A field of the precision `batch` holds four fields in single precision. Each has a quarter of the lanes, all with the
same sites, so that one load of a link serves all four.
"""

import math
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..geometry.lattice import Lattice
from ..geometry.sums import exact_sums
from ..kernels import VECTOR_BYTES, dirac_kernels
from ..kernels.arguments import Field as Field
from ..kernels.portable import regroup, start_of
from ..runtime.user_code import roll_call
from .blocking import choose_blocking

Precision = Literal["double", "single", "batch"]
Part = Literal["all", "even", "odd"]

# The sites that a hop to each part comes from.
OPPOSITE: dict[Part, Part] = {"all": "all", "even": "odd", "odd": "even"}

BATCH = 4
_CACHE_LINE = 64
_TILE = 8  # sweeps run through time within spatial tiles of this edge, so that neighbours stay in the cache


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Field:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -start_of(memory) % _CACHE_LINE)


def aligned_copy(values: NDArray[Any], dtype: DTypeLike) -> Field:
    copy = aligned_zeros(values.shape, dtype)
    copy[...] = values
    return copy


class Layout:
    """One rank's sites, grouped into vectors of one precision."""

    def __init__(self, lattice: Lattice, precision: Precision) -> None:
        self.lattice = lattice
        self.precision = precision
        self.kernels = dirac_kernels(lattice.isa, "double" if precision == "double" else "single")
        self.dtype = np.dtype(np.float64 if precision == "double" else np.float32)
        self.lanes = VECTOR_BYTES[lattice.isa] // self.dtype.itemsize
        self.site_lanes = self.lanes // BATCH if precision == "batch" else self.lanes  # the lanes of one field
        self.blocking = choose_blocking(lattice.shape, lattice.grid, self.site_lanes)

        extents = lattice.local_shape
        coordinates = np.indices(extents[::-1]).reshape(4, -1)[::-1]
        inner, lane = self.blocking.place(coordinates, extents)
        odd = (coordinates.sum(axis=0) + sum(lattice.offset)) % 2 * lattice.even_odd
        tile, within = np.divmod(inner[2::-1], _TILE)
        ranges = (2, *extents[2::-1], extents[3], *[_TILE] * 3)
        key = np.ravel_multi_index((odd, *tile, inner[3], *within), ranges)
        _, vector = np.unique(key, return_inverse=True)
        self.size = int(vector.max()) + 1
        # `places[site]` is (vector site, lane), and `sites[vector site, lane]` is the site or -1.
        self.places = np.stack([vector, lane], axis=-1).astype(np.int32)
        sites = np.full((self.size, self.site_lanes), -1, np.int32)
        sites[vector, lane] = np.arange(len(vector))
        self.sites = np.tile(sites, self.lanes // self.site_lanes)
        even = int(vector[odd == 0].max(initial=-1)) + 1
        self.parts: dict[Part, slice] = {"all": slice(0, self.size)}
        if lattice.even_odd:
            self.parts |= {"even": slice(0, even), "odd": slice(even, self.size)}
        self.stencils: dict[Part, Any] = {}  # the cache of `stencil_for`
        self._origins: dict[tuple[Precision | None, Part], NDArray[np.int32]] = {}

    def count(self, part: Part) -> int:
        """The vector sites in a part."""
        return self.parts[part].stop - self.parts[part].start

    def zeros(self, components: int, part: Part = "all") -> Field:
        return aligned_zeros((self.count(part), components, self.lanes), self.dtype)

    def origin(self, source: "Layout | None", part: Part) -> NDArray[np.int32]:
        """Where each lane's site is in a field of another layout, or in a plain array."""
        key = (source.precision if source else None, part)
        if key not in self._origins:
            sites = self.sites[self.parts[part]]
            if source is None:
                origin = np.stack([sites, np.zeros_like(sites)], axis=-1)
            else:
                origin = source.places[sites] - np.array([source.parts[part].start, 0], np.int32)
                origin[sites < 0] = -1
            self._origins[key] = origin
        return self._origins[key]

    def pack(self, plain: NDArray[Any], part: Part = "all") -> Field:
        """A new field from a plain float64 or complex128 array over all of this rank's sites."""
        values = np.ascontiguousarray(plain).view(np.float64).reshape(len(self.places), -1, 1)
        field = self.zeros(values.shape[1], part)
        regroup(field, values, self.origin(None, part), 1.0)
        return field

    def unpack(self, field: Field, part: Part = "all") -> NDArray[np.float64]:
        """The plain array [t, z, y, x, real component] of a field, with zeros outside its part."""
        origin = self.places - np.array([self.parts[part].start, 0], np.int32)
        origin[origin[:, 0] >= self.count(part)] = -1
        plain = np.empty((len(origin), field.shape[1], 1))
        regroup(plain, field, origin.reshape(-1, 1, 2), 1.0)
        return plain.reshape(*self.lattice.local_shape[::-1], -1)

    def convert(self, out: Field, source: "Layout", field: Field, part: Part, scale: float = 1.0) -> None:
        """out = scale * field, for a field of the layout `source`."""
        regroup(out, field, self.origin(source, part), scale)

    @cached_property
    def _terms(self) -> Field:
        return self.zeros(1)

    def dot(self, a: Field, b: Field) -> float:
        """Re a†b over all ranks. Collective."""
        if self.lattice.reproducible:
            roll_call(self.lattice.comm, "an exact sum")
            terms = self._terms[: len(a)]
            self.kernels.site_dots(terms, a, b)
            return exact_sums(self.lattice.sums, terms)[0]
        local = self.kernels.dot(a, b)
        return local if self.lattice.comm.size == 1 else float(self.lattice.sum(local))


def layout_for(lattice: Lattice, precision: Precision = "double") -> Layout:
    """How the kernels arrange this rank's sites. It is made once for each lattice."""
    if (Layout, precision) not in lattice.cache:
        lattice.cache[Layout, precision] = Layout(lattice, precision)
    return lattice.cache[Layout, precision]
