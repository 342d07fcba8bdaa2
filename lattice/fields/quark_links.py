"""What D takes from a gauge field: the smeared links and the clover term. All forms of one operator share them.

The way back is here too, from the derivatives by these to the derivative by the field's own links. That is dear, so
the terms of the action first add up their derivatives. Every method is collective.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from ..simd.layout import Field
from .clover import CloverTerm
from .gauge import GaugeField
from .link_loops import TENSOR_COMPONENTS
from .packed_links import MOMENTUM_COMPONENTS, PackedLinks
from .physics import Quarks
from .stout import stout_links


class QuarkDerivative:
    """A sum of derivatives on its way to `momenta`. Its fields are made when they are first needed."""

    def __init__(self, links: "QuarkLinks", momenta: Field) -> None:
        self.momenta = momenta
        self._links = links
        self._plaquette_scale = 0.0

    @cached_property
    def by_links(self) -> Field:
        """The derivative by the smeared links, in the layout of the momenta."""
        return self._links.layout.zeros(MOMENTUM_COMPONENTS) if self._links.quarks.stout_steps else self.momenta

    @cached_property
    def by_field_strength(self) -> Field:
        """The W of Σ tr(W δF), where F is the field strength of the smeared links."""
        return self._links.layout.zeros(TENSOR_COMPONENTS)

    def add_plaquette_force(self, scale: float) -> None:
        """That of the field's own links. If a clover term's chain rule is due on these links, it does this too."""
        if "by_field_strength" in vars(self) and not self._links.quarks.stout_steps:
            self._plaquette_scale += scale
        else:
            self._links.field.packed.add_plaquette_force(self.momenta, scale)

    def finish(self) -> None:
        if "by_field_strength" in vars(self):
            self._links.smeared().add_field_strength_force(self.by_links, self.by_field_strength, self._plaquette_scale)
            del self.by_field_strength
        if "by_links" in vars(self) and self.by_links is not self.momenta:
            self._links.stout.add_force(self.momenta, self.by_links)


class QuarkLinks:
    def __init__(self, field: GaugeField, quarks: Quarks) -> None:
        self.field = field
        self.quarks = quarks
        self.layout = field.packed.layout
        self.stout = stout_links(field.packed, quarks.stout_steps, quarks.stout_rho)
        self.clover = CloverTerm(field.packed, self.stout, quarks.kappa * quarks.csw) if quarks.csw else None
        self._open: QuarkDerivative | None = None

    def smeared(self) -> PackedLinks:
        return self.stout.current()

    @contextmanager
    def derivative(self, momenta: Field) -> Iterator[QuarkDerivative]:
        """What is added in this block reaches `momenta` at its end. The links must not change meanwhile.

        A block inside another one for the same momenta leaves that to the outer block.
        """
        outer = self._open
        if outer is not None and outer.momenta is momenta:
            yield outer
            return
        self._open = derivative = QuarkDerivative(self, momenta)
        try:
            yield derivative
        finally:
            self._open = outer
        derivative.finish()
