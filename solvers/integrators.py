"""Nested symmetric integrators for H = Σ tr P² + S, with dU/dτ = iPU.

A level kicks the momenta with the force of its own actions. Between kicks it hands over to the next level, and the
innermost one moves the links. All schemes are reversible and preserve the phase-space volume.
The coefficients are those of Omelyan, Mryglod and Folk, Comput. Phys. Commun. 151 (2003) 272.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..lattice.gauge import MOMENTUM_COMPONENTS, GaugeField
from ..lattice.layout import Field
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
        """Evaluations of the force a step."""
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


def _moves(levels: Sequence[Level], depth: int, length: float) -> Iterator[_Move]:
    if depth == len(levels):
        yield _Move(None, length)
        return
    scheme, step = levels[depth].scheme, length / levels[depth].steps
    for _ in range(levels[depth].steps):
        for index, kick in enumerate(scheme.kicks):
            middle = 2 * index == len(scheme.drifts)
            yield _Move(depth, kick * step, middle * scheme.displacement * step**2)
            if index < len(scheme.drifts):
                yield from _moves(levels, depth + 1, scheme.drifts[index] * step)


def integrate(field: GaugeField, momenta: Field, levels: Sequence[Level], tau: float) -> None:
    """Evolve the field and the momenta for the time tau. `levels` starts with the outermost. Collective."""

    def kick(level: int, size: float) -> None:
        for action in levels[level].actions:
            action.add_derivative(momenta, -size)

    # Kicks on one field commute, so those of a level are added up until the links move.
    pending = [0.0] * len(levels)
    for move in _moves(levels, 0, tau):
        if move.level is None:
            _flush(pending, kick)
            field._move(momenta, move.size)
        elif move.displacement:
            force = field._layout.zeros(MOMENTUM_COMPONENTS)
            for action in levels[move.level].actions:
                action.add_derivative(force, -1, rough=True)
            links = field._data.copy()
            field._move(force, move.displacement)
            kick(move.level, move.size)
            field._restore(links)
        else:
            pending[move.level] += move.size
    _flush(pending, kick)


def _flush(pending: list[float], kick: Callable[[int, float], None]) -> None:
    for level, size in enumerate(pending):
        if size:
            kick(level, size)
            pending[level] = 0.0
