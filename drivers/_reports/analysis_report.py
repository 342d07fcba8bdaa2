"""An analysis on the terminal: its tables with errors in brackets, and its notes as warnings."""

import math
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from ...analytics.ensembles.analysis import Analysis
from ...analytics.ensembles.ensemble import Point, select
from ...analytics.ensembles.units import Units
from ...analytics.scale.scale_setting import SOURCE, SQRT_T0, pion_box
from ...analytics.statistics.error_text import with_error
from ...analytics.statistics.gamma_method import Estimate
from ...lattice.fields.physics import PHYSICS
from ...lattice.io.tables import Table, format_table
from .._cli.output import say

_BLOCKS = (
    ("replicas", "trajectories", "acceptance", "plaquette", "plaquette_tau", "polyakov_isospin", "exp_minus_dH"),
    ("measurements", "effective_samples", "isospin_density", "condensate", "isospin_condensate", "pion_condensate"),
    ("isospin_density_variance", "isospin_density_local_variance", "pion_condensate_spectral"),
    ("sign", "quark_density", "density_difference", "polyakov", "polyakov_conj", "beyond_sign_minimum"),
    ("temperature_mev", "mu_mev", "mu_over_pion_mass", "isospin_density_mev3", "quark_density_mev3"),
)
_MATTER_BLOCKS = (
    ("density_from", "isospin_density", "pion_condensate", "pressure", "energy_density", "sound_speed_squared"),
    ("mu_mev", "mu_over_pion_mass", "isospin_density_mev3", "pressure_mev4", "energy_density_mev4"),
)
_OWN_PER_BLOCK = 5  # of a user's observables
_LANDMARKS = {
    "half_filling_mu": ("half filling", "at mu =", "densities on both sides of 6"),
    "sign_minimum_mu": ("first minimum of the sign", "at mu =", "a clear fall and rise of the sign below half filling"),
    "hole_charge": ("hole charge", "Q =", "two points at mu > -1.5 ln(2 kappa) with a density clearly below 12"),
    "onset_mu": ("onset of pion condensation", "at mu =", "a clear pion condensate, or a density if that is unknown"),
}


def _physical(value: float, error: float) -> str:
    """Densities in MeV³ get a power of ten, and values with an exact scale get six digits."""
    if error == 0:
        return f"{value:.6g}"
    if not (largest := max(abs(value), error)) >= 1e5:
        return with_error(value, error)
    power = math.floor(math.log10(largest))
    return f"{with_error(value / 10**power, error / 10**power)}e{power}"


def _marked(estimate: Estimate) -> str:
    return with_error(estimate.value, estimate.error) + "*" * bool(estimate.flags)


def _show_units(units: Units) -> None:
    say(f"# the scale{f' from {units.cold.label(with_mu=False)}' if units.cold else ''}")
    if math.isfinite(units.t0.value):
        origin = f"two flavours, {SOURCE}" if units.sqrt_t0.value == SQRT_T0.value else "as given"
        say(f"t0/a^2 = {_marked(units.t0)}, and sqrt(t0) = {_marked(units.sqrt_t0)} fm ({origin})")
    given = " (as given)" if units.spacing.error else " (as given, and taken as exact)"
    say(f"a = {_marked(units.spacing)} fm" + given * (not math.isfinite(units.t0.value)))
    if units.has_pion:
        mass, box = _marked(units.in_mev(units.pion_mass)), _marked(pion_box(units))
        say(f"m_pi = {mass} MeV, a m_pi = {_marked(units.pion_mass)}, m_pi L = {box}")
        say("at T = 0, pions condense from mu/m_pi = 1/2")
    say("# errors in physical units include that of the scale, which is common to all rows\n")


def _cells(table: Table, name: str) -> list[str]:
    if f"{name}_flag" in table:
        rows = zip(table[name], table[f"{name}_err"], table[f"{name}_flag"], strict=True)
        text = _physical if name.endswith(("_mev", "_mev3", "_mev4")) else with_error
        return [text(value, error) + (" " if flag in ("ok", "missing") else "*") for value, error, flag in rows]
    if name == "beyond_sign_minimum":
        return [{0: "no", 1: "yes"}.get(value, "?") for value in table[name]]
    if table[name].dtype.kind in "iU":
        return list(map(str, table[name]))
    return ["-" if math.isnan(value) else f"{value:.{0 if value >= 100 else 2}f}" for value in table[name]]


