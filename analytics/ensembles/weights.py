"""The weights that lead from the fields of a chain to another μ and λ."""

import numpy as np

from ...lattice.io.run_rows import OF_THE_FIELD, Mask, close, length, select
from ...lattice.io.tables import Table
from ..statistics.gamma_method import CLOCK, FAILED
from ..statistics.reweighting import LOG_WEIGHT, QUARK_MEANS
from .point import Point
from .replica import Replica

WEIGHT_NOISE = "weight_noise"  # the stochastic error of LOG_WEIGHT


def _at_zero_source(replica: Replica, point: Point, mu: float) -> Table:
    """The measurements at `mu` and λ = 0: rows of their own, or the columns `NAME_no_source` of rows with a source."""
    direct = replica.measurements.get((mu, 0.0), {})
    rows = replica.measurements.get((mu, point.pion_source), {})
    exact = [np.isfinite(table.get("log_abs_det", ())).sum() for table in (direct, rows)]
    if direct and exact[0] >= exact[1]:
        return direct
    kept = ("trajectory", CLOCK, FAILED, "method", *OF_THE_FIELD, "log_abs_det", "det_phase")
    renamed = {name.replace("_no_source", ""): name for name in rows if "_no_source" in name}
    return {name: rows[name] for name in kept if name in rows} | {new: rows[old] for new, old in renamed.items()}


def _exact_and_failed(table: Table) -> Mask:
    """A stochastic measurement has no determinant to lose."""
    return (table[FAILED] == 1) & (table.get("method", "exact") == "exact")


def _exactly_weighted(replica: Replica, point: Point, mu: float, source: float) -> Table:
    """A field whose determinant failed stays in the table, with NaN for its weight."""
    own = replica.measurements.get((point.mu, point.pion_source), {})
    target = replica.measurements.get((mu, source), {}) if source else _at_zero_source(replica, point, mu)
    if "log_abs_det" not in own or "log_abs_det" not in target:
        return {}
    _, here, there = np.intersect1d(own["trajectory"], target["trajectory"], return_indices=True)
    own, target = select(own, here), select(target, there)
    removed = own.get("log_source_weight", np.nan) if point.pion_source else 0
    added = target.get("log_source_weight", np.nan) if source else 0
    with np.errstate(invalid="ignore"):
        log_weight = 2 * (target["log_abs_det"] - own["log_abs_det"]) + removed - added
    has_weight = np.isfinite(log_weight)
    lost = ~has_weight & (_exact_and_failed(own) | _exact_and_failed(target))
    marks = {LOG_WEIGHT: log_weight, FAILED: np.where(lost, 1, target[FAILED])}
    return select(target | marks, has_weight | lost)


def _weighted_by_ratio(replica: Replica, point: Point, source: float) -> Table:
    """From `measure --weight-from`. Its weight is unbiased, and its noise is independent of that of the observables."""
    rows = replica.measurements.get((point.mu, source), {})
    if "log_weight_ratio" not in rows or "weight_from" not in rows:
        return {}
    usable = close(rows["weight_from"], point.pion_source) & np.isfinite(rows["log_weight_ratio"])
    return select(rows | {LOG_WEIGHT: rows["log_weight_ratio"]}, usable)


def weighted(replica: Replica, point: Point, mu: float, source: float) -> Table:
    """A table for the means at `mu` and λ = `source`, from a chain at `point`. Empty if the weights are not there."""
    exact = _exactly_weighted(replica, point, mu, source)
    return max(exact, _weighted_by_ratio(replica, point, source) if mu == point.mu else {}, key=length)


def leading_order(replica: Replica, point: Point) -> Table:
    """The chain's own measurements, with ln w = −λΩπ/2 and without the source in each observable that has all such.

    A Gaussian noise s in ln w would raise the mean of w by e^(s²/2), which is taken out.
    """
    rows = replica.measurements.get((point.mu, point.pion_source), {})
    if "pion_condensate" not in rows:
        return {}
    factor = point.pion_source * point.sites / 2
    noise = factor * np.nan_to_num(rows.get("pion_condensate_err", np.zeros(length(rows))))
    table = rows | {LOG_WEIGHT: -factor * rows["pion_condensate"] - noise**2 / 2, WEIGHT_NOISE: noise}
    for name in QUARK_MEANS:
        if np.isfinite(rows.get(f"{name}_no_source", np.nan)).all():
            table |= {name + end: rows.get(f"{name}_no_source{end}", np.zeros(length(rows))) for end in ("", "_err")}
    return table
