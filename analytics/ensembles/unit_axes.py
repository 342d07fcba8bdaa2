"""Physical units in the plots of an analysis.

Ensembles with one scale keep their axes in lattice units, and get further ones. With several scales no such axis
exists, so the points themselves are converted. Error bars never include the error of the scale; the legend states it.
μ is in MeV, and densities are in GeV³.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ...lattice.io.tables import Table
from ..statistics.error_text import with_error
from ..statistics.gamma_method import Estimate
from .units import DENSITIES, Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIMENSIONS = {"mu": 1, **dict.fromkeys(DENSITIES, 3)}
_ONE = Estimate(1.0, 0.0)
_SECOND_AXIS = 36  # points above the first
EXTRA_HEIGHT = 1.2  # inches


def factors(units: Units) -> dict[str, float]:
    """From lattice units to those of the plots, for each quantity that has physical units."""
    return {name: units.in_mev(_ONE, power).value / (1e9 if power == 3 else 1) for name, power in _DIMENSIONS.items()}


def converted(table: Table, by: dict[str, float]) -> Table:
    names = ((name + end, factor) for name, factor in by.items() for end in ("", "_err"))
    return table | {name: factor * table[name] for name, factor in names if name in table}


def physical_label(name: str, label: str) -> str:
    if name not in _DIMENSIONS:
        return label
    return r"$\mu$ [MeV]" if name == "mu" else f"{label} [GeV$^3$]"


def _text(estimate: Estimate, unit: str) -> str:
    flags = f" (flagged: {', '.join(sorted(estimate.flags))})" * bool(estimate.flags)
    return f"{with_error(estimate.value, estimate.error)} {unit}{flags}"


def spacing_text(units: Units) -> str:
    return f"$a$ = {_text(units.spacing, 'fm')}"


def scale_caption(units: Sequence[Units], nts: set[int]) -> str:
    """Above the legend of a plot with these distinct scales and time extents."""
    if len(units) > 1:
        return "error bars do not include the errors of $a$"
    parts = [spacing_text(one := units[0])]
    for nt in nts if len(nts) == 1 else ():
        value, error = one.temperature(nt).value, one.temperature(nt).error
        parts.append(f"$T$ = {with_error(value if error else round(value, 1), error)} MeV")
    if one.has_pion:
        parts.append(rf"$m_\pi$ = {_text(one.in_mev(one.pion_mass), 'MeV')}")
    lines = ", ".join(parts) if not (one.spacing.flags or one.pion_mass.flags) else ",\n".join(parts)
    return f"{lines}\nerror bars do not include the error of the scale"


def _uncertain(label: str, unit: Estimate) -> str:
    """The label of an axis, with the relative error of its unit."""
    return f"{label} (±{100 * unit.error / unit.value:.2g}%)" if unit.error > 0 else label


def _scaling(factor: float) -> Any:
    return lambda value: value * factor, lambda value: value / factor


def add_unit_axes(axes: "Axes", units: Units, x: str, y: str) -> None:
    """Beside axes in lattice units that have their labels."""
    sides: list[tuple[str, str, Any, str]] = [
        (x, axes.get_xlabel(), axes.secondary_xaxis, "top"),
        (y, axes.get_ylabel(), axes.secondary_yaxis, "right"),
    ]
    for name, label, make, side in sides:
        if name in _DIMENSIONS:
            unit = units.in_mev(_ONE, _DIMENSIONS[name])
            further = make(side, functions=_scaling(factors(units)[name]))
            (further.set_xlabel if side == "top" else further.set_ylabel)(_uncertain(physical_label(name, label), unit))
    if x == "mu" and units.has_pion:
        further = axes.secondary_xaxis("top", functions=_scaling(1 / units.pion_mass.value))
        further.spines["top"].set_position(("outward", _SECOND_AXIS))
        further.set_xlabel(_uncertain(r"$\mu/m_\pi$", units.pion_mass))


def add_mu_axis(axes: "Axes", units: Units, unit: float) -> None:
    """In MeV, above an axis that shows aμ/`unit`."""
    further = axes.secondary_xaxis("top", functions=_scaling(factors(units)["mu"] * unit))
    further.set_xlabel(_uncertain(physical_label("mu", ""), units.in_mev(_ONE)))
