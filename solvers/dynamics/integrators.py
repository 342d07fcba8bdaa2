"""Nested symmetric integrators for H = Σ tr P² + S, with dU/dτ = iPU.

A level kicks the momenta with the force of its own actions. Between kicks it hands over to the next level, and the
innermost one moves the links. All schemes are reversible and preserve the phase-space volume.
The coefficients are those of Omelyan, Mryglod and Folk, Comput. Phys. Commun. 151 (2003) 272.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.packed_links import MOMENTUM_COMPONENTS
from ...lattice.fields.quark_links import QuarkLinks
from ...lattice.runtime.timers import Timers
from ...lattice.simd.layout import Field
from .actions import Action


@dataclass(frozen=True)
class Scheme:
    """One step of length 1: kick, drift, kick, …, kick."""

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]
    order: int
    # The middle kick takes its force on a field displaced by this times step² times the force. That adds the
    # force gradient without second derivatives (Yin and Mawhinney, arXiv:1111.5059).
    displacement: float = 0.0

    @property
    def forces(self) -> int:
        """Evaluations of the force per step."""
        return len(self.drifts) + bool(self.displacement)


def _mirrored(kicks: Sequence[float], drifts: Sequence[float]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    half = (*kicks, 0.5 - sum(kicks))
    return (*half, *half[::-1]), (*drifts, 1 - 2 * sum(drifts), *drifts[::-1])


_LAMBDA = 0.1931833275037836
SCHEMES = {
    "omelyan": Scheme((_LAMBDA, 1 - 2 * _LAMBDA, _LAMBDA), (0.5, 0.5), order=2),
    "force-gradient": Scheme((1 / 6, 2 / 3, 1 / 6), (0.5, 0.5), order=4, displacement=1 / 24),
    "omelyan4": Scheme(
        *_mirrored((0.08398315262876693, 0.6822365335719091), (0.2539785108410595, -0.03230286765269967)),
        order=4,
    ),
}


def scheme_name(integrator: str, level: int) -> str:
    """`integrator` lists the schemes with commas, the outermost first. Its last one holds for all further levels."""
    return integrator.split(",")[: level + 1][-1]


def scheme_of(integrator: str, level: int = 0) -> Scheme:
    return SCHEMES[scheme_name(integrator, level)]


@dataclass(frozen=True)
class Level:
    actions: Sequence[Action]
    scheme: Scheme
    steps: int  # for each drift of the level outside, or for the whole trajectory


@dataclass(frozen=True)
class _Move:
    level: int | None  # the level that kicks, or None to move the links
    size: float
    displacement: float = 0.0


def _moves(levels: Sequence[Level], depth: int, step: float, steps: int) -> Iterator[_Move]:
    scheme = levels[depth].scheme
    for _ in range(steps):
        for index, kick in enumerate(scheme.kicks):
            middle = 2 * index == len(scheme.drifts)
            yield _Move(depth, kick * step, middle * scheme.displacement * step**2)
            for length in scheme.drifts[index : index + 1]:
                if depth + 1 == len(levels):
                    yield _Move(None, length * step)
                else:
                    inner = levels[depth + 1].steps
                    yield from _moves(levels, depth + 1, length * step / inner, inner)


class RunawayError(ArithmeticError):
    """The momenta have grown so large that the trajectory is lost, as happens next to a zero mode."""

    def __init__(self, kinetic: float) -> None:
        super().__init__(f"the kinetic energy has run away to {kinetic:.3g}")
        self.kinetic = kinetic


class Integrator:
    """Evolves `field` and `momenta` in place. `levels` starts with the outermost. Every method is collective.

    With `moves_back`, the force gradient undoes its displacement and keeps no copy of the links. That saves memory,
    but rounds differently. With `quark_links`, all kicks on one field share one pass through the chain rule of the
    clover term and of the smearing.
    """

    def __init__(
        self,
        field: GaugeField,
        momenta: Field,
        levels: Sequence[Level],
        timers: Timers,
        most_kinetic: float = math.inf,
        moves_back: bool = False,
        quark_links: QuarkLinks | None = None,
    ) -> None:
        self.field = field
        self.momenta = momenta
        self.levels = levels
        self.timers = timers
        self.most_kinetic = most_kinetic
        self.moves_back = moves_back
        self.quark_links = quark_links

    def kinetic(self) -> float:
        return self.field.packed.layout.dot(self.momenta, self.momenta) / 2

    def energy(self, rough: bool = False) -> float:
        return self.kinetic() + sum(action.value(rough) for level in self.levels for action in level.actions)

    def advance(self, step: float, steps: int) -> None:
        """Take so many steps of the outermost level."""
        # Kicks on one field commute, so those of a level are added up until the links move.
        pending = [0.0] * len(self.levels)
        for move in _moves(self.levels, 0, step, steps):
            if move.level is None:
                self._flush(pending)
                self._move(self.momenta, move.size)
            elif move.displacement:
                self._displaced_kick(move.level, move.size, move.displacement)
            else:
                pending[move.level] += move.size
        self._flush(pending)

    def _move(self, momenta: Field, size: float) -> None:
        with self.timers.timing("links"):
            self.field.packed.move(momenta, size)

    def _kick(self, momenta: Field, sizes: dict[int, float], rough: bool = False) -> None:
        """The kicks of these levels, on the present field."""
        if self.quark_links:
            with self.timers.timing("quark force"), self.quark_links.derivative(momenta):
                self._add_forces(momenta, sizes, rough)
        else:
            self._add_forces(momenta, sizes, rough)
        if 0 in sizes and not (kinetic := self.field.packed.layout.dot(momenta, momenta) / 2) < self.most_kinetic:
            raise RunawayError(kinetic)

    def _add_forces(self, momenta: Field, sizes: dict[int, float], rough: bool) -> None:
        for level, size in sizes.items():
            for action in self.levels[level].actions:
                with self.timers.timing(action.kind):
                    action.add_derivative(momenta, -size, rough)

    def _flush(self, pending: list[float]) -> None:
        sizes = {level: size for level, size in enumerate(pending) if size}
        pending[:] = [0.0] * len(pending)
        for together in [sizes] if self.quark_links else [{level: size} for level, size in sizes.items()]:
            self._kick(self.momenta, together)

    def _displaced_kick(self, level: int, size: float, displacement: float) -> None:
        force = self.field.packed.layout.zeros(MOMENTUM_COMPONENTS)
        self._kick(force, {level: displacement}, rough=True)
        if self.moves_back:
            self._move(force, 1)
            self._kick(self.momenta, {level: size})
            self._move(force, -1)
            return
        links = self.field.packed.data.copy()
        self._move(force, 1)
        del force  # the next kick is the peak of a chain's memory
        self._kick(self.momenta, {level: size})
        self.field.packed.restore(links)
