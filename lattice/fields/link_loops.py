"""The kernels that go round loops of links, with their halos and their work array. All fields on a lattice share them.

Each kernel is made on its first use, which is collective.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

from ..kernels import gauge_kernels
from ..simd.halo import BACKWARD, FORWARD, Halo
from ..simd.layout import Field, Layout
from ..simd.stencil import stencil_for

if TYPE_CHECKING:
    from ..kernels import gauge

LINK_COMPONENTS = 72
MOMENTUM_COMPONENTS = 32  # p_a of P = p_a λ_a / 2, for four links
TENSOR_COMPONENTS = 54  # a Hermitian matrix for each plane


class LinkLoops:
    """The widths of the halos are those that the kernels demand."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._kernels = gauge_kernels(layout.lattice.isa)
        self._work = layout.zeros(0).reshape(-1)

    def work(self, components: int) -> Field:
        """A field with any contents. All of them share their memory, so none may be kept."""
        shape = (self._layout.size, components, self._layout.lanes)
        if len(self._work) < math.prod(shape):
            self._work = self._layout.zeros(components).reshape(-1)
        return self._work[: math.prod(shape)].reshape(shape)

    def _halo(self, width: int, side: int) -> Halo:
        return Halo(stencil_for(self._layout, "all"), width, (side,))

    @cached_property
    def plaquettes(self) -> "gauge.Plaquettes":
        stencil = stencil_for(self._layout, "all")
        return self._kernels.Plaquettes(stencil, self._halo(LINK_COMPONENTS, FORWARD), self._halo(24, BACKWARD))

    @cached_property
    def second_derivative(self) -> "gauge.SecondDerivative":
        return self._kernels.SecondDerivative(self.plaquettes, self._halo(MOMENTUM_COMPONENTS, FORWARD))

    @cached_property
    def rectangles(self) -> "gauge.Rectangles":
        return self._kernels.Rectangles(self.plaquettes, self._halo(12, BACKWARD), self._halo(9, FORWARD))

    @cached_property
    def field_strength(self) -> "gauge.FieldStrength":
        return self._kernels.FieldStrength(self.plaquettes, self._halo(54, BACKWARD), self._halo(27, BACKWARD))

    @cached_property
    def field_strength_force(self) -> "gauge.FieldStrengthForce":
        weights = self._halo(TENSOR_COMPONENTS, FORWARD)
        return self._kernels.FieldStrengthForce(self.plaquettes, weights, self._halo(27, FORWARD))


def link_loops(layout: Layout) -> LinkLoops:
    cache = layout.lattice.cache
    if LinkLoops not in cache:
        cache[LinkLoops] = LinkLoops(layout)
    return cache[LinkLoops]
