"""Stout links (Morningstar and Peardon, hep-lat/0311018), and the chain rule from them to the thin links.

One step is U → exp(ρ Z) U, where Z is the traceless antihermitian part of C U† and C is the sum of the six staples.
All ranks must make the same calls.
"""

import copy
import weakref
from functools import cached_property

from ..kernels import gauge_kernels
from ..runtime.errors import InputError
from ..simd.layout import Field
from .gauge import GaugeField
from .packed_links import MOMENTUM_COMPONENTS, PackedLinks
from .physics import Quarks

# Z = i z_a λ_a / 2, where z is this factor times the derivative of Σ_p Re tr U_p.
GENERATOR_SCALE = 2.0


class StoutLinks:
    """The links after `steps` steps with 0 ≤ ρ ≤ 1/4. They follow the thin links, which must be in SU(3).

    For the force it keeps only the exponent of each step, and gets the links between the steps by going back.
    """

    def __init__(self, packed: PackedLinks, steps: int, rho: float) -> None:
        self._thin, self.steps, self.rho = packed, steps, rho
        self._kernels = gauge_kernels(packed.layout.lattice.isa)
        self._exponents: list[Field] = []  # none until a force is asked for
        self._versions: tuple[int, int] | None = None  # of the thin and the smeared links, when they last agreed

    @cached_property
    def _smeared(self) -> PackedLinks:
        if not self._thin.is_in_su3():
            raise InputError("stout smearing needs links in SU(3); GaugeField.reunitarize() projects them")
        return self._thin.copy()

    @cached_property
    def _between(self) -> PackedLinks:
        return self._thin.copy()

    @cached_property
    def _weights(self) -> Field:
        return self._thin.layout.zeros(MOMENTUM_COMPONENTS)

    def current(self) -> PackedLinks:
        """The smeared links of the present thin ones. It is always the same object, and its `version` counts on."""
        if not self.steps:
            return self._thin
        smeared = self._smeared
        if self._versions != (self._thin.version, smeared.version):
            smeared.restore(self._thin.data)
            for exponent in self._exponents or [self._thin.layout.zeros(MOMENTUM_COMPONENTS)] * self.steps:
                exponent.fill(0)
                smeared.add_plaquette_force(exponent, GENERATOR_SCALE * self.rho)
                smeared.move(exponent, 1.0)
            self._versions = (self._thin.version, smeared.version)
        return smeared

    def add_force(self, momenta: Field, force: Field) -> None:
        """momenta += the derivative by the thin links, from the one by the smeared links, which is overwritten."""
        if self.steps and not self._exponents:
            self._exponents = [self._thin.layout.zeros(MOMENTUM_COMPONENTS) for _ in range(self.steps)]
            self._versions = None
        smeared = self.current()
        if self.steps > 1:
            self._between.restore(smeared.data)
        for step, exponent in reversed(list(enumerate(self._exponents))):
            links = self._between if step else self._thin
            if step:
                links.move(exponent, -1.0)
            self._kernels.through_exponential(force, self._weights, exponent)
            links.add_second_derivative(force, self._weights, GENERATOR_SCALE * self.rho)
        momenta += force


# A field owns its latest smearing. If that were freed with its last operator, the garbage collector could do so on one
# rank before another, and only some ranks would smear again.
_SHARED: weakref.WeakKeyDictionary[PackedLinks, StoutLinks] = weakref.WeakKeyDictionary()


def stout_links(packed: PackedLinks, steps: int, rho: float) -> StoutLinks:
    """The smearing that the operators on these links share. It does not keep `packed` alive, so the caller must."""
    if not steps:
        return StoutLinks(packed, steps, rho)
    shared = _SHARED.get(packed)
    if shared is None or (shared.steps, shared.rho) != (steps, rho):
        shared = _SHARED[packed] = StoutLinks(weakref.proxy(packed), steps, rho)
    return shared


def smeared(field: GaugeField, quarks: Quarks) -> GaugeField:
    """The field that D is built from. Its links are those of the operators, so ask again after `field` changes."""
    if not quarks.stout_steps:
        return field
    result = copy.copy(field)
    result.packed = stout_links(field.packed, quarks.stout_steps, quarks.stout_rho).current()
    return result
