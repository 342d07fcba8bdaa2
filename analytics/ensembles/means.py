"""The results of one ensemble: plain, reweighted, and improved for the limit λ → 0."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...lattice.io.run_rows import length
from ...lattice.io.tables import Table
from ..isospin.spectral_density import spectral_density
from ..statistics.gamma_method import MISSING, Estimate
from ..statistics.reweighting import (
    GAUGE_MEANS,
    QUARK_MEANS,
    flag_all,
    full_theory_means,
    overlap,
    pion_condensate,
    quenched_mean,
    quenched_quark_means,
    unweighted,
)
from .chain_checks import acceptance, boltzmann_mean, chain_doubts
from .ensemble import Ensemble
from .own_observables import observable_mean
from .point import Point
from .weights import WEIGHT_NOISE, leading_order, weighted

SPECTRAL = "pion_condensate_spectral"

Results = dict[str, Estimate]
Own = Mapping[str, str]  # the column of each of the user's observables


@dataclass(frozen=True)
class Analysed:
    """An ensemble and its row. `doubts` concern its chains, and `without_source` is its reweighting to λ = 0."""

    ensemble: Ensemble
    counts: dict[str, Any]
    results: Results
    doubts: set[str]
    without_source: Results

    @property
    def point(self) -> Point:
        return self.ensemble.point


def result_row(point: Point, counts: dict[str, Any], results: Results) -> dict[str, Any]:
    row = point.columns() | counts
    for name, estimate in results.items():
        row |= estimate.columns(name)
    return row


def _gauge_means(tables: Sequence[Table]) -> Results:
    return {name: quenched_mean(tables, column) for name, column in GAUGE_MEANS.items()}


def built_in_means(tables: Sequence[Table], sites: int) -> Results:
    return _gauge_means(tables) | quenched_quark_means(tables, sites) | full_theory_means(tables)


def _own_means(ensemble: Ensemble, fields: Sequence[Table], own: Own) -> Results:
    observables = [replica.observables for replica in ensemble.replicas]
    return {column: observable_mean(observables, name, fields) for name, column in own.items()}


def _spectral_means(tables: Sequence[Table], point: Point) -> Results:
    return {SPECTRAL: spectral_density(tables, point.pion_source, point.sites).condensate}


def own_tables(ensemble: Ensemble) -> list[Table]:
    """Each replica's measurements at the simulated point."""
    point = ensemble.point
    return [unweighted(r.measurements.get((point.mu, point.pion_source), {})) for r in ensemble.replicas]


def reweighted_results(ensemble: Ensemble, mu: float, source: float, own: Own) -> tuple[dict[str, Any], Results]:
    tables = [weighted(replica, ensemble.point, mu, source) for replica in ensemble.replicas]
    fields, effective, doubts = overlap(tables)
    results = built_in_means(tables, ensemble.point.sites) | {"pion_condensate": pion_condensate(tables, source)}
    if source:  # a quark chemical potential has no pion source
        results |= full_theory_means([])
    results |= _own_means(ensemble, tables, own)
    return {"measurements": fields, "effective_samples": effective}, flag_all(results, doubts)


def improved_results(ensemble: Ensemble, own: Own) -> Results:
    """Estimators that depend less on λ: reweighted towards λ = 0 at leading order, and measured without the source.

    A stochastic observable shares its noise vectors with the weight. That biases it by at most the product of their
    noises, which is added to its error.
    """
    tables = [leading_order(replica, ensemble.point) for replica in ensemble.replicas]
    results = _gauge_means(tables) | _own_means(ensemble, tables, own)
    for name in QUARK_MEANS:
        shared = [table | {name: table[WEIGHT_NOISE] * table.get(f"{name}_err", 0)} for table in tables if table]
        mean, bias = quenched_mean(tables, name), np.nan_to_num(quenched_mean(shared, name).value)
        results[name] = mean if mean is MISSING else replace(mean, error=math.hypot(mean.error, bias))
    return flag_all(results, overlap(tables)[2]) | _spectral_means(tables, ensemble.point)


def direct_results(ensemble: Ensemble, own: Own) -> tuple[dict[str, Any], Results, set[str]]:
    point = ensemble.point
    histories = [unweighted(replica.history) for replica in ensemble.replicas]
    tables = own_tables(ensemble)
    results = _gauge_means(histories)
    doubts = chain_doubts(histories, results.values())
    results |= quenched_quark_means(tables, point.sites)
    results["pion_condensate"] = pion_condensate(tables, point.pion_source)
    results |= _spectral_means(tables, point)
    if point.pion_source:  # a quark chemical potential has no pion source
        at_zero = reweighted_results(ensemble, point.mu, 0.0, {})[1]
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
