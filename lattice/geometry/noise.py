"""Counter-based random numbers, tied to the global site.

A number is a function of (seed, stream, event, purpose, site, index) alone. So it is the same on any rank grid,
nothing needs saving in a checkpoint, and drawing numbers for one purpose never disturbs another.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..kernels.portable import fill_random
from .lattice import Lattice


def name_to_word(name: str) -> int:
    """64 bits that stand for a name, the same on every machine."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")


@dataclass(frozen=True)
class Noise:
    """The random numbers of one event, such as a trajectory. `stream` tells apart chains with one seed."""

    seed: int
    event: int = 0
    stream: int = 0

    def _draw(self, sites: NDArray[np.int64], purpose: str, count: int, gaussian: bool) -> NDArray[np.float64]:
        values = np.empty((sites.size, count))
        fill_random(values, sites.ravel(), self.seed, self.stream, self.event, name_to_word(purpose), gaussian)
        return values.reshape(*sites.shape, count)

    def gaussian(self, lattice: Lattice, purpose: str, count: int) -> NDArray[np.float64]:
        """Unit Gaussians [t, z, y, x, count] on this rank's sites."""
        return self._draw(lattice.site_numbers, purpose, count, True)

    def uniform(self, lattice: Lattice, purpose: str, count: int) -> NDArray[np.float64]:
        """Uniform numbers in (0, 1), [t, z, y, x, count], on this rank's sites."""
        return self._draw(lattice.site_numbers, purpose, count, False)

    def uniform_in_space(self, lattice: Lattice, purpose: str) -> NDArray[np.float64]:
        """One uniform number in (0, 1) for each of this rank's [z, y, x], whatever time slices the rank has."""
        return self._draw(lattice.site_numbers[0] % (lattice.volume // lattice.shape[3]), purpose, 1, False)[..., 0]

    def chance(self, purpose: str) -> float:
        """One uniform number in (0, 1), the same on every rank."""
        return float(self._draw(np.array([-1], np.int64), purpose, 1, False)[0, 0])
