"""Pictures of effective masses, each with its fit as a band over the window. A flagged fit is hatched."""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...lattice.fields.physics import later_values, value_text
from ...lattice.io.guard import check_outputs
from ...lattice.io.hadron_tables import key_of
from ...lattice.io.pictures import picture_sort
from ..plots.theory_plots import save_figure
from ..statistics.error_text import with_error
from .plateau import Plateau
from .spectrum import LABELS, Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MASS_PLOT = picture_sort(lambda *_: False)
_SYMBOLS = {"pion_mass": r"$am_\pi$", "rho_mass": r"$am_\rho$", "nucleon_mass": "$am_N$", "pcac_mass": "$am_{PCAC}$"}


def caption(labels: dict[str, Any]) -> str:
    """What a set of correlators is of, without what is as usual."""
    plain = {"kappa_spatial": labels.get("kappa"), "mu": 0, "boundary": "pppa", "smearing_radius": 0}
    shown = {name: labels[name] for name in ("kappa", *plain) if labels.get(name, plain.get(name)) != plain.get(name)}
    words = [f"{name} = {value_text(value)}" for name, value in (shown | later_values(labels)).items()]
    if "sources" in labels:
        words.append(f"{labels['sources']} {labels.get('source_type', '')} source" + "s" * (labels["sources"] != 1))
    ensemble = " ".join(
        str(labels[name]) for name in ("lattice", "ensemble") if labels.get(name, "unknown") != "unknown"
    )
    return ": ".join(part for part in (ensemble, ", ".join(words)) if part)


def _draw(axes: "Axes", name: str, fit: Plateau) -> None:
    from matplotlib.ticker import MaxNLocator

    (times, values, _), mass, errors = fit.series, fit.mass, np.nan_to_num(fit.errors)
    inside = (times >= fit.first) & (times <= fit.last)
    for chosen, face in (inside, "C0"), (~inside, "white"):
        axes.errorbar(times[chosen], values[chosen], errors[chosen], fmt="o", color="C0", mfc=face, ms=4, capsize=2)
    if inside.any():
        ends, error = [fit.first - 0.4, fit.last + 0.4], np.nan_to_num(mass.error)
        style = (
            {"facecolor": "none", "edgecolor": "C3", "hatch": "///"} if mass.flags else {"color": "C1", "alpha": 0.35}
        )
        axes.fill_between(ends, mass.value - error, mass.value + error, linewidth=0, **style)
        axes.plot(ends, [mass.value] * 2, color="C3" if mass.flags else "C1")
        # Early points may be far from the plateau, and would squeeze it into a line.
        near = times >= fit.first - 2
        low, high = (values - errors)[near].min(), (values + errors)[near].max()
        if (margin := 0.25 * (high - low)) > 1e-9:
            axes.set_ylim(low - margin, high + margin)
    p = f", p = {fit.p:.2f}" if np.isfinite(fit.p) else ""
    flags = f"  [{'+'.join(sorted(mass.flags))}]" if mass.flags else ""
    axes.set_title(f"{_SYMBOLS[name]} = {with_error(mass.value, mass.error)}{p}{flags}", fontsize="medium")
    axes.set(xlabel="$t/a$", ylabel=f"effective {_SYMBOLS[name]}", xlim=(0, times.max(initial=0) + 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _figure(spectrum: Spectrum) -> "Figure":
    from matplotlib.figure import Figure

    side = 2 if len(spectrum.fits) > 1 else 1
    figure = Figure(figsize=(9.6, 2.6 * side + 1.6), layout="constrained")
    for axes, (name, fit) in zip(figure.subplots(side, side, squeeze=False).flat, spectrum.fits.items(), strict=True):
        _draw(axes, name, fit)
    title = f"{caption(spectrum.labels)} ({spectrum.fields} field{'s' * (spectrum.fields > 1)})"
    figure.suptitle(title.replace("$", r"\$"), wrap=True)
    return figure


def _file_name(spectrum: Spectrum) -> str:
    """The checksum keeps apart sets that differ in what the name leaves out."""
    words = re.sub(r"[^A-Za-z0-9.]+", "_", caption(spectrum.labels).replace(" = ", ""))[:160]
    return f"masses_{words}_{zlib.crc32(repr(key_of(spectrum.labels, LABELS)).encode()):08x}.png"


def draw_spectra(spectra: Sequence[Spectrum], folder: Path) -> None:
    paths = [folder / _file_name(one) for one in spectra]
    check_outputs([(path, MASS_PLOT) for path in paths])
    for spectrum, path in zip(spectra, paths, strict=True):
        save_figure(_figure(spectrum), path)
