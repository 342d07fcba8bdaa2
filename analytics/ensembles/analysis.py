"""From ensembles to tables of results, in which every doubtful value carries a flag. Nothing here communicates."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from ...lattice.fields.physics import LATER
from ...lattice.io.files.paths import as_path
from ...lattice.io.run_rows import length
from ...lattice.io.tables import Table, table_from_rows
from ..statistics.gamma_method import MIN_INDEPENDENT, MISSING, SIGNIFICANT, Estimate
from ..statistics.reweighting import (
    CLEAR_SIGN,
    GAUGE_MEANS,
    flag_all,
    full_theory_means,
    overlap,
    pion_condensate,
    quenched_mean,
    quenched_quark_means,
    unweighted,
)
from .chain_checks import LOW_ACCEPTANCE, STUCK_REJECTIONS, acceptance, boltzmann_mean, chain_doubts
from .ensemble import Ensemble
from .measurement_notes import lacking_columns, not_measured, not_reweighted
from .own_observables import column_names, observable_mean
from .point import Point
from .scan_landmarks import Landmarks, find_landmarks
from .units import UNIT_COLUMNS, Couplings, Units, couplings, unit_columns
from .weights import weighted

_MORE_STEPS = "Continue with shorter steps: `denseqcd hmc --out RUN --steps N --trajectories M`, with a larger N and M"
FLAGS = {
    "short": f"the chain is too short for a reliable error: it has fewer than {MIN_INDEPENDENT} independent samples, "
    "of this observable or of the gauge field. Run more trajectories, or measure more of them",
    "drift": "the start of production differs from its second half, so the chain was not yet in equilibrium. Look at "
    "its history, and discard the start with --skip",
    "replicas": "chains with different seeds disagree beyond their errors, so they have not reached the same "
    "equilibrium. Look at their histories, and discard the start with --skip",
    "sign": f"the average sign is compatible with zero (below {CLEAR_SIGN} errors), so a ratio with it has no "
    "meaningful value or error. The cost of resolving it grows as 1/sign²",
    "overlap": "too few configurations contribute to the reweighting, so the value and its error are unreliable. "
    "Simulate closer to the target, or run more trajectories",
    "failed": "the measurement failed on some configurations. They are the ones closest to a zero mode, so the mean "
    "without them is biased",
    "noise": "this variance is negative, because the noise of the stochastic estimates is larger than it. Measure "
    "again with more --noise-vectors, or with --method exact",
    "stuck": f"a chain rejected {STUCK_REJECTIONS} or more trajectories in a row, so one configuration has too much "
    f"weight. {_MORE_STEPS}, and discard that part with --skip",
    "balance": "the signs of dH break detailed balance, so the chain is not in equilibrium or its integrator is not "
    "reversible. Discard the start with --skip. If the flag stays, run a new chain with a smaller --force-tolerance",
    "not_one": f"the mean of exp(-dH) is more than {SIGNIFICANT:g} errors from 1. Without the flag 'balance' this can "
    "be a statistical fluctuation. Run more trajectories to find out",
    "tail": "some trajectories have a very large dH, so this mean is unreliable and does not test the integrator. "
    f"Other values are not affected. {_MORE_STEPS}",
    "low": f"fewer than {LOW_ACCEPTANCE:.0%} of the trajectories were accepted, so the chain moves slowly. "
    f"{_MORE_STEPS}",
    "coarse": "the scan has too few points nearby to check this. Add values of mu",
    "fit": "a single exponential does not describe the hole density within its errors; the error is scaled up by "
    "√(χ²/dof), but corrections to the exponential may exceed it",
}

Results = dict[str, Estimate]
Own = Mapping[str, str]  # the column of each of the user's observables

# Besides the physics and the means of `_reweighted_results`, a user's observable must not replace these.
_OTHER_COLUMNS = (
    *("replicas", "trajectories", "measurements", "effective_samples", "acceptance", "exp_minus_dH", "pion_condensate"),
    *("ensemble_mu", "ensemble_pion_source", "beyond_sign_minimum", "hole_density"),
)


@dataclass(frozen=True)
class Analysis:
    """The results of `analyze`. Each table is a dictionary of columns, and is empty if it has no rows.

    `table` has a row for each ensemble, `reweighted` for each ensemble and each μ to which it was reweighted (at
    λ = 0), and `landmarks` for each scan in μ, with half filling, the hole charge and the first minimum of the sign.
    `notes` say in words what was left out, and which values are flagged.

    `observables` are the names of the columns with the means of your own observables.

    The members `ensembles` and `units` are internal, and may change in any release.
    """

    table: Table
    reweighted: Table
    landmarks: Table
    notes: tuple[str, ...]
    ensembles: tuple[Ensemble, ...] = field(repr=False)
    observables: tuple[str, ...] = ()
    units: Mapping[Couplings, Units] = field(default_factory=dict, repr=False)

    def plot(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Draw each ensemble's history and each observable against μ into `folder`, and return the files."""
        from .analysis_plots import plot_analysis

        return plot_analysis(
            self.table, self.reweighted, self.landmarks, self.ensembles, as_path(folder), self.observables, self.units
        )


def _gauge_means(tables: Sequence[Table]) -> Results:
    return {name: quenched_mean(tables, column) for name, column in GAUGE_MEANS.items()}


def _built_in_means(tables: Sequence[Table], sites: int) -> Results:
    return _gauge_means(tables) | quenched_quark_means(tables, sites) | full_theory_means(tables)


def _own_means(ensemble: Ensemble, fields: Sequence[Table], own: Own) -> Results:
    observables = [replica.observables for replica in ensemble.replicas]
    return {column: observable_mean(observables, name, fields) for name, column in own.items()}


