"""The table of the equation of state: a row for each μ of the ensembles that differ only in μ and the pion source.

The density at each μ is the best of those at λ = 0: direct, extrapolated with either source, or reweighted. If there
is none, it is that at the smallest λ, with the flag `source`. Points at −μ are mirrored, and pooled with those at μ.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..isospin.averaging import pooled, rank
from ..isospin.curves import Curve
from ..isospin.equation_of_state import COLD_NT, State, equation_of_state
from ..isospin.onset import onset
from ..statistics.gamma_method import MISSING, Estimate
from .flags import OF_THE_MATTER, flag_notes
from .means import SPECTRAL, Analysed, result_row
from .point import Point
from .zero_source import ZeroSource, without_source

_DENSITY, _CONDENSATE = "isospin_density", "pion_condensate"
_ZERO = Estimate(0.0, 0.0)


def _density(ensembles: Sequence[Analysed], limits: Sequence[ZeroSource]) -> tuple[str, Estimate]:
    """At one μ, with where it is from."""
    found = [("direct", one.results[_DENSITY]) for one in ensembles if not one.point.pion_source]
    found += [("extrapolated", limit.results[_DENSITY]) for limit in limits]
    reweighted = [one.without_source[_DENSITY] for one in ensembles if one.without_source]
    found += [("reweighted", estimate) for estimate in reweighted if "overlap" not in estimate.flags]
    if found := [(origin, estimate) for origin, estimate in found if math.isfinite(estimate.error)]:
        return min(found, key=lambda pair: rank(pair[1]))
    for one in sorted(ensembles, key=lambda one: one.point.pion_source):
        if one.point.pion_source and math.isfinite(one.results[_DENSITY].error):
            return "with source", one.results[_DENSITY].flagged({"source"})
    return "none", MISSING


def _condensate(ensembles: Sequence[Analysed], limits: Sequence[ZeroSource]) -> Estimate:
    found = [limit.results[_CONDENSATE] for limit in limits]
    found += [
        one.results[SPECTRAL].flagged(["source"] * bool(one.point.pion_source)) for one in ensembles if not limits
    ]
    return min((estimate for estimate in found if math.isfinite(estimate.error)), key=rank, default=MISSING)


def _mirrored(points: Mapping[float, Estimate], odd: bool) -> Curve:
    sides: dict[float, list[Estimate]] = {}
    for mu, e in sorted(points.items(), key=lambda point: abs(point[0])):
        if mu and math.isfinite(e.error):
            sides.setdefault(abs(mu), []).append(replace(e, value=-e.value) if odd and mu < 0 else e)
    means = list(map(pooled, sides.values()))
    values, errors = np.array([e.value for e in means]), np.array([e.error for e in means])
    return Curve(np.array(list(sides)), values, errors, tuple(e.flags for e in means))


def _onset(density: Curve, condensate: Curve, nt: int) -> tuple[str, Estimate]:
    """From the condensate if it is known at two values of μ. The density starts there only at T = 0."""
    if len(condensate.mu) > 1:
        return _CONDENSATE, onset(condensate, 2)
    found = onset(replace(density, value=density.value / density.mu, error=density.error / density.mu), 1)
    return _DENSITY, found if found is MISSING else found.flagged(["warm"] * (nt < COLD_NT))


def _scan(scan: Point, points: Mapping[float, tuple[list[Analysed], list[ZeroSource]]]) -> tuple[list[Any], list[str]]:
    densities = {mu: _density(*points[mu]) for mu in sorted(points)}
    if sum(estimate is not MISSING for _, estimate in densities.values()) < 2:
        return [], []
    condensates = {mu: _condensate(*points[mu]) for mu in points}
    density, nt = _mirrored({mu: estimate for mu, (_, estimate) in densities.items()}, odd=True), scan.lattice[3]
    signal, start = _onset(density, _mirrored(condensates, odd=False), nt)
    states = dict(zip(density.mu, equation_of_state(density, nt, start.value), strict=True))
    states[0] = State(_ZERO, _ZERO, MISSING)
    rows, labelled = [], {"": {"onset_mu": start}}
    for mu, (origin, estimate) in densities.items():
        state = vars(states.get(abs(mu), State(MISSING, MISSING, MISSING)))
        results = labelled[f"{mu:g}"] = {_DENSITY: estimate, _CONDENSATE: condensates[mu], **state}
        row = result_row(replace(scan, mu=mu), {"density_from": origin}, results | {"onset_mu": start})
        rows.append({name: value for name, value in row.items() if not name.endswith("_tau")} | {"onset_from": signal})
    return rows, flag_notes(f"{scan.label(with_mu=False)}, equation of state", labelled, OF_THE_MATTER)


def matter_rows(ensembles: Sequence[Analysed], limits: Sequence[ZeroSource]) -> tuple[list[dict[str, Any]], list[str]]:
    """The rows of all scans that have two or more densities, and the notes on the flags that they add."""
    scans: dict[Point, dict[float, tuple[list[Analysed], list[ZeroSource]]]] = {}

    def place(point: Point) -> tuple[list[Analysed], list[ZeroSource]]:
        return scans.setdefault(replace(without_source(point), mu=0.0), {}).setdefault(point.mu, ([], []))

    for ensemble in ensembles:
        place(ensemble.point)[0].append(ensemble)
    for limit in limits:
        place(limit.point)[1].append(limit)
    found = [_scan(scan, points) for scan, points in scans.items()]
    return [row for rows, _ in found for row in rows], [note for _, notes in found for note in notes]
