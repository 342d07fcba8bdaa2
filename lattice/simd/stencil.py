"""Tables that lead from each vector site to its eight neighbours, on this rank or in its halo.

Slot 2 mu is the hop to x + mu and slot 2 mu + 1 the hop to x - mu. A halo holds one face per slot. Within a face,
the sites of one vector form a chunk; chunks and their sites are sorted by their position on the face, which
sender and receiver work out alike. kernels/neighbours.pxi reads these tables.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .layout import OPPOSITE, Layout, Part, aligned_copy

_BEYOND = np.iinfo(np.int32).max
_ALIGNMENT = 16  # sites


@dataclass(frozen=True)
class _Face:
    vectors: NDArray[np.intp]  # the vector site of each chunk
    lanes: NDArray[np.intp]  # [chunk, lane]: its lanes, those on the face first and in order
    counts: NDArray[np.intp]

    @property
    def starts(self) -> NDArray[np.intp]:
        return np.cumsum(self.counts) - self.counts


class _Sites:
    """The coordinates of the lanes of one part."""

    def __init__(self, layout: Layout, part: Part) -> None:
        self.lattice = layout.lattice
        self.numbers = layout.sites[layout.parts[part]]
        self.live = self.numbers >= 0

    def stride(self, mu: int) -> int:
        return int(np.prod(self.lattice.local_shape[:mu]))

    def coordinate(self, mu: int) -> NDArray[np.int32]:
        return self.numbers // self.stride(mu) % self.lattice.local_shape[mu]

    def at_edge(self, mu: int, upper: bool) -> NDArray[np.bool_]:
        return self.live & (self.coordinate(mu) == (self.lattice.local_shape[mu] - 1 if upper else 0))

    def face(self, mu: int, upper: bool) -> _Face:
        """The chunks of a face, or none if no other rank lies beyond it."""
        on_face = self.at_edge(mu, upper) & (self.lattice.grid[mu] > 1)
        vectors = np.flatnonzero(on_face.any(axis=1))
        position = np.where(on_face[vectors], self.numbers[vectors], _BEYOND)
        order = np.argsort(position.min(axis=1))
        lanes = np.argsort(position[order], axis=1, kind="stable")  # a batch has each site several times
        return _Face(vectors[order], lanes, on_face[vectors[order]].sum(axis=1))


def stencil_for(layout: Layout, part: Part) -> "Stencil":
    """The stencil of a part. It is geometry alone, so all fields and operators on a lattice share it."""
    if part not in layout.stencils:
        layout.stencils[part] = Stencil(layout, part)
    return layout.stencils[part]


class Stencil:
    """The hops to the sites of `part`, from those of the opposite part."""

    def __init__(self, layout: Layout, part: Part) -> None:
        self.layout = layout
        self.part = part
        self.sources = layout.count(OPPOSITE[part])
        targets, sources = _Sites(layout, part), _Sites(layout, OPPOSITE[part])
        mask_type = np.dtype(f"i{layout.dtype.itemsize}")

        # Sites per slot that this rank receives, and that it sends for the same slot of its neighbour.
        self.incoming: list[int] = []
        self.outgoing: list[int] = []
        self.starts = [0]  # where each slot's face begins in the halo, and where the last one ends
        hops, kinds, chunks, chunk_masks = [], [], [], []
        slots: list[int] = []
        for slot in range(8):
            mu, forward = slot // 2, slot % 2 == 0
            face = targets.face(mu, upper=forward)
            rows, features = self._hops(targets, mu, forward, face)
            # As strings of bytes, the features are sorted many times faster than as rows.
            strings = features.reshape(-1).view(f"V{4 * layout.lanes}")
            _, examples, kind = np.unique(strings, return_index=True, return_inverse=True)
            rows[:, 5] = len(slots) + kind
            hops.append(rows)
            kinds.append(features[examples])
            slots += [slot] * len(examples)
            self.incoming.append(int(face.counts.sum()))
            # Kernels load and store whole vectors, which may reach past the last site, so a gap follows.
            room = (self.incoming[-1] + 1) // _ALIGNMENT * _ALIGNMENT + _ALIGNMENT
            self.starts.append(self.starts[-1] + room * (layout.lattice.grid[mu] > 1))

            face = sources.face(mu, upper=not forward)
            chunks.append(np.stack([face.vectors, np.full_like(face.starts, slot), face.starts, face.counts], axis=-1))
            chunk_masks.append(face.lanes)
            self.outgoing.append(int(face.counts.sum()))

        table = np.stack(hops, axis=1)
        on_surface = (table[:, :, 3] >= 0).any(axis=1)
        self.order = np.argsort(on_surface, kind="stable").astype(np.int32)
        self.interior = int((~on_surface).sum())
        self.hops = np.ascontiguousarray(table[self.order])
        self.chunks = np.concatenate(chunks).astype(np.int32)
        self.chunk_masks = aligned_copy(np.concatenate(chunk_masks), mask_type)
        # Hops of one kind share a slot, their masks, their live lanes, and those that wrap round the lattice.
        features = np.concatenate(kinds)
        self.slots = np.array(slots, int)
        self.masks = aligned_copy(features[:, :2], mask_type)
        self.live = aligned_copy(features[:, 2], layout.dtype)
        self.wraps = features[:, 3].astype(bool)

    def _hops(self, targets: _Sites, mu: int, forward: bool, face: _Face) -> tuple[NDArray[np.int32], NDArray[np.int8]]:
        """One slot's rows of the table of hops, and the features that make up their kinds."""
        layout, lattice = self.layout, self.layout.lattice
        own = np.arange(layout.lanes)
        at_edge = targets.at_edge(mu, upper=forward)
        local = targets.live & ~(at_edge & (lattice.grid[mu] > 1))
        here = targets.coordinate(mu)
        there = (here + (1 if forward else -1)) % lattice.local_shape[mu]
        places = layout.places[np.where(local, targets.numbers + (there - here) * targets.stride(mu), 0)]
        vector = places[..., 0] - layout.parts[OPPOSITE[self.part]].start
        first = np.where(local, vector, _BEYOND).min(axis=1, keepdims=True)
        last = np.where(local, vector, -1).max(axis=1, keepdims=True)
        assert (~local | (vector == first) | (vector == last)).all(), "a hop draws on three vectors"
        mask = np.where(local, own - own % layout.site_lanes + places[..., 1] + layout.lanes * (vector != first), own)

        rows = np.zeros((len(mask), 6), np.int32)
        rows[:, 0] = np.minimum(first, last).ravel()
        rows[:, 1] = np.where(last > first, last, -1).ravel()
        rows[:, 2] = (rows[:, 1] < 0) & (mask != own).any(axis=1)
        rows[:, 3] = -1
        rows[face.vectors, 3] = self.starts[-1] + face.starts
        rows[face.vectors, 4] = face.counts

        halo_mask = np.tile(own, (len(mask), 1))
        rank = np.argsort(face.lanes, axis=1)
        halo_mask[face.vectors] = np.where(rank < face.counts[:, None], layout.lanes + rank, own)
        wraps = at_edge & (lattice.position[mu] == (lattice.grid[mu] - 1 if forward else 0))
        return rows, np.stack([mask, halo_mask, targets.live, wraps], axis=1).astype(np.int8)
