"""The correlators of the pion, the rho and the nucleon, and the PCAC mass, on one field. Collective.

With u at +μ and d at −μ they are those of π⁺, ρ⁺ and the proton. The d propagator back to the source is γ5 S† γ5 for
the u propagator S, so mesons need only S. At μ ≠ 0 the proton needs 12 more solves.

Three quarks take the boundary sign of one. So the nucleon gets that sign where it has crossed the boundary in time,
and has the momentum π/L in each antiperiodic direction of space, on which it is projected.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....lattice.fields.correlators import CORRELATORS, pcac_ratio
from ....lattice.fields.gauge import GaugeField
from ....lattice.fields.physics import Quarks
from ....lattice.geometry.lattice import Lattice
from ....lattice.geometry.noise import Noise
from ....lattice.io.tables import Table
from ....lattice.runtime.errors import InputError
from ....lattice.runtime.memory import require_memory
from ...linear.cg import MAX_ITERATIONS
from ..measurement import fingerprint
from .contractions import slice_sums
from .propagators import Propagators
from .sources import Complex, Source, Sources, noise_weights, point_weights, smearing_hops

_PROPAGATOR_BYTES = 2304
_SOLVER_BYTES = 8000  # with the field, the operators and four columns


def bytes_a_site(quarks: Quarks) -> float:
    """Of memory, at the peak."""
    return _SOLVER_BYTES + _PROPAGATOR_BYTES * (2 if quarks.mu else 1)


def check_quarks(quarks: Quarks) -> None:
    if not quarks.kappa:
        raise InputError(
            "kappa is 0, so no quark moves in time. For a pure gauge field, give the valence quarks' kappa"
        )
    if quarks.pion_source:
        raise InputError(
            "a pion source mixes u and d, so hadrons are measured without one. For such valence quarks on these "
            "fields, give --pion-source 0"
        )


def _lowest_momentum(lattice: Lattice, boundary: Sequence[int]) -> NDArray[np.float64]:
    """p·x on this rank's [z, y, x]."""
    places = np.ogrid[lattice.block[1:]][::-1]
    return sum((np.pi * (boundary[k] < 0) / lattice.shape[k] * places[k] for k in range(3)), np.zeros((1, 1, 1)))


def _one_source(propagators: Propagators, source: Source, quarks: Quarks, phases: Complex) -> NDArray[np.float64]:
    """[correlator, t], in the order of CORRELATORS."""
    lattice = source.lattice
    up = propagators.of(source)
    down = propagators.of(source, down=True) if quarks.mu else up
    values = np.zeros((len(CORRELATORS), lattice.shape[3]))
    for t in range(lattice.local_shape[3]):
        u = up.values[:, :, t]
        values[1:, lattice.offset[3] + t] = slice_sums(u, u if down is up else down.values[:, :, t], phases)
    values = lattice.sum(values)
    values[0] = up.norms
    values[:, np.isnan(up.norms)] = np.nan
    values[3:, np.isnan(down.norms)] = np.nan
    values[3:, : source.time] *= quarks.boundary[3]
    return np.roll(values, -source.time, axis=1)


def hadron_table(field: GaugeField, quarks: Quarks, sources: Sources, max_iterations: int) -> Table:
    """`hadron_correlator` of these quarks."""
    lattice, noise = field.lattice, Noise(sources.seed, stream=fingerprint(field))
    propagators, angles = Propagators(field, quarks, max_iterations), _lowest_momentum(lattice, quarks.boundary)
    hops = smearing_hops(field, quarks) if sources.smearing_radius else None
    is_noise = sources.source_type == "noise"
    total = np.zeros((len(CORRELATORS), lattice.shape[3]))
    for number in range(sources.sources):
        site = sources.site(number, lattice.shape, noise)
        weights = noise_weights(lattice, number, noise) if is_noise else point_weights(lattice, site)
        # Each quark brings a third of the nucleon's phase at the source. In mesons it cancels.
        source = Source.with_weights(lattice, site[3], weights * np.exp(1j * angles / 3))
        if hops:
            source = source.smeared(hops, sources.smearing_radius)
        total += _one_source(propagators, source, quarks, np.exp(-1j * angles).ravel())
    points = sources.sources * (math.prod(lattice.shape[:3]) if is_noise else 1)
    columns = dict(zip(CORRELATORS, total / points, strict=True))
    pcac = pcac_ratio(columns["axial_correlator"], columns["pion_correlator"], quarks.mu)
    return {"t": np.arange(lattice.shape[3]), **columns, "pcac_mass": pcac}


def hadron_correlator(
    field: GaugeField,
    kappa: float,
    mu: float = 0.0,
    *,
    kappa_spatial: float | None = None,
    boundary: Sequence[int] = (1, 1, 1, -1),
    csw: float = 0.0,
    stout_steps: int = 0,
    stout_rho: float = 0.1,
    sources: int = 1,
    source_type: str = "point",
    smearing_radius: float = 0.0,
    source_site: Sequence[int] | None = (0, 0, 0, 0),
    seed: int = 0,
    max_iterations: int = MAX_ITERATIONS,
) -> Table:
    """The pion, rho and nucleon correlators and the PCAC mass on one field, with a row for each time `t`. Collective.

    They are means over `sources` sources, each a `point` or `noise` on a time slice, and smeared to `smearing_radius`
    lattice spacings. The first is at `source_site`, or at a random site for None. The others are evenly spaced in time,
    and random in space. Random numbers depend on `seed` and on the links. What is too small to resolve is NaN.
    """
    quarks = Quarks(
        kappa=kappa,
        kappa_spatial=kappa if kappa_spatial is None else kappa_spatial,
        mu=mu,
        boundary=boundary,
        csw=csw,
        stout_steps=stout_steps,
        stout_rho=stout_rho,
    )
    check_quarks(quarks)
    chosen = Sources(
        sources=sources, source_type=source_type, smearing_radius=smearing_radius, source_site=source_site, seed=seed
    )
    lattice = field.lattice
    require_memory(lattice.comm, bytes_a_site(quarks) * math.prod(lattice.local_shape), f"a propagator on {lattice}")
    return hadron_table(field, quarks, chosen, max_iterations)
