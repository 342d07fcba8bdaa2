"""The sources of quark propagators: a point, or noise on a time slice, with or without Gaussian smearing.

A source is a colour matrix at each site of one time slice, times the unit matrix in spin, so it has 12 columns.

Noise is a random cube root of 1 at each site. The means of η η* and of η η η vanish unless all factors are at one site,
so mesons and the nucleon both have the mean of point sources over the time slice.

One step of smearing is ψ → (1 − ε) ψ + (ε/6) Σ_±k U_k ψ(x + k), with the quarks' links and boundary signs. On a free
field it adds ε to the mean squared radius of ψ. With ε <= 1/2 it gives no mode a negative factor.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....lattice.fields.gauge import GaugeField
from ....lattice.fields.physics import Quarks
from ....lattice.fields.wilson import WilsonOperator, pack_spinor, unpack_spinor
from ....lattice.geometry.lattice import Lattice
from ....lattice.geometry.noise import Noise
from ....lattice.runtime.checks import one_of, real_number, whole_number
from ....lattice.runtime.errors import InputError

Complex = NDArray[np.complex128]
Site = tuple[int, ...]

SOURCE_TYPES = ("point", "noise")
_LARGEST_RADIUS = 16


def check_site(site: Sequence[int], shape: Sequence[int]) -> Site:
    if len(site) != 4:
        raise InputError(f"the source site needs the four coordinates x, y, z, t, not {list(site)}")
    return tuple(
        whole_number(f"the source site's {axis}", x, 0, n - 1) for axis, x, n in zip("xyzt", site, shape, strict=True)
    )


@dataclass(frozen=True, kw_only=True)
class Sources:
    """The sources on each field, checked. `source_site` is that of the first one; None leaves it to chance."""

    sources: int = 1
    source_type: str = "point"
    smearing_radius: float = 0.0
    source_site: Sequence[int] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checked = {
            "sources": whole_number("sources", self.sources, 1, 100_000),
            "source_type": one_of("source_type", self.source_type, SOURCE_TYPES),
            "smearing_radius": real_number("smearing_radius", self.smearing_radius, 0, _LARGEST_RADIUS),
            "seed": whole_number("seed", self.seed, 0, 2**64 - 1),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def site(self, number: int, shape: Sequence[int], noise: Noise) -> Site:
        """The times are evenly spaced, since sources that are far apart are the least correlated."""

        def drawn(number: int) -> Site:
            chances = (noise.chance(f"hadron source {number} {axis}") for axis in "xyzt")
            return tuple(int(n * chance) for n, chance in zip(shape, chances, strict=True))

        first = drawn(0) if self.source_site is None else check_site(self.source_site, shape)
        time = (first[3] + number * shape[3] // self.sources) % shape[3]
        return (*drawn(number)[:3], time) if number else first


@dataclass(frozen=True)
class Source:
    """`colours` is this rank's part of the time slice, [z, y, x, source colour, colour], or None if it has none."""

    lattice: Lattice
    time: int
    colours: Complex | None

    @classmethod
    def with_weights(cls, lattice: Lattice, time: int, weights: Complex) -> Source:
        """A number at each of this rank's [z, y, x], times the unit matrix."""
        is_here = 0 <= time - lattice.offset[3] < lattice.local_shape[3]
        return cls(lattice, time, weights[..., None, None] * np.eye(3) if is_here else None)

    def _spinor(self, spins: slice, colours: slice) -> Complex:
        spinor = np.zeros((*self.lattice.local_shape[::-1], 4, 3), np.complex128)
        if self.colours is not None:
            spinor[self.time - self.lattice.offset[3], ..., spins, :] = self.colours[..., colours, :]
        return spinor

    def column(self, spin: int, colour: int) -> Complex:
        """This rank's block of a spinor field."""
        return self._spinor(slice(spin, spin + 1), slice(colour, colour + 1))

    def smeared(self, hops: WilsonOperator, radius: float) -> Source:
        """`hops` is from `smearing_hops`. The source colours go through it together, as three spins. Collective."""
        steps, matrix = math.ceil(2 * radius**2), hops.matrix(schur=False)
        share, combine = radius**2 / max(steps, 1), matrix.layout.kernels.combine
        spinor = pack_spinor(hops, self._spinor(slice(3), slice(3)))
        for _ in range(steps):
            # The γ matrices cancel in H + H†, which leaves twice the sum over the neighbours.
            neighbours = matrix.hop("all", spinor)
            neighbours += matrix.hop("all", spinor, dagger=True)
            combine(spinor, 1 - share, spinor, share / 12, neighbours)
        if self.colours is None:
            return self
        colours = unpack_spinor(hops, spinor)[self.time - self.lattice.offset[3], ..., :3, :]
        return dataclasses.replace(self, colours=colours.copy())


def smearing_hops(field: GaugeField, quarks: Quarks) -> WilsonOperator:
    """An operator with just the spatial hops of these quarks, each with the weight 1. Collective."""
    return WilsonOperator.of(field, dataclasses.replace(quarks, kappa=0.0, kappa_spatial=1.0, mu=0.0, csw=0.0))


def point_weights(lattice: Lattice, site: Site) -> Complex:
    z, y, x = np.ogrid[lattice.block[1:]]
    return ((x == site[0]) & (y == site[1]) & (z == site[2])).astype(np.complex128)


def noise_weights(lattice: Lattice, number: int, noise: Noise) -> Complex:
    chances = noise.uniform_in_space(lattice, f"hadron source {number}")
    return np.exp(2j * np.pi / 3 * np.floor(3 * chances))
