"""From ensembles to tables of results, in which every doubtful value carries a flag. Nothing here communicates."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from ...lattice.fields.physics import LATER
from ...lattice.io.files.paths import as_path
from ...lattice.io.tables import Table, table_from_rows
from ..statistics.gamma_method import MISSING
from ..statistics.reweighting import flag_all
from .ensemble import Ensemble
from .flags import FLAGS, flag_notes
from .matter import matter_rows
from .means import SPECTRAL, Analysed, Own, Results, built_in_means, direct_results, result_row, reweighted_results
from .measurement_notes import lacking_columns, not_measured, not_reweighted
from .own_observables import column_names
from .point import Point
from .scan_landmarks import Landmarks, find_landmarks
from .units import UNIT_COLUMNS, Couplings, Units, couplings, unit_columns
from .zero_source import SOURCE_COLUMNS, ZeroSource, extrapolate, source_groups, zero_source_rows

Rows = list[dict[str, Any]]

# Besides the physics and the means of `built_in_means`, a user's observable must not replace these.
_OTHER_COLUMNS = (
    *("replicas", "trajectories", "measurements", "effective_samples", "acceptance", "exp_minus_dH", "pion_condensate"),
    *("ensemble_mu", "ensemble_pion_source", "beyond_sign_minimum", "hole_density", SPECTRAL, *SOURCE_COLUMNS),
)


@dataclass(frozen=True)
class Analysis:
    """The results of `analyze`. Each table is a dictionary of columns, and is empty if it has no rows.

    `table` has a row for each ensemble, `reweighted` for each ensemble and each μ and λ to which it was
    reweighted, and `landmarks` for each scan in μ, with half filling, the hole charge and the first minimum of the
    sign. `extrapolated` has a row at λ = 0 for each group of ensembles that differ in λ alone, and `equation_of_state`
    one for each μ of a scan. `notes` say in words what was left out, and which values are flagged;
    `equation_of_state_notes` do so for that table.

    `observables` are the names of the columns with the means of your own observables.

    The members `ensembles`, `units` and `limits` are internal, and may change in any release.
    """

    table: Table
    reweighted: Table
    landmarks: Table
    notes: tuple[str, ...]
    ensembles: tuple[Ensemble, ...] = field(repr=False)
    observables: tuple[str, ...] = ()
    units: Mapping[Couplings, Units] = field(default_factory=dict, repr=False)
    extrapolated: Table = field(default_factory=dict)
    equation_of_state: Table = field(default_factory=dict)
    equation_of_state_notes: tuple[str, ...] = ()
    limits: tuple[ZeroSource, ...] = field(default=(), repr=False)

    def plot(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Draw the histories, the observables against μ, the fits in λ and the equation of state; return the files."""
        from .analysis_plots import plot_analysis
        from .isospin_plots import isospin_figures

        further = isospin_figures(self.ensembles, self.limits, self.equation_of_state, self.units)
        tables = self.table, self.reweighted, self.landmarks
        return plot_analysis(*tables, self.ensembles, as_path(folder), self.observables, self.units, further)


def _landmark_row(point: Point, points: int, found: Landmarks) -> dict[str, Any]:
    row = {
        **point.columns(),
        "points": points,
        **found.half_filling.columns("half_filling_mu"),
        **found.minimum.mu.columns("sign_minimum_mu"),
        "sign_minimum_mu_low": found.minimum.low,
        "sign_minimum_mu_high": found.minimum.high,
        **found.holes.charge.columns("hole_charge"),
        "hole_log_amplitude": found.holes.log_amplitude,
        "hole_fit_chi2": found.holes.chi2,
        "hole_fit_points": found.holes.points,
    }
    return {name: value for name, value in row.items() if name != "mu" and not name.endswith("_tau")}


def _criterion_note(scan: str, rows: Sequence[dict[str, Any]], found: Landmarks) -> list[str]:
    beyond = sorted({row["mu"] for row in rows if row["beyond_sign_minimum"] == 1})
    if not beyond:
        return []
    minimum = found.minimum
    where = f" (between mu = {minimum.low:g} and {minimum.high:g})" if math.isfinite(minimum.low) else ""
    return [
        f"{scan}: mu = {', '.join(f'{mu:g}' for mu in beyond)} {'lie' if len(beyond) > 1 else 'lies'} beyond the first "
        f"minimum of the sign{where}, where lattice artefacts dominate (arXiv:1509.00087, section 2.1)"
    ]


def _targets(ensemble: Ensemble) -> list[tuple[float, float]]:
    """The (μ, λ) to reweight to: each measured μ without the source, and other sources at the ensemble's own μ."""
    point, measured = ensemble.point, {key for replica in ensemble.replicas for key in replica.measurements}
    targets = {(mu, 0.0) for mu, _ in measured} | {(mu, source) for mu, source in measured if mu == point.mu}
    return sorted(targets - {(point.mu, point.pion_source)})


