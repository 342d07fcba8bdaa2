"""Plots of an analysis: each ensemble's history, and each observable against μ beside the heavy-dense theory.

Flagged values have open symbols. Values that are flagged for their sign or overlap do not set the range of an axis.
"""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...lattice.fields.physics import DEFINITIONS, LATER, PHYSICS, later_values, name_words, notable
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.guard import Sort, check_outputs
from ...lattice.io.pictures import is_step, picture_sort
from ...lattice.io.run_rows import select
from ...lattice.io.tables import Table
from ..arrays import Real
from ..plots.theory_plots import save_figure
from ..static.heavy_dense import equal_flavours
from .ensemble import Ensemble
from .point import Point
from .replica import Replica
from .scan_landmarks import SATURATION, hole_fit_start
from .unit_axes import EXTRA_HEIGHT, add_unit_axes, converted, factors, physical_label, scale_caption, spacing_text
from .units import Couplings, Units, couplings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LABELS = {
    "plaquette": "plaquette",
    "polyakov_isospin": r"$\langle L \rangle$, phase-quenched",
    "isospin_density": "$n_I$",
    "isospin_density_local_variance": "variance of $n_I(x)$ over the sites",
    "isospin_density_variance": r"$\Omega\,(\langle n_I^2 \rangle - \langle n_I \rangle^2)$",
    "condensate": r"$\langle \bar\psi \psi \rangle$",
    "isospin_condensate": r"$\langle \bar\psi \gamma_4 \tau_3 \psi \rangle$",
    "pion_condensate": "pion condensate",
    "pion_condensate_spectral": r"$\pi\rho(0)$",
    "sign": "average sign",
    "quark_density": "$n_q$",
    "density_difference": "$n_q - n_I$",
    "polyakov": r"$\langle L \rangle$",
    "polyakov_conj": r"$\langle L^* \rangle$",
    "hole_density": "$12 - n_I$",
    "mu": r"$a\mu$",
}
_HISTORY_LABELS = {"plaquette": "plaquette", "polyakov_re": "Re $L$", "dH": "$dH$"}
_MEASUREMENT_LABELS = {"isospin_density": "$n_I$", "det_phase": r"cos $2\varphi$"}
_OWN = "observable_"  # before the names of the plots of a user's observables
ISOSPIN_PLOTS = ("singular_values", "extrapolation", "condensation", "equation_of_state")
_MOST_OWN_PANELS = 8  # in a history
# The later parameters beside which the heavy-dense curve is still a limit. It is at β = 0 and λ = 0.
_VANISH_IN_THE_LIMIT = ("gauge_action", "pion_source_on")
_LEGEND_WIDTH = 90  # characters
_PLOT = picture_sort(
    lambda x, y: (is_step(x, 6.8) and is_step(y, 4.9, 0.1)) or (is_step(x, 8.0) and is_step(y, 2.5, 1.5))
)


def heavy_dense_curves(kappa: float, nt: int, volume: int, mu: Real) -> Table:
    """Two static flavours at β = 0, under the names of an analysis."""
    exact = equal_flavours({"kappa": np.full(len(mu), kappa), "nt": np.full(len(mu), nt), "mu": mu}, 2, volume)
    # Sites are independent, and the density does not depend on the time.
    site_variance = exact["isospin_density_local_variance"]
    return exact | {
        "mu": mu,
        "isospin_density_local_variance": site_variance * (1 - 1 / volume),
        "isospin_density_variance": site_variance * nt,
        "density_difference": exact["quark_density"] - exact["isospin_density"],
        "hole_density": SATURATION - exact["isospin_density"],
    }


def matching(table: Table, values: dict[str, Any]) -> Table:
    return select(table, np.all([table[name] == value for name, value in values.items()], axis=0)) if table else {}


