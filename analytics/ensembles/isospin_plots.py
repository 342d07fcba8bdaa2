"""Plots of the density of singular values, of the fits in λ, and of the equation of state."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...lattice.fields.physics import PHYSICS
from ...lattice.io.tables import Table, table_from_rows
from ..arrays import Real
from ..isospin.chiral import chiral_curves
from ..isospin.extrapolation import Limit
from ..isospin.spectral_density import SpectralDensity, spectral_density
from ..statistics.error_text import with_error
from ..statistics.gamma_method import SIGNIFICANT, Estimate
from .analysis_plots import ISOSPIN_PLOTS, LABELS, caption, draw_points, flag_text, matching, plot_name
from .ensemble import Ensemble
from .means import SPECTRAL, own_tables
from .point import Point
from .unit_axes import add_mu_axis, scale_caption
from .units import Couplings, Units, couplings
from .zero_source import FROM_SPECTRUM, FROM_SPECTRUM_IMPROVED, IMPROVED, PLAIN, ZeroSource

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SPECTRUM, _EXTRAPOLATION, _CONDENSATION, _STATE = ISOSPIN_PLOTS
_STYLES = {PLAIN: ("C0", "o"), IMPROVED: ("C1", "s"), FROM_SPECTRUM: ("C2", "^"), FROM_SPECTRUM_IMPROVED: ("C4", "v")}
_PANELS = {
    _CONDENSATION: {
        "pion_condensate": "pion condensate",
        "isospin_density": "$a^3 n_I$",
        "sound_speed_squared": "$c_s^2$",
    },
    _STATE: {"pressure": "$a^4 p$", "energy_density": r"$a^4 \epsilon$"},
}
_FLAGGED = {"marker": "o", "mfc": "white", "ls": ""}
_NORMALISING = 2  # points above the onset


def _figure(width: float, height: float, point: Point, without: Sequence[str]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    names = [name for name in point.values() if name not in without]
    figure.suptitle(caption({n: v for n, v in point.columns().items() if n in PHYSICS}, names), fontsize=11, wrap=True)
    return figure


def _legend(figure: "Figure", styles: Mapping[str, Mapping[str, Any]], title: str | None = None) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], label=label, **{"color": "0.3", **style}) for label, style in styles.items()]
    legend = figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    if title:
        legend.set_title(title)
        legend.get_title().set(multialignment="center", fontsize="small")


def _text(estimate: Estimate) -> str:
    return with_error(estimate.value, estimate.error) + flag_text(*estimate.flags)


def _spectrum_figure(point: Point, density: SpectralDensity) -> "Figure":
    figure, result = _figure(6.0, 4.2, point, ()), density.condensate
    axes = figure.add_subplot(xlabel=r"$\sigma$", ylabel=r"$\pi N(\sigma)/\Omega\sigma$")
    axes.plot(density.sigma, density.ratio, ".-", lw=0.8)
    axes.errorbar(0, result.value, result.error, fmt="k*", ms=9, capsize=3, label=f"πρ(0) = {_text(result)}")
    axes.legend(frameon=False)
    return figure


def _draw_limit(axes: "Axes", limit: Limit, shift: float, colour: str, marker: str) -> None:
    """The result is drawn at `shift`, left of a direct run."""
    rows = table_from_rows([{"x": source} | estimate.columns("y") for source, estimate in limit.points.items()])
    draw_points(axes, rows, "x", "y", colour, marker, 5)
    if limit.curve:
        sources = max(limit.points) * np.linspace(0, 1, 41) ** 2
        axes.plot(sources, limit.curve(sources), color=colour, lw=1)
        draw_points(axes, table_from_rows([{"x": shift} | limit.estimate.columns("y")]), "x", "y", colour, "*", 9)


def _extrapolation_figure(group: ZeroSource) -> "Figure":
    names = [name for name in group.fits if name != SPECTRAL and math.isfinite(group.results[name].value)]
    lines, largest = math.ceil(len(names) / 3), group.counts["pion_source_max"]
    figure = _figure(11, 0.9 + 2.7 * lines, group.point, ["pion_source"])
    key: dict[str, dict[str, Any]] = {}
    for number, name in enumerate(names):
        axes = figure.add_subplot(lines, 3, number + 1, xlabel=r"$\lambda$", ylabel=LABELS.get(name, name))
        axes.set_title(_text(group.results[name]), fontsize="small")
        axes.axvline(0, color="0.8", lw=0.8, zorder=0)
        fits = {kind: fit for kind, fit in group.fits[name].items() if any(map(math.isfinite, _values(fit)))}
        for place, (kind, fit) in enumerate(fits.items()):
            colour, marker = _STYLES[kind]
            _draw_limit(axes, fit, -0.04 * largest * (place + 1), colour, marker)
            key[kind] = {"color": colour, "marker": marker, "lw": 1}
    _legend(figure, key | {"extrapolated to λ = 0": {"marker": "*", "ms": 9, "ls": ""}, "flagged": _FLAGGED})
    return figure


def _values(limit: Limit) -> list[float]:
    return [estimate.value for estimate in limit.points.values()]


def _chiral_lines(rows: Table, mu: Real, pion_mass: float) -> dict[str, Real]:
    """Their overall factors are fitted to the first points above m_π/2. A curve that has none of these is left out."""
    lines, at_points = chiral_curves(mu, pion_mass), chiral_curves(rows["mu"], pion_mass)
    scaled = {"sound_speed_squared": lines["sound_speed_squared"]}
    for name, others in (("pion_condensate", ()), ("isospin_density", ("pressure", "energy_density"))):
        clear = np.flatnonzero((at_points[name] != 0) & (np.abs(rows[name]) > SIGNIFICANT * rows[f"{name}_err"]))
        if len(first := clear[np.argsort(np.abs(rows["mu"][clear]))][:_NORMALISING]):
            factor = rows[name][first] @ at_points[name][first] / (at_points[name][first] @ at_points[name][first])
            scaled |= {one: factor * lines[one] for one in (name, *others)}
    return scaled


def _matter_figure(point: Point, rows: Table, labels: Mapping[str, str], units: Units | None) -> "Figure":
    panels = {name: label for name, label in labels.items() if np.isfinite(rows[name]).any()}
    figure = _figure(6.4, 1.9 + 2.0 * len(panels), point, ["mu"])
    mass = units.pion_mass.value if units and units.has_pion else math.nan
    unit = mass if mass > 0 else 1.0
    margin = 0.04 * np.ptp(rows["mu"])
    mu = np.linspace(rows["mu"].min() - margin, rows["mu"].max() + margin, 401)
    theory = _chiral_lines(rows, mu, mass) if mass > 0 else {}
    start, spread = rows["onset_mu"][0] / unit, rows["onset_mu_err"][0] / unit
    key: dict[str, dict[str, Any]] = {"λ = 0": {"color": "C0", "marker": "o", "ls": ""}}
    for axes, (name, label) in zip(
        figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0], panels.items(), strict=True
    ):
        # A ratio of two numbers that may both be zero says nothing.
        known = np.char.find(rows[f"{name}_flag"].astype(str), "flat") < 0
        if draw_points(axes, rows | {"x": np.where(known, rows["mu"] / unit, np.nan)}, "x", name, "C0", "o", 5):
            key["flagged"] = _FLAGGED | {"color": "C0"}
        axes.axhline(0, color="0.8", lw=0.8, zorder=0)
        axes.set(ylabel=label, xlim=(mu[0] / unit, mu[-1] / unit), ylim=axes.get_ylim())
        if name == "sound_speed_squared":
            axes.set_ylim(-0.05, np.clip(axes.get_ylim()[1], 0.4, 1.5))
            axes.axhline(1 / 3, **key.setdefault("$c_s^2 = 1/3$", {"color": "0.4", "ls": ":", "lw": 1}))
        if name in theory:
            axes.plot(mu / unit, theory[name], **key.setdefault("χPT, leading order", {"color": "C3", "lw": 1.2}))
        if math.isfinite(start):
            axes.axvspan(start - spread, start + spread, color="0.88", lw=0, zorder=0)
    if math.isfinite(start):
        key[f"onset {with_error(start, spread)}{flag_text(rows['onset_mu_flag'][0])}"] = {"color": "0.88", "lw": 8}
    figure.axes[-1].set_xlabel(r"$\mu/m_\pi$" if mass > 0 else LABELS["mu"])
    if units:
        add_mu_axis(figure.axes[0], units, unit)
    _legend(figure, key, scale_caption([units], {point.lattice[3]}) if units else None)
    return figure


def isospin_figures(
    ensembles: Sequence[Ensemble], limits: Sequence[ZeroSource], matter: Table, units: Mapping[Couplings, Units]
) -> Iterator[tuple[str, "Figure"]]:
    """Each with the name of its file."""
    for ensemble in ensembles:
        point = ensemble.point
        if len((density := spectral_density(own_tables(ensemble), point.pion_source, point.sites)).sigma):
            yield plot_name(_SPECTRUM, point), _spectrum_figure(point, density)
    for group in limits:
        yield plot_name(_EXTRAPOLATION, group.point), _extrapolation_figure(group)
    names = [name for name in PHYSICS if name in matter and name != "mu"]
    for values in dict.fromkeys(zip(*(matter[name].tolist() for name in names), strict=True)):
        key = dict(zip(names, values, strict=True))
        point, rows = Point.of(key | {"mu": 0}), matching(matter, key)
        for kind, labels in _PANELS.items():
            yield plot_name(kind, point, ["mu"]), _matter_figure(point, rows, labels, units.get(couplings(point)))
