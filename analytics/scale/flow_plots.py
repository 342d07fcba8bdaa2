"""Plots of each ensemble's flow: t²E with its derivative, and the history of the topological charge."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...lattice.fields.physics import name_words
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.flow_tables import largest_time
from ...lattice.io.guard import Sort, check_outputs
from ...lattice.io.pictures import picture_sort
from ..plots.theory_plots import save_figure
from ..statistics.error_text import with_error
from ..statistics.gamma_method import Estimate
from .estimates import BOX_FRACTION, REFERENCE, FlowResults
from .flow_ensembles import FlowEnsemble

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT = picture_sort(lambda width, height: False)
_BAND_POINTS = 25  # times at which the error is computed
_MOST_IN_A_LEGEND = 8


def _as_typed(text: str) -> str:
    return text.replace("$", r"\$")


def _result_text(symbol: str, estimate: Estimate) -> str:
    value = f"= {with_error(estimate.value, estimate.error)}" if math.isfinite(estimate.value) else "is not reached"
    flags = sorted(estimate.flags - ({"unreached"} if math.isnan(estimate.value) else set()))
    return f"{symbol} {value}" + (f" (flagged: {', '.join(flags)})" if flags else "")


def _energy_figure(results: FlowResults) -> "Figure":
    from matplotlib.figure import Figure

    flows, figure = results.flows, Figure(figsize=(6.8, 4.9), layout="constrained")
    axes = figure.add_subplot(xlabel="flow time $t/a^2$")
    axes.set_title(f"{_as_typed(flows.ensemble.label)}; fields: {len(flows.fields)}", wrap=True, fontsize="medium")
    axes.axhline(REFERENCE, color="0.4", lw=0.8)
    end = float(flows.times[-1])
    fine, coarse = np.linspace(0, end, 400), np.linspace(0, end, _BAND_POINTS)
    curves = (("t0", r"$t^2 \langle E \rangle$", "$t_0/a^2$"), ("w0", r"$t\,d(t^2 \langle E \rangle)/dt$", "$w_0/a$"))
    for colour, (name, what, symbol) in zip(("C0", "C1"), curves if flows.steps else (), strict=False):
        estimate, mean = results.estimates[name], flows.curve(name, fine)[0].mean(axis=1)
        errors = np.interp(fine, coarse, [flows.mean(values).error for values in flows.curve(name, coarse)[0]])
        axes.plot(fine, mean, color=colour, label=f"{what}: {_result_text(symbol, estimate)}")
        axes.fill_between(fine, mean - errors, mean + errors, color=colour, alpha=0.25, lw=0)
        axes.plot(flows.crossing(name), REFERENCE, "o", color=colour, mfc="white" if estimate.flags else colour)
    if (limit := largest_time(min(flows.ensemble.lattice), BOX_FRACTION)) < end:
        axes.axvspan(
            limit, end, color="0.92", zorder=0, label=rf"$\sqrt{{8t}}$ > {BOX_FRACTION} of the shortest extent"
        )
    axes.margins(x=0)
    if flows.steps:
        figure.legend(loc="outside lower center", frameon=False, fontsize="small")
    return figure


def _charge_figure(results: FlowResults) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    flows, figure = results.flows, Figure(figsize=(8, 3.6), layout="constrained")
    history, histogram = figure.subplots(1, 2, sharey=True, width_ratios=(5, 1))
    numbers, unit = np.array([field.number for field in flows.fields]), "trajectories"
    for chain, part in flows.chains.items():
        history.plot(numbers[part], results.charges[part], ".-", lw=0.6, ms=3, label=" " + _as_typed(chain))
    reach = math.ceil(np.abs(results.charges).max() + 0.25)
    width = 0.2 if reach <= 3 else 1
    edges = width * (np.arange(-round(reach / width), round(reach / width) + 2) - 0.5)
    histogram.hist(results.charges, edges.tolist(), orientation="horizontal", color="0.6")
    histogram.set_xlabel("fields")
    history.set(xlabel="trajectory", ylabel=f"$Q$ at $t/a^2$ = {results.charge_time:g}")
    if not flows.ensemble.has_trajectories:
        history.set_xlabel("file")
        unit = "files"
    for axis in (history.xaxis, history.yaxis, histogram.xaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    history.grid(axis="y", color="0.9")
    mean = results.estimates["topological_charge"]
    tau = rf"$\tau_\mathrm{{int}}$ = {mean.tau:.1f} {unit}, " if math.isfinite(mean.tau) else ""
    summary = tau + _result_text(r"$\langle Q \rangle$", mean)
    figure.suptitle(f"{_as_typed(flows.ensemble.label)}\n{summary}", fontsize="medium", wrap=True)
    if 1 < len(flows.chains) <= _MOST_IN_A_LEGEND:
        figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    return figure


def _name(ensemble: FlowEnsemble) -> str:
    if ensemble.point:
        return "_".join([shape_text(ensemble.lattice), *name_words(ensemble.point.values())])
    return ensemble.label.replace(", ", "_").replace(" ", "")


def plot_outputs(folder: Path) -> list[tuple[Path, Sort]]:
    """For `check_outputs` before the ensembles are known: the files that plots may replace, and a new one."""
    earlier = sorted(folder.glob("flow_[ec]*_*x*x*x*_*.png")) if os.access(folder, os.R_OK) else []
    return [(path, _PLOT) for path in (*earlier, folder / "flow_energy_LATTICE.png")]


def plot_flows(results: Sequence[FlowResults], folder: Path) -> list[Path]:
    drawers = {"energy": _energy_figure, "charge": _charge_figure}
    plots = [
        (folder / f"flow_{kind}_{_name(one.flows.ensemble)}.png", draw, one)
        for one in results
        for kind, draw in drawers.items()
    ]
    check_outputs([(path, _PLOT) for path, _, _ in plots])
    for path, draw, one in plots:
        save_figure(draw(one), path)
    return [path for path, _, _ in plots]
