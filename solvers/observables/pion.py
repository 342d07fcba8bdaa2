"""The charged pion's correlator from a point source, and its effective mass.

With u at +μ and d at −μ, the d propagator is γ5 G† γ5, so the correlator is C(t) = Σ |G(x, t; source)|² over space,
spins and colours. A pion that goes forward in time has the energy m + 2μ and one that goes backward m − 2μ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...lattice.fields.correlators import effective_cosh
from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.physics import Quarks
from ...lattice.io.tables import Table
from ..linear.cg import MAX_ITERATIONS
from .hadrons.propagators import Propagators
from .hadrons.sources import Source, check_site, point_weights


def effective_mass(correlator: NDArray[np.float64], mu: float) -> NDArray[np.float64]:
    """m(t) of `effective_cosh`; NaN at t = 0 and where no real mass fits."""
    with np.errstate(all="ignore"):
        mass = np.arccosh(effective_cosh(np.roll(correlator, 1), correlator, np.roll(correlator, -1), mu))
    mass[0] = np.nan
    return np.where(np.isfinite(mass), mass, np.nan)


def pion_correlator(
    field: GaugeField,
    kappa: float,
    mu: float = 0.0,
    *,
    kappa_spatial: float | None = None,
    boundary: Sequence[int] = (1, 1, 1, -1),
    csw: float = 0.0,
    stout_steps: int = 0,
    stout_rho: float = 0.1,
    source_site: Sequence[int] = (0, 0, 0, 0),
    max_iterations: int = MAX_ITERATIONS,
) -> Table:
    """The columns `t` (the time after the source's), `pion_correlator` and `effective_mass` on one field. Collective.

    The correlator is NaN where it is too small for the solver to resolve, which is below about 1e-34 of its sum.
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
    return correlator_table(field, quarks, source_site, max_iterations)


def correlator_table(field: GaugeField, quarks: Quarks, source_site: Sequence[int], max_iterations: int) -> Table:
    """`pion_correlator` of these quarks. Collective."""
    lattice = field.lattice
    site = check_site(source_site, lattice.shape)
    source = Source.with_weights(lattice, site[3], point_weights(lattice, site))
    correlator = np.roll(Propagators(field, quarks, max_iterations).of(source, keep=False).norms, -site[3])
    mass = effective_mass(correlator, quarks.mu)
    return {"t": np.arange(len(correlator)), "pion_correlator": correlator, "effective_mass": mass}
