"""A cheap approximation G̃ of D⁻¹ with known traces. Noise vectors then have only D⁻¹ − G̃ to estimate.

Write D = 1 − T − S with the hops T in time and the rest S. On the upper or the lower spin components T is a unitary
matrix times h = 2κ e^∓μ, so the static propagator is Σ T^k for h <= 1, and −Σ T^−k with k >= 1 beyond. G₀ is that
series, cut off before it can wind round the lattice, and G̃ = G₀ + G₀ S G₀. At each site G₀ has the trace 6 on
components with h <= 1, and T G₀ has −6 on the others. The second term has no traces. The spatial hops in S join
different places, and the clover term has no trace over the two upper or the two lower spins, on which G₀ does not act.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...lattice.fields.physics import Quarks
from ...lattice.fields.wilson import WilsonOperator

Spinor = NDArray[np.complex128]

_MOST_HOPS = 2


class ControlVariate:
    """`trace` and `hop_trace` are those of G̃ and T G̃ at any site, for upper and lower components. Collective.

    `whole` is D of these `quarks`. All operators on its field share one smearing.
    """

    def __init__(self, whole: WilsonOperator, quarks: Quarks) -> None:
        field = whole.field
        self._static = WilsonOperator.of(field, replace(quarks, kappa_spatial=0, csw=0))
        # With κ = 0 there is no clover term, so for clover quarks S is the difference of the static operator and D.
        self._whole = whole
        self._spatial = None if quarks.csw else WilsonOperator.of(field, replace(quarks, kappa=0, mu=0))
        self._hops = min(_MOST_HOPS, field.lattice.shape[3] - 2)
        h = 2 * quarks.kappa * np.array([math.exp(-quarks.mu), math.exp(quarks.mu)])
        self.trace, self.hop_trace = 6.0 * (h <= 1), -6.0 * (h > 1)
        self._below = np.repeat(h <= 1, 2)[:, None]
        self._beyond = np.repeat((h > 1) / np.maximum(h, 1) ** 2, 2)[:, None]

    def time_hop(self, spinor: Spinor, dagger: bool = False) -> Spinor:
        """T spinor or T† spinor."""
        return spinor - self._static.apply(spinor, dagger=dagger)

    def _series(self, spinor: Spinor) -> Spinor:
        total = term = self._below * spinor
        for _ in range(self._hops):
            term = self.time_hop(term)
            total = total + term
        if self._beyond.any():
            term = spinor
            for _ in range(self._hops + 1):
                term = self._beyond * self.time_hop(term, dagger=True)
                total = total - term
        return total

    def apply(self, spinor: Spinor) -> Spinor:
        """G̃ spinor."""
        static = self._series(spinor)
        if self._spatial:
            return static + self._series(static - self._spatial.apply(static))
        return static + self._series(self._static.apply(static) - self._whole.apply(static))
