"""The Wilson flow dU/dt = Z(U) U, with Lüscher's third-order Runge-Kutta scheme (arXiv:1006.4518).

Z is that of a stout step. All ranks must make the same calls.
"""

import math
from functools import cached_property

from ..kernels import gauge_kernels
from ..simd.layout import Field
from .link_loops import MOMENTUM_COMPONENTS, TENSOR_COMPONENTS
from .packed_links import PackedLinks
from .stout import GENERATOR_SCALE

OBSERVABLES = ("plaquette", "energy", "energy_temporal", "topological_charge")
# The fastest mode of a smooth field decays like e^(−16 t), and the scheme damps it only while 16 × step < 2.51.
LARGEST_STABLE_STEP = 0.15
# Each stage adds Z with the first factor to a running sum, and moves the links along that sum by the second.
_STAGES = ((1.0, 1 / 4), (-32 / 17, -17 / 36), (27 / 17, 17 / 36))


class WilsonFlow:
    """It changes the links, which must be in SU(3)."""

    def __init__(self, packed: PackedLinks) -> None:
        self._packed = packed
        self._generator = packed.layout.zeros(MOMENTUM_COMPONENTS)

    @cached_property
    def _strength(self) -> Field:
        return self._packed.layout.zeros(TENSOR_COMPONENTS)

    def advance(self, step: float) -> None:
        self._generator.fill(0)
        for weight, length in _STAGES:
            self._packed.add_plaquette_force(self._generator, GENERATOR_SCALE * weight)
            self._packed.move(self._generator, length * step)

    def observables(self) -> dict[str, float]:
        """With the traceless part of the clover field strength F: E = Σ_planes tr F², averaged over the sites.

        `energy_temporal` is the part of E from the planes xt, yt and zt.
        """
        layout = self._packed.layout
        lattice, terms = layout.lattice, layout.zeros(3)
        gauge_kernels(lattice.isa).strength_squares(terms, self._packed.field_strength(self._strength))
        parts = [terms[:, n] for n in range(3)]
        sums = map(lattice.exact_sum, parts) if lattice.reproducible else lattice.sum([part.sum() for part in parts])
        spatial, temporal, dual = map(float, sums)
        return {
            "plaquette": self._packed.plaquette_sum() / (18 * lattice.volume),
            "energy": (spatial + temporal) / lattice.volume,
            "energy_temporal": temporal / lattice.volume,
            "topological_charge": dual / (4 * math.pi**2),
        }
