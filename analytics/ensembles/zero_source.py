"""The table of results that are extrapolated to λ = 0.

Each observable is extrapolated with each of its estimators, and the best one gives the result: the one with the fewest
flags, and then with the smallest error. All are kept for the plot.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from ..isospin.averaging import pooled, rank
from ..isospin.extrapolation import FEWEST_SOURCES, Extrapolation, Limit, Points
from ..statistics.gamma_method import MISSING, SIGNIFICANT, Estimate
from ..statistics.reweighting import flag_all, full_theory_means
from .flags import OF_THE_LIMIT, flag_notes
from .means import SPECTRAL, Analysed, Own, Results, improved_results, result_row
from .point import Point
from .scan_landmarks import find_landmarks

SOURCE_COLUMNS = ("pion_sources", "pion_source_min", "pion_source_max")
PLAIN, IMPROVED, FROM_SPECTRUM, FROM_SPECTRUM_IMPROVED = "plain", "improved", "πρ(0)", "πρ(0), improved"
# These describe the algorithm, or are at λ = 0 in every ensemble.
_POOLED = ("acceptance", "exp_minus_dH", *full_theory_means([]))


def without_source(point: Point) -> Point:
    return Point.of(point.values() | {"pion_source": 0.0})


def source_groups(points: Sequence[Point]) -> list[list[Point]]:
    """Two or more points that differ in λ alone, by rising λ. One at λ = 0 belongs to both kinds of source."""
    groups: dict[Point, list[Point]] = {}
    for point in points:
        if point.pion_source:
            direct = [without_source(point)] if without_source(point) in points else []
            groups.setdefault(replace(point, pion_source=0.0), direct).append(point)
    ordered = sorted(groups.items(), key=lambda group: list(group[0].values().values()))
    return [sorted(group, key=lambda point: point.pion_source) for _, group in ordered if len(group) > 1]


@dataclass(frozen=True)
class ZeroSource:
    """One group. `point` has λ = 0, but keeps the kind of source. `fits` are by observable and estimator."""

    point: Point
    counts: dict[str, Any]
    results: Results
    fits: dict[str, dict[str, Limit]]


def _best(fits: Iterable[Limit]) -> Estimate:
    best, *others = sorted((fit.estimate for fit in fits), key=rank)
    differs = any(
        not e.flags and abs(e.value - best.value) > SIGNIFICANT * math.hypot(e.error, best.error) for e in others
    )
    return best.flagged(["fit"] * differs)


def _improved_limit(extrapolation: Extrapolation, points: Points) -> dict[str, Limit]:
    """It is fitted only if enough of the weights have overlap."""
    present = {source: e for source, e in points.items() if math.isfinite(e.value)}
    sound = {source: e for source, e in present.items() if "overlap" not in e.flags}
    limit = extrapolation.limit(sound) if len(sound) >= FEWEST_SOURCES else Limit(MISSING, {})
    return {IMPROVED: replace(limit, points=present)} if any(present) else {}


def _as_condensate(limit: Limit) -> Limit:
    """It is not negative, and the choice of window is common to all λ, so that their number does not reduce it."""
    if not math.isfinite(limit.estimate.error):
        return limit
    floor = min(e.error for e in limit.points.values() if math.isfinite(e.error))
    estimate = replace(limit.estimate, value=max(limit.estimate.value, 0), error=max(limit.estimate.error, floor))
    return replace(limit, estimate=estimate)


def extrapolate(group: Sequence[Analysed], own: Own) -> ZeroSource:
    plain = {one.point.pion_source: one.results for one in group}
    improved = {
        one.point.pion_source: flag_all(improved_results(one.ensemble, own), one.doubts)
        for one in group
        if one.point.pion_source
    }
    last = group[-1]
    extrapolation = Extrapolation({s: results["pion_condensate"] for s, results in plain.items()}, last.point.sites)
    fits = {}
    for name in (name for name in last.results if name not in (*_POOLED, "pion_condensate")):
        points = {source: results[name] for source, results in plain.items()}
        fits[name] = {PLAIN: extrapolation.limit(points)}
        if name in improved[last.point.pion_source]:
            fits[name] |= _improved_limit(extrapolation, points | {s: r[name] for s, r in improved.items()})
    labels = {PLAIN: FROM_SPECTRUM, IMPROVED: FROM_SPECTRUM_IMPROVED}
    fits[SPECTRAL] = {labels[kind]: _as_condensate(limit) for kind, limit in fits[SPECTRAL].items()}
    fits["pion_condensate"] = {PLAIN: extrapolation.order_parameter()} | fits[SPECTRAL]
    results = {
        name: _best(fits[name].values()) if name in fits else pooled(one.results[name] for one in group)
        for name in last.results
    }
    counts = {name: sum(one.counts[name] for one in group) for name in last.counts}
    counts |= dict(zip(SOURCE_COLUMNS, (len(plain), min(plain), max(plain)), strict=True))
    return ZeroSource(replace(last.point, pion_source=0.0), counts, results, fits)


def zero_source_rows(limits: Sequence[ZeroSource], notes: list[str]) -> list[dict[str, Any]]:
    """The notes are on the flags that the extrapolation adds."""
    rows = []
    for scan, members in groupby(limits, lambda limit: replace(limit.point, mu=0.0)):
        group = list(members)
        found = find_landmarks({one.point.mu: one.results for one in group}, scan.kappa, scan.lattice[3])
        for one in group:
            rows.append(result_row(one.point, one.counts, one.results))
            rows[-1]["beyond_sign_minimum"] = found.beyond_minimum(one.point.mu)
        labelled = {f"{one.point.mu:g}": one.results for one in group}
        notes += flag_notes(f"{scan.label(with_mu=False)}, extrapolated", labelled, OF_THE_LIMIT)
    return rows