def _scans(table: Table) -> dict[str, Table]:
    """The rows of each scan in μ, under its name."""
    if not table:
        return {}
    source = "ensemble_pion_source" if "ensemble_pion_source" in table else "pion_source"
    rows: dict[str, list[int]] = {}
    for row in range(len(table["lattice"])):
        values = {name: table[name][row].item() for name in PHYSICS if name in table}
        point = Point.of(values | {"pion_source": table[source][row].item(), "mu": 0})
        sites = (
            f", source on {values['pion_source_on']}" if "pion_sources" in table and "pion_source_on" in table else ""
        )
        rows.setdefault(point.label(with_mu=False) + sites, []).append(row)
    return {name: select(table, chosen) for name, chosen in rows.items()}


def _show_blocks(table: Table, keys: Sequence[str], blocks: Sequence[Sequence[str]], hidden: Collection[str]) -> None:
    for block in blocks:
        names = [name for name in block if name in table and name not in hidden]
        if any(f"{name}_flag" in table and (table[f"{name}_flag"] != "missing").any() for name in names):
            say(format_table({key: table[key] for key in keys} | {name: _cells(table, name) for name in names}) + "\n")


def _show_rows(heading: str, table: Table, keys: Sequence[str], own: Sequence[str]) -> None:
    say(f"# {heading}")
    is_limit = "pion_sources" in table
    hidden = {"plaquette_tau", "acceptance", "exp_minus_dH"} if "ensemble_mu" in table or is_limit else set()
    hidden |= set() if table["pion_source"].any() or is_limit else {"pion_condensate"}
    blocks = (*_BLOCKS, *(own[first : first + _OWN_PER_BLOCK] for first in range(0, len(own), _OWN_PER_BLOCK)))
    _show_blocks(table, keys, blocks, hidden)


def _show_landmark(rows: Table, column: str) -> None:
    what, words, need = _LANDMARKS[column]
    cell = _cells(rows, column)[0].strip()
    for end, unit in (("_mev", "MeV"), ("_over_pion_mass", "m_pi")):
        if np.isfinite(rows.get(column + end, math.nan)).all():
            cell += f" = {_cells(rows, column + end)[0].strip()} {unit}"
    say(f"{what}: not found; it needs {need}" if cell == "-" else f"{what} {words} {cell}")


def show(analysis: Analysis, written: Collection[str] = ()) -> None:
    """Print the tables that are not `written` to files, and warn of everything in the notes.

    The equation of state is printed only beside an extrapolation. Its notes come if it is printed or written.
    """
    names = ("table", "reweighted", "landmarks", "extrapolated", "equation_of_state")
    shown: dict[str, Table] = {name: {} if name in written else getattr(analysis, name) for name in names}
    if not analysis.extrapolated:
        shown["equation_of_state"] = {}
    for units in dict.fromkeys(analysis.units.values()):
        _show_units(units)
    for name, rows in _scans(shown["table"]).items():
        _show_rows(name, rows, ["mu"], analysis.observables)
    for name, rows in _scans(shown["reweighted"]).items():
        sources = ["pion_source"] if rows["pion_source"].any() else []
        target = " to zero pion source" if rows["ensemble_pion_source"].any() and not sources else ""
        _show_rows(f"{name}: reweighted{target}", rows, ["ensemble_mu", "mu", *sources], analysis.observables)
    for name, rows in _scans(shown["landmarks"]).items():
        say(f"# {name}: over the scan")
        for column in filter(rows.__contains__, _LANDMARKS):
            _show_landmark(rows, column)
    for name, rows in _scans(shown["extrapolated"]).items():
        _show_rows(f"{name}: extrapolated to zero pion source", rows, ["mu", "pion_sources"], analysis.observables)
    for name, rows in _scans(shown["equation_of_state"]).items():
        say(f"# {name}: equation of state")
        _show_blocks(rows, ["mu"], _MATTER_BLOCKS, ())
        _show_landmark(rows, "onset_mu")
    if any(set(rows[name]) - {"ok", "missing"} for rows in shown.values() for name in rows if name.endswith("_flag")):
        say("# * marks a flagged value; the warnings say why")
    has_matter = shown["equation_of_state"] or "equation_of_state" in written
    for note in (*analysis.notes, *(analysis.equation_of_state_notes if has_matter else ())):
        warnings.warn(note, stacklevel=1)
