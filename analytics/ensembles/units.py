"""Physical units: a lattice spacing and a pion mass, and the columns that they add to the tables of an analysis.

An energy is (aE) ħc/a, and a density (a³n) (ħc/a)³ and a pressure (a⁴p) (ħc/a)⁴. Errors are propagated to first order,
with the spacing, the pion mass and the value itself taken as independent. The condensates would need renormalising, and
are not converted.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..plots.theory_plots import HBAR_C
from ..statistics.gamma_method import MISSING, Estimate
from .point import Point

DENSITIES = ("isospin_density", "quark_density", "density_difference")
PRESSURES = ("pressure", "energy_density")
_OF_A_ROW = ("ensemble_mu", "mu", "onset_mu")
_OF_A_SCAN = ("half_filling_mu", "sign_minimum_mu", "sign_minimum_mu_low", "sign_minimum_mu_high")
# No observable of a user may replace one of these.
UNIT_COLUMNS = (
    *("spacing", "temperature_mev", "pion_mass", "pion_mass_mev"),
    *(f"{name}_{unit}" for name in _OF_A_ROW for unit in ("mev", "over_pion_mass")),
    *(f"{name}_mev3" for name in DENSITIES),
)
# The parameters that belong to the state of the system. All others define the theory, and with it the spacing.
_OF_THE_STATE = ("lattice", "mu", "pion_source", "pion_source_on")

Couplings = tuple[tuple[str, Any], ...]


def couplings(point: Point) -> Couplings:
    return tuple((name, value) for name, value in point.values().items() if name not in _OF_THE_STATE)


def times_power(one: Estimate, other: Estimate, power: int) -> Estimate:
    """one · other^power, with the flags of both."""
    if not (math.isfinite(one.value) and math.isfinite(other.value)):
        return MISSING
    factor = other.value**power
    error = factor * math.hypot(one.error, one.value * power * other.error / other.value)
    return Estimate(one.value * factor, error, flags=one.flags | other.flags)


@dataclass(frozen=True)
class Units:
    """The scale of all ensembles with one set of couplings."""

    spacing: Estimate  # in fm
    pion_mass: Estimate = MISSING  # in lattice units
    cold: Point | None = None  # the ensemble that gave t₀ or the pion mass
    t0: Estimate = MISSING  # in lattice units; it is missing if the spacing was given
    sqrt_t0: Estimate = MISSING  # in fm

    @property
    def has_pion(self) -> bool:
        return math.isfinite(self.pion_mass.value)

    def in_mev(self, value: Estimate, dimension: int = 1) -> Estimate:
        """From lattice units to MeV^dimension."""
        length = replace(self.spacing, value=self.spacing.value / HBAR_C, error=self.spacing.error / HBAR_C)
        return times_power(value, length, -dimension)

    def temperature(self, nt: int) -> Estimate:
        return self.in_mev(Estimate(1 / nt, 0.0))


def _stated(row: Mapping[str, Any], name: str) -> Estimate:
    """A column without an error is exact."""
    flags = frozenset(row.get(f"{name}_flag", "ok").split("+")) - {"ok"}
    return Estimate(row[name], row.get(f"{name}_err", 0.0), flags=flags)


def unit_columns(row: Mapping[str, Any], units: Units, with_pion: bool) -> dict[str, Any]:
    """For a row of any table of an analysis. `with_pion` says whether the table has the columns of the pion mass."""
    is_scan = "mu" not in row
    potentials = {name: _stated(row, name) for name in (_OF_A_SCAN if is_scan else _OF_A_ROW) if name in row}
    results = {"spacing": units.spacing, "temperature_mev": units.temperature(row["nt"])}
    results |= {f"{name}_mev": units.in_mev(mu) for name, mu in potentials.items()}
    results |= {f"{name}_mev3": units.in_mev(_stated(row, name), 3) for name in DENSITIES if name in row}
    results |= {f"{name}_mev4": units.in_mev(_stated(row, name), 4) for name in PRESSURES if "onset_mu" in row}
    if with_pion:
        results |= {"pion_mass": units.pion_mass, "pion_mass_mev": units.in_mev(units.pion_mass)}
        results |= {f"{name}_over_pion_mass": times_power(mu, units.pion_mass, -1) for name, mu in potentials.items()}
    columns = (column for name, estimate in results.items() for column in estimate.columns(name).items())
    return {name: value for name, value in columns if not name.endswith("_tau")}