def _as_typed(text: str) -> str:
    """A user's text, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")


def caption(key: dict[str, Any], names: Sequence[str], with_defaults: bool = False) -> str:
    """`with_defaults` also states the later parameters that are at their defaults, if they have an effect."""
    texts = {"lattice": key["lattice"]}
    active = {n: v for n, v in key.items() if n in LATER and v != "" and not DEFINITIONS[n].is_idle(key)}
    for name, value in (notable(key) | active if with_defaults else notable(key)).items():
        texts[name] = f"{DEFINITIONS[name].symbol or name} = {value if isinstance(value, str) else format(value, 'g')}"
    if "terms" in texts:
        texts["terms"] = _as_typed(key["terms"])
    return ", ".join(texts[name] for name in names if name in texts)


def _with_holes(table: Table) -> Table:
    if not table:
        return table
    shared = {f"hole_density{end}": table[f"isospin_density{end}"] for end in ("_err", "_flag")}
    return table | shared | {"hole_density": SATURATION - table["isospin_density"]}


class _Scan:
    """The rows of the three tables that belong to one scan in μ, and its heavy-dense curves."""

    def __init__(self, key: dict[str, Any], table: Table, reweighted: Table, landmarks: Table, mu: Real) -> None:
        self.key = key
        self.rows = _with_holes(matching(table, key))
        origin = {"ensemble_" * (name == "pion_source") + name: value for name, value in key.items()}
        self.reweighted = _with_holes(matching(reweighted, origin | {"pion_source": 0}))
        self.landmarks = {name: values[0] for name, values in matching(landmarks, key).items() if len(values)}
        self.nt = int(self.rows["nt"][0])
        # The parameters that the heavy-dense theory does not have.
        self.beyond_theory = [name for name in later_values(key) if key["kappa"] and name not in _VANISH_IN_THE_LIMIT]
        has_theory = key["kappa"] and not self.beyond_theory
        self.theory = heavy_dense_curves(key["kappa"], self.nt, int(self.rows["volume"][0]), mu) if has_theory else {}
        self.mu_unit = 1.0  # of the plot, in which the tables are

    def convert(self, units: Units) -> None:
        """To physical units, for a plot with several scales."""
        by = factors(units)
        self.rows, self.reweighted, self.theory = (converted(t, by) for t in (self.rows, self.reweighted, self.theory))
        self.mu_unit = by["mu"]


def draw_points(axes: "Axes", rows: Table, x: str, y: str, colour: str, marker: str, size: float) -> bool:
    """Returns whether any point is flagged."""
    if y not in rows:
        return False
    flags = rows[f"{y}_flag"].astype(str)
    wild = (np.char.find(flags, "overlap") >= 0) | ((np.char.find(flags, "sign") >= 0) & (y != "sign"))
    flagged = (flags != "ok") & (flags != "missing")
    for chosen, face in ((flags == "ok", colour), (flagged & ~wild, "white"), (wild, "white")):
        if chosen.any():
            limits = axes.dataLim.frozen()
            style: dict[str, Any] = {"color": colour, "mfc": face, "ms": size, "alpha": 0.45 if chosen is wild else 1}
            axes.errorbar(rows[x][chosen], rows[y][chosen], rows[f"{y}_err"][chosen], fmt=marker, lw=1, **style)
            if chosen is wild and np.isfinite(limits.intervaly).all():
                axes.dataLim.intervaly = limits.intervaly
    return bool(flagged.any())


def flag_text(*flags: str) -> str:
    words = sorted({word for flag in flags for word in flag.split("+")} - {"ok", "missing"})
    return f" (flagged: {', '.join(words)})" if words else ""


def _draw_landmarks(axes: "Axes", scan: _Scan, y: str, colour: str, key: dict[str, dict[str, Any]]) -> None:
    marks = scan.landmarks
    if np.isfinite(place := marks.get("sign_minimum_mu", np.nan)):
        axes.axvline(place * scan.mu_unit, color=colour, ls=":", lw=1)
        key["first minimum of the sign" + flag_text(marks["sign_minimum_mu_flag"])] = {"ls": ":", "lw": 1}
    if y == "hole_density" and np.isfinite(marks.get("hole_charge", np.nan)):
        mu = np.array([hole_fit_start(scan.key["kappa"]), np.abs(scan.rows["mu"]).max() / scan.mu_unit])
        holes = np.exp(marks["hole_log_amplitude"] + scan.nt * marks["hole_charge"] * mu)
        axes.plot(mu * scan.mu_unit, holes, "--", color=colour)
        label = f"fit, $Q$ = {marks['hole_charge']:.3f} ± {marks['hole_charge_err']:.3f}"
        key[label + flag_text(marks["hole_charge_flag"])] = {"ls": "--", "color": colour}


def _observable_figure(scans: Sequence[_Scan], units: Sequence[Units], x: str, y: str) -> "Figure":
    """`units` is empty, or has those of each scan."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    varying = [name for name in scans[0].key if len({caption(scan.key, [name]) for scan in scans}) > 1]
    labels = [caption(s.key, varying, True) or ("no own terms" if "terms" in varying else "simulation") for s in scans]
    scales = list(dict.fromkeys(units))
    if len(scales) > 1:
        labels = [f"{label}, {spacing_text(one)}" for label, one in zip(labels, units, strict=True)]
    columns = 1 if "terms" in varying else min(max(_LEGEND_WIDTH // (max(map(len, labels)) + 4), 1), 3)
    height = 4.8 + 0.1 * len(scans) * (1 if columns > 1 else 2) + EXTRA_HEIGHT * (len(scales) == 1)
    figure = Figure(figsize=(6.8, height), layout="constrained")
    scale = "log" if y == "hole_density" else "linear"
    axes = figure.add_subplot(xlabel=LABELS[x], ylabel=LABELS.get(y, y), yscale=scale)
    axes.set_title(caption(scans[0].key, [name for name in scans[0].key if name not in varying]), wrap=True)
    if len(scales) == 1:
        add_unit_axes(axes, scales[0], x, y)
    elif scales:
        axes.set(xlabel=physical_label(x, axes.get_xlabel()), ylabel=physical_label(y, axes.get_ylabel()))
    named: dict[str, dict[str, Any]] = {}
    key: dict[str, dict[str, Any]] = {}
    for number, scan in enumerate(scans):
        colour, marker = f"C{number % 10}", "os^vP"[number // 10 % 5]
        named[labels[number]] = {"color": colour, "marker": marker, "ls": ""}
        if y in scan.theory and y in LABELS:
            axes.plot(scan.theory[x], scan.theory[y], color=colour, lw=1, alpha=0.7)
            key["heavy-dense theory at β = 0"] = {"lw": 1}
        flagged = draw_points(axes, scan.rows, x, y, colour, marker, 5)
        flagged |= draw_points(axes, scan.reweighted, x, y, colour, "D", 3)
        if len(scan.reweighted.get(y, ())):
            key["reweighted" + " to λ = 0" * bool(scan.key["pion_source"])] = {"marker": "D", "ms": 3, "ls": ""}
        if flagged:
            key["flagged"] = {"marker": "o", "mfc": "white", "ls": ""}
        if x == "mu":
            _draw_landmarks(axes, scan, y, colour, key)
    if x == "mu" and len(scales) == 1 and scales[0].has_pion:
        onset, (left, right) = scales[0].pion_mass.value / 2, axes.get_xlim()
        if left < onset < right:
            key[r"$\mu = m_\pi/2$"] = {"ls": "-.", "lw": 0.8, "color": "0.5"}
            axes.axvline(onset, **key[r"$\mu = m_\pi/2$"])
    handles = [Line2D([], [], label=label, **{"color": "0.3", **style}) for label, style in (named | key).items()]
    legend = figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")
    if scales:
        legend.set_title(scale_caption(scales, {scan.nt for scan in scans}))
        legend.get_title().set(multialignment="center", fontsize="small")
    return figure


def _observable_figures(
    table: Table,
    reweighted: Table,
    landmarks: Table,
    own: Sequence[str],
    scales: Mapping[Couplings, Units] | None = None,
) -> Iterator[tuple[str, "Figure"]]:
    names = [name for name in PHYSICS if name in table and name != "mu"]
    keys = dict.fromkeys(zip(*(table[name].tolist() for name in names), strict=True))
    simulated = np.append(table["mu"], reweighted.get("mu", ()))
    margin = 0.0 if np.ptp(simulated) else 0.25
    mu = np.linspace(simulated.min() - margin, simulated.max() + margin, 241)
    scans = [_Scan(dict(zip(names, key, strict=True)), table, reweighted, landmarks, mu) for key in keys]
    units = [scales[couplings(Point.of({"mu": 0, **scan.key}))] for scan in scans] if scales else []
    if len(set(units)) > 1:
        for scan, one in zip(scans, units, strict=True):
            scan.convert(one)
    if beyond := sorted({name for scan in scans for name in scan.beyond_theory}):
        warnings.warn(
            f"the plots have no heavy-dense curve for ensembles with {' or '.join(beyond)}, because that theory has "
            "only plain Wilson quarks",
            stacklevel=1,
        )
    for name in LABELS:
        is_trivial = name == "pion_condensate" and not table["pion_source"].any()
        if f"{name}_err" in table and np.isfinite(table[name]).any() and not is_trivial:
            yield name, _observable_figure(scans, units, "mu", name)
    for name in own:
        if np.isfinite(table[name]).any():
            yield _OWN + name, _observable_figure(scans, units, "mu", name)
    if landmarks and np.isfinite(table["sign"]).any():
        yield "sign_against_density", _observable_figure(scans, units, "isospin_density", "sign")
    if landmarks and np.isfinite(landmarks["hole_charge"]).any():
        yield "hole_density", _observable_figure(scans, units, "mu", "hole_density")


def _series(replica: Replica, own: tuple[float, float]) -> dict[str, tuple[Any, Any]]:
    """Trajectories and values, by their label."""
    series = {}
    for table, labels in (
        (replica.whole_history, _HISTORY_LABELS),
        (replica.measurements.get(own, {}), _MEASUREMENT_LABELS),
    ):
        for name, label in labels.items():
            if name in table and np.isfinite(table[name]).any():
                series[label] = table["trajectory"], np.cos(2 * table[name]) if name == "det_phase" else table[name]
    observed = replica.observables
    for name in [name for name in observed if name != "trajectory"][:_MOST_OWN_PANELS]:
        if (present := np.isfinite(observed[name])).any():
            series[name] = observed["trajectory"][present], observed[name][present]
    return series


def _retunings(history: Table) -> list[tuple[int, int]]:
    """The first and the last trajectory of each."""
    edges = np.flatnonzero(np.diff(history["stage"] == "retune", prepend=False, append=False))
    return list(zip(history["trajectory"][edges[::2]], history["trajectory"][edges[1::2] - 1], strict=True))


def _history_figure(ensemble: Ensemble, flags: Sequence[str]) -> "Figure":
    from matplotlib.figure import Figure

    point, replicas = ensemble.point, ensemble.replicas
    series = [_series(replica, (point.mu, point.pion_source)) for replica in replicas]
    labels = list(dict.fromkeys(label for one in series for label in one))
    figure = Figure(figsize=(8, 1.5 * len(labels) + 1))
    panels = dict(zip(labels, figure.subplots(len(labels), sharex=True), strict=True))
    # A fixed layout: there is one of these figures for each point of a scan, and fitting it would double the cost.
    figure.subplots_adjust(0.11, 0.55 / figure.get_figheight(), 0.97, 1 - 0.65 / figure.get_figheight(), hspace=0.12)
    start = max(replica.history["trajectory"][0] for replica in replicas)
    for label, axes in panels.items():
        analysed = []
        for number, (replica, one) in enumerate(zip(replicas, series, strict=True)):
            if label in one:
                trajectories, values = one[label]
                style = "-" if label in _HISTORY_LABELS.values() else ".-"
                axes.plot(
                    trajectories, values, style, lw=0.6, ms=2, color=f"C{number % 10}", label=f"seed {replica.seed}"
                )
                analysed.append(values[(trajectories >= start / 2) & np.isfinite(values)])
        # The first trajectories of a hot start are far off, and would flatten the rest.
        if len(shown := np.concatenate(analysed)) and (spread := np.ptp(shown)) > 1e-9:
            axes.set_ylim(shown.min() - 0.2 * spread, shown.max() + 0.2 * spread)
        axes.axvspan(0, start - 0.5, color="0.9", lw=0)
        for first, last in {span for replica in replicas for span in _retunings(replica.whole_history)}:
            axes.axvspan(first - 0.5, last + 0.5, color="0.9", lw=0)
        axes.set(ylabel=label, xmargin=0)
    figure.axes[-1].set_xlabel("trajectory (grey: left out)")
    figure.suptitle(
        _as_typed(point.label()) + flag_text(*flags), fontsize="medium", y=1 - 0.1 / figure.get_figheight(), wrap=True
    )
    if 1 < len(replicas) <= 10:
        figure.axes[0].legend(
            loc="lower center", bbox_to_anchor=(0.5, 0.95), ncols=10, frameon=False, fontsize="x-small"
        )
    return figure


def plot_name(kind: str, point: Point, without: Sequence[str] = ()) -> str:
    words = name_words({name: value for name, value in point.values().items() if name not in without})
    return "_".join([kind, shape_text(point.lattice), *words])


def plot_outputs(folder: Path, own: Sequence[str] = ()) -> list[tuple[Path, Sort]]:
    """The files that the plots of any analysis may replace in `folder`, for `check_outputs`, and those of `own`."""
    names = [name for name in (*LABELS, "sign_against_density") if name != "mu"] + [_OWN + name for name in own]
    kinds = ("history", *ISOSPIN_PLOTS) if os.access(folder, os.R_OK) else ()
    of_points = sorted(path for kind in kinds for path in folder.glob(f"{kind}_*x*x*x*_beta*.png"))
    return [(path, _PLOT) for path in (*(folder / f"{name}.png" for name in names), *of_points)]


def plot_analysis(
    table: Table,
    reweighted: Table,
    landmarks: Table,
    ensembles: Sequence[Ensemble],
    folder: Path,
    own: Sequence[str],
    units: Mapping[Couplings, Units],
    further: Iterable[tuple[str, "Figure"]],
) -> list[Path]:
    """Write NAME.png for each observable that has a value, history_ENSEMBLE.png and `further`, and return the files.

    The columns `own` are a user's observables, and go to observable_NAME.png.
    """
    check_outputs(plot_outputs(folder, own))
    files = []
    flags = zip(*(table[f"{name}_flag"] for name in ("plaquette", "exp_minus_dH", "acceptance")), strict=True)
    histories = (
        (plot_name("history", e.point), _history_figure(e, own)) for e, own in zip(ensembles, flags, strict=True)
    )
    for figures in (_observable_figures(table, reweighted, landmarks, own, units), histories, further):
        for name, figure in figures:
            files.append(folder / f"{name}.png")
            save_figure(figure, files[-1])
    return files
