"""The gauge actions: Wilson's, and those with rectangles. HMC takes their forces from kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.physics import Physics
from ...lattice.fields.quark_links import QuarkLinks
from ...lattice.geometry.noise import Noise
from ...lattice.simd.layout import Field
from .actions import Action
from .terms import Term

# The largest eigenvalue of the second derivative of Wilson's action along the momenta, at β = 1 on a cold field.
STIFFNESS = 8 / 3
C1 = {"wilson": 0.0, "symanzik": -1 / 12, "iwasaki": -0.331}

_Path = list[tuple[int, int]]


def _staples(field: GaugeField, paths: Callable[[int, int, int], list[_Path]]) -> NDArray[np.complex128]:
    """For each link, the sum of the `paths(mu, nu, side)` that lead back from its end to its start."""
    staples = np.zeros_like(field.local())
    for (mu, nu), side in product(permutations(range(4), 2), (1, -1)):
        for path in paths(mu, nu, side):
            staples[..., mu, :, :] += field.lattice.shift(field.path_product(path), mu, 1)
    return staples


def _round_a_plaquette(mu: int, nu: int, side: int) -> list[_Path]:
    return [[(nu, side), (mu, -1), (nu, -side)]]


def _round_a_rectangle(mu: int, nu: int, side: int) -> list[_Path]:
    back = [(nu, side), (mu, -2), (nu, -side)]
    return [[(nu, 2 * side), (mu, -1), (nu, -2 * side)], [(mu, 1), *back], [*back, (mu, 1)]]


@dataclass(frozen=True)
class WilsonGauge(Term):
    """S = β Σ_p (1 − Re tr U_p / 3)."""

    beta: float

    @property
    def wilson_beta(self) -> float:
        return self.beta

    def action(self, field: GaugeField) -> float:
        return 6 * field.lattice.volume * self.beta * (1 - field.plaquette())

    def derivative(self, field: GaugeField) -> NDArray[np.complex128]:
        return -self.beta / 3 * _staples(field, _round_a_plaquette)

    def add_force(self, momenta: Field, field: GaugeField, scale: float) -> None:
        """momenta += scale * `derivative`, projected onto the algebra."""
        field.packed.add_plaquette_force(momenta, -scale * self.beta / 3)

    def bound_to(self, field: GaugeField) -> Action:
        return _Kernels(self, field)


@dataclass(frozen=True)
class RectangleGauge(Term):
    """S = β [c₀ Σ_p + c₁ Σ_r] (1 − Re tr U / 3), with c₀ = 1 − 8c₁ and 12 rectangles for each site."""

    beta: float
    c1: float

    @property
    def c0(self) -> float:
        return 1 - 8 * self.c1

    @property
    def wilson_beta(self) -> float:
        """The β at which Wilson's action needs steps as short.

        Rectangles do not feel the shortest waves, which are the stiffest, so those see c₀ β alone.
        """
        return self.c0 * self.beta

    def action(self, field: GaugeField) -> float:
        plaquettes = WilsonGauge(self.c0 * self.beta).action(field)
        return plaquettes + self.c1 * self.beta * (12 * field.lattice.volume - field.packed.rectangle_sum() / 3)

    def derivative(self, field: GaugeField) -> NDArray[np.complex128]:
        plaquettes = WilsonGauge(self.c0 * self.beta).derivative(field)
        return plaquettes - self.c1 * self.beta / 3 * _staples(field, _round_a_rectangle)

    def add_force(self, momenta: Field, field: GaugeField, scale: float) -> None:
        """momenta += scale * `derivative`, projected onto the algebra."""
        scale *= -self.beta / 3
        field.packed.add_rectangle_force(momenta, scale * self.c0, scale * self.c1)

    def bound_to(self, field: GaugeField) -> Action:
        return _Kernels(self, field)


def has_rectangles(physics: Physics) -> bool:
    return bool(physics.beta and C1[physics.gauge_action])


def gauge_term(physics: Physics) -> WilsonGauge | RectangleGauge:
    if has_rectangles(physics):
        return RectangleGauge(physics.beta, C1[physics.gauge_action])
    return WilsonGauge(physics.beta)


@dataclass
class _Kernels:
    term: WilsonGauge | RectangleGauge
    field: GaugeField
    kind: str = "gauge force"

    def refresh(self, noise: Noise) -> None:
        """There is nothing to draw."""

    def value(self, rough: bool = False) -> float:
        return self.term.action(self.field)

    def add_derivative(self, momenta: Field, scale: float, rough: bool = False) -> None:
        self.term.add_force(momenta, self.field, scale)


class _BesideClover(_Kernels):
    """Wilson's action, whose force may come out of the chain rule of the clover term."""

    def __init__(self, term: WilsonGauge, links: QuarkLinks) -> None:
        super().__init__(term, links.field)
        self._links = links

    def add_derivative(self, momenta: Field, scale: float, rough: bool = False) -> None:
        with self._links.derivative(momenta) as derivative:
            derivative.add_plaquette_force(-scale * self.term.beta / 3)


def gauge_action(physics: Physics, field: GaugeField, quark_links: QuarkLinks | None) -> Action:
    """`gauge_term` as HMC uses it."""
    term = gauge_term(physics)
    if quark_links and quark_links.clover and isinstance(term, WilsonGauge):
        return _BesideClover(term, quark_links)
    return term.bound_to(field)
