"""A gauge field's links in the kernels' layout, and what molecular dynamics does to them."""

import copy

import numpy as np
from numpy.typing import NDArray

from ..geometry.lattice import Lattice
from ..kernels import gauge_kernels
from ..simd.layout import Field, aligned_copy, layout_for
from .link_loops import LINK_COMPONENTS as LINK_COMPONENTS
from .link_loops import MOMENTUM_COMPONENTS as MOMENTUM_COMPONENTS
from .link_loops import TENSOR_COMPONENTS, link_loops

# The size of the work array of each kernel.
_PLAQUETTE_WORK = 96
_RECTANGLE_WORK = 198
_FIELD_STRENGTH_WORK = 162
_FIELD_STRENGTH_FORCE_WORK = 150


class PackedLinks:
    """This rank's links. All ranks must make the same calls, and only these methods may change `data`."""

    def __init__(self, lattice: Lattice, links: NDArray[np.complex128]) -> None:
        self.layout = layout_for(lattice)
        self.data = self.layout.pack(links)
        self.version = 0  # counts changes, so that operators know when their copy is out of date
        self._kernels = gauge_kernels(lattice.isa)
        self._loops = link_loops(self.layout)

    def is_in_su3(self) -> bool:
        """Whether the links of all ranks are, to 1e-10."""
        layout, difference = self.layout, aligned_copy(self.data, np.float64)
        self._kernels.reunitarize(difference)
        difference -= self.data
        # A matrix of zeros is its own projection, so those are counted.
        filled = np.count_nonzero(self.data.reshape(-1, 18, layout.lanes).any(axis=1)) == 4 * len(layout.places)
        return not layout.lattice.sum(int(not (filled and np.abs(difference, out=difference).max() <= 1e-10)))

    def plaquette_sum(self) -> float:
        """Σ_p Re tr U_p over all ranks."""
        lattice = self.layout.lattice
        if not lattice.reproducible:
            return float(lattice.sum(self._loops.plaquettes.trace_sum(self.data)))
        terms = self.layout.zeros(1)
        self._loops.plaquettes.trace_sum(self.data, terms)
        return lattice.exact_sum(terms)

    def add_plaquette_force(self, momenta: Field, scale: float) -> None:
        """momenta += scale * the derivative of Σ_p Re tr U_p."""
        self._loops.plaquettes.add_force(momenta, self.data, self._loops.work(_PLAQUETTE_WORK), scale)

    def rectangle_sum(self) -> float:
        """Σ_r Re tr U_r over the 12 rectangles of each site on all ranks, for links in SU(3)."""
        lattice, terms = self.layout.lattice, self.layout.zeros(1)
        self._loops.rectangles.add_traces(terms, self.data, self._loops.work(_RECTANGLE_WORK))
        return lattice.exact_sum(terms) if lattice.reproducible else float(lattice.sum(terms.sum()))

    def add_rectangle_force(self, momenta: Field, plaquette_scale: float, rectangle_scale: float) -> None:
        """momenta += the derivative of plaquette_scale * Σ_p Re tr U_p + rectangle_scale * Σ_r Re tr U_r."""
        work = self._loops.work(_RECTANGLE_WORK)
        self._loops.rectangles.add_force(momenta, self.data, work, plaquette_scale, rectangle_scale)

    def field_strength(self, out: Field | None = None) -> Field:
        """The Hermitian F = (Q - Q†)/2i with its trace, where Q is the mean of the four plaquettes around a site.

        The planes are xy, xz, xt, yz, yt, zt. Each has 9 components: the diagonal, then re and im of the elements
        (0, 1), (0, 2) and (1, 2). The result overwrites `out`, if that is given.
        """
        if out is None:
            out = self.layout.zeros(TENSOR_COMPONENTS)
        self._loops.field_strength.compute(out, self.data, self._loops.work(_FIELD_STRENGTH_WORK))
        return out

    def add_field_strength_force(self, momenta: Field, weights: Field, plaquette_scale: float = 0.0) -> None:
        """momenta += the derivative of Σ_x Σ_planes tr(W F), for Hermitian `weights` W in the format of F.

        It also does `add_plaquette_force` with `plaquette_scale`, at no cost.
        """
        work = self._loops.work(_FIELD_STRENGTH_FORCE_WORK)
        self._loops.field_strength_force.add_force(momenta, self.data, weights, work, plaquette_scale)

    def add_second_derivative(self, momenta: Field, weights: Field, scale: float) -> None:
        """momenta += scale * the derivative of weights · ∂ Σ_p Re tr U_p, where `weights` is like `momenta`."""
        self._loops.second_derivative.add_force(momenta, self.data, weights, self._loops.work(_PLAQUETTE_WORK), scale)

    def copy(self) -> "PackedLinks":
        other = copy.copy(self)
        other.data = aligned_copy(self.data, np.float64)
        return other

    def move(self, momenta: Field, step: float) -> None:
        """U = exp(i step P) U."""
        self._kernels.move(self.data, momenta, step, self.layout.lattice.reproducible)
        self.version += 1

    def reunitarize(self) -> None:
        self._kernels.reunitarize(self.data)
        self.version += 1

    def restore(self, data: Field) -> None:
        """Go back to a copy of `data`."""
        self.data[...] = data
        self.version += 1
