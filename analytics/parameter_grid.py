"""The product of lists of parameters, which is addressed by row and never built."""

import hashlib
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..lattice.io.tables import Table
from .flavours import checked


class ParameterGrid:
    """All combinations of the checked lists, with the last one running fastest."""

    def __init__(self, **lists: ArrayLike) -> None:
        self.axes = {name: checked(name, values) for name, values in lists.items()}
        self.points = math.prod(len(axis) for axis in self.axes.values())

    def columns(self) -> dict[str, Any]:
        """The name and the type of each parameter."""
        return {name: axis.dtype for name, axis in self.axes.items()}

    def rows(self, indices: range) -> Table:
        """The parameters of some rows."""
        shape = [len(axis) for axis in self.axes.values()]
        places = np.unravel_index(np.arange(indices.start, indices.stop), shape)
        return {name: axis[place] for (name, axis), place in zip(self.axes.items(), places, strict=True)}

    def identity(self) -> dict[str, str]:
        """For each list a short text that differs if any value does."""
        texts = {}
        for name, axis in self.axes.items():
            digest = hashlib.sha256(axis.astype("<f8").tobytes()).hexdigest()[:16]
            summary = f"{len(axis)} values from {axis[0]} to {axis[-1]} (digest {digest})"
            texts[name] = ",".join(map(str, axis.tolist())) if len(axis) <= 5 else summary
        return texts

    def batch(self, largest: int) -> int:
        """Rows per batch: fewer on a small grid, so that many ranks can share it."""
        return max(1, largest // 16, min(largest, self.points // 16))