def _reweighted_results(ensemble: Ensemble, mu: float, own: Own) -> tuple[dict[str, Any], Results]:
    tables = [weighted(replica, ensemble.point, mu) for replica in ensemble.replicas]
    fields, effective, doubts = overlap(tables)
    results = _built_in_means(tables, ensemble.point.sites) | _own_means(ensemble, tables, own)
    return {"measurements": fields, "effective_samples": effective}, flag_all(results, doubts)


def _direct_results(ensemble: Ensemble, own: Own) -> tuple[dict[str, Any], Results, set[str]]:
    point = ensemble.point
    histories = [unweighted(replica.history) for replica in ensemble.replicas]
    tables = [unweighted(r.measurements.get((point.mu, point.pion_source), {})) for r in ensemble.replicas]
    results = _gauge_means(histories)
    doubts = chain_doubts(histories, results.values())
    results |= quenched_quark_means(tables, point.sites)
    results["pion_condensate"] = pion_condensate(tables, point.pion_source)
    if point.pion_source:  # a quark chemical potential has no pion source
        at_zero = _reweighted_results(ensemble, point.mu, {})[1]
        results |= {name: at_zero[name] for name in full_theory_means([])}
    else:
        results |= full_theory_means(tables)
    results["exp_minus_dH"] = boltzmann_mean(histories)
    results |= _own_means(ensemble, histories, own)
    rate = acceptance(histories)
    if not results["plaquette"].error > 0:  # a chain that stands still has no error of zero
        results = {name: e if e is MISSING else replace(e, error=math.nan, tau=math.nan) for name, e in results.items()}
    counts = {
        "replicas": len(histories),
        "trajectories": sum(map(length, histories)),
        "measurements": sum(map(length, tables)),
    }
    return counts, flag_all({"acceptance": rate} | results, doubts), doubts


def _row(point: Point, counts: dict[str, Any], results: Results) -> dict[str, Any]:
    row = point.columns() | counts
    for name, estimate in results.items():
        row |= estimate.columns(name)
    return row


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


def _flag_notes(scan: str, results: dict[str, Results]) -> list[str]:
    """A note for each flag, which lists the places of a scan that have it and the values that it concerns."""
    notes = []
    for flag, meaning in FLAGS.items():
        places: dict[str, list[str]] = {}
        for place, estimates in results.items():
            present = [name for name, estimate in estimates.items() if "missing" not in estimate.flags]
            if names := [name for name in present if flag in estimates[name].flags]:
                places.setdefault("all values" if names == present and place else ", ".join(names), []).append(place)
        if places:
            listed = [f"{names} at mu = {', '.join(at)}" if at[0] else names for names, at in places.items()]
            notes.append(f"{scan}: flag '{flag}' on {'; '.join(listed)}: {meaning}")
    return notes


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


def _analyze_scan(ensembles: Sequence[Ensemble], own: Own, notes: list[str]) -> tuple[list[dict[str, Any]], ...]:
    """The rows of the three tables, for ensembles that differ in μ alone."""
    rows, further, direct, labelled = [], [], {}, {}
    first = ensembles[0].point
    for ensemble in ensembles:
        point = ensemble.point
        counts, direct[point.mu], doubts = _direct_results(ensemble, own)
        rows.append(_row(point, counts, direct[point.mu]))
        labelled[f"{point.mu:g}"] = direct[point.mu]
        measured = {mu for replica in ensemble.replicas for mu, _ in replica.measurements}
        lost = []
        for mu in sorted(measured if point.pion_source else measured - {point.mu}):
            counts, results = _reweighted_results(ensemble, mu, own)
            if not counts["measurements"]:
                lost.append(mu)
                continue
            results = labelled[f"{mu:g} (reweighted from {point.mu:g})"] = flag_all(results, doubts)
            origin = {"ensemble_mu": point.mu, "ensemble_pion_source": point.pion_source}
            further.append(_row(replace(point, mu=mu, pion_source=0.0), origin | counts, results))
        notes += not_reweighted(ensemble, lost) + lacking_columns(ensemble)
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
    notes += _flag_notes(scan, labelled) + _criterion_note(scan, [*rows, *further], found)
    return rows, further, [_landmark_row(first, len(ensembles), found)] if len(ensembles) > 1 else []


def analyze_ensembles(ensembles: Sequence[Ensemble], units: Mapping[Couplings, Units], notes: list[str]) -> Analysis:
    """`units` is empty, or has the couplings of every ensemble."""
    taken = {*ensembles[0].point.columns(), *_built_in_means([], 1), *_OTHER_COLUMNS, *(UNIT_COLUMNS if units else ())}
    own = column_names([replica.observables for ensemble in ensembles for replica in ensemble.replicas], taken, notes)
    groups = groupby(ensembles, lambda ensemble: replace(ensemble.point, mu=0.0))
    scans = [_analyze_scan(list(scan), own, notes) for _, scan in groups]
    with_pion = any(one.has_pion for one in units.values())
    for row in (row for scan in scans for rows in scan for row in rows if units):
        row |= unit_columns(row, units[couplings(Point.of({"mu": 0, **row}))], with_pion)
    tables = [table_from_rows([row for scan in scans for row in scan[n]]) for n in range(3)]
    unused = LATER.keys() - {name for ensemble in ensembles for name, _ in ensemble.point.later}
    table, reweighted, landmarks = ({name: one[name] for name in one if name not in unused} for one in tables)
    return Analysis(table, reweighted, landmarks, tuple(notes), tuple(ensembles), tuple(own.values()), units)