def _analyze_scan(
    ensembles: Sequence[Ensemble], own: Own, extrapolated: Collection[Point], notes: list[str]
) -> tuple[list[Analysed], dict[str, Rows]]:
    """For ensembles that differ in μ alone: their results, and the rows of the first three tables."""
    analysed, rows, further, direct, labelled = [], [], [], {}, {}
    first = ensembles[0].point
    for ensemble in ensembles:
        point = ensemble.point
        counts, direct[point.mu], doubts = direct_results(ensemble, own)
        rows.append(result_row(point, counts, direct[point.mu]))
        labelled[f"{point.mu:g}"] = direct[point.mu]
        reached: dict[tuple[float, float], Results] = {}
        for mu, source in (targets := _targets(ensemble)):
            fields, results = reweighted_results(ensemble, mu, source, own)
            if fields["measurements"]:
                place = f"{mu:g} (reweighted {f'to pion_source = {source:g}' if source else f'from {point.mu:g}'})"
                labelled[place] = reached[mu, source] = flag_all(results, doubts)
                origin = {"ensemble_mu": point.mu, "ensemble_pion_source": point.pion_source}
                further.append(result_row(replace(point, mu=mu, pion_source=source), origin | fields, labelled[place]))
        lost = [mu for mu, source in targets if not source and (mu, source) not in reached]
        if lost != [point.mu] or point not in extrapolated:
            notes += not_reweighted(ensemble, lost)
        notes += lacking_columns(ensemble)
        analysed.append(Analysed(ensemble, counts, direct[point.mu], doubts, reached.get((point.mu, 0.0), {})))
    found, scan = find_landmarks(direct, first.kappa, first.lattice[3]), first.label(with_mu=False)
    for row in (*rows, *further):
        row["beyond_sign_minimum"] = found.beyond_minimum(row["mu"])
    if len(ensembles) > 1:
        marks = {"half_filling_mu": found.half_filling, "sign_minimum_mu": found.minimum.mu}
        labelled[""] = marks | {"hole_charge": found.holes.charge}
    notes += not_measured(scan, [e for e, row in zip(ensembles, rows, strict=True) if not row["measurements"]])
    if first.values()["terms"] and any(row["measurements"] for row in rows):
        notes.append(
            f"{scan}: the sign and the means at a quark chemical potential are right only if your terms are unchanged "
            "by U -> U*. Chain warns if they are not"
        )
    notes += flag_notes(scan, labelled, FLAGS) + _criterion_note(scan, [*rows, *further], found)
    landmarks = [_landmark_row(first, len(ensembles), found)] if len(ensembles) > 1 else []
    return analysed, {"table": rows, "reweighted": further, "landmarks": landmarks}


def analyze_ensembles(ensembles: Sequence[Ensemble], units: Mapping[Couplings, Units], notes: list[str]) -> Analysis:
    """`units` is empty, or has the couplings of every ensemble."""
    taken = {*ensembles[0].point.columns(), *built_in_means([], 1), *_OTHER_COLUMNS, *(UNIT_COLUMNS if units else ())}
    own = column_names([replica.observables for ensemble in ensembles for replica in ensemble.replicas], taken, notes)
    groups = source_groups([ensemble.point for ensemble in ensembles])
    grouped = {point for group in groups for point in group}
    by_scan = groupby(ensembles, lambda ensemble: replace(ensemble.point, mu=0.0))
    scans = [_analyze_scan(list(scan), own, grouped, notes) for _, scan in by_scan]
    analysed = {one.point: one for scan, _ in scans for one in scan}
    rows = {name: [row for _, scan in scans for row in scan[name]] for name in scans[0][1]}
    limits = tuple(extrapolate([analysed[point] for point in group], own) for group in groups)
    rows["extrapolated"] = zero_source_rows(limits, notes)
    rows["equation_of_state"], of_the_matter = matter_rows(list(analysed.values()), limits)
    with_pion = any(one.has_pion for one in units.values())
    for row in (row for table in rows.values() for row in table if units):
        row |= unit_columns(row, units[couplings(Point.of({"mu": 0, **row}))], with_pion)
    unused = LATER.keys() - {name for ensemble in ensembles for name, _ in ensemble.point.later}
    if all("missing" in one.results[SPECTRAL].flags for one in analysed.values()):
        unused |= MISSING.columns(SPECTRAL).keys()
    tables = {name: {c: v for c, v in table_from_rows(rows[name]).items() if c not in unused} for name in rows}
    return Analysis(
        **tables,
        notes=tuple(notes),
        equation_of_state_notes=tuple(of_the_matter),
        ensembles=tuple(ensembles),
        observables=tuple(own.values()),
        units=units,
        limits=limits,
    )
