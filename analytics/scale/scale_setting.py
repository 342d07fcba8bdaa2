"""From a user's choice of the scale to the `Units` of each set of couplings. One rank.

The spacing is a = √t₀ / √(t₀/a²), with the same physical √t₀ at every quark mass, or else it is given.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from ...lattice.io.files.paths import PathLike, as_paths
from ...lattice.runtime.checks import real_number, whole_number
from ...lattice.runtime.errors import InputError
from ..ensembles.ensemble import Ensemble, NoProductionError
from ..ensembles.point import Point
from ..ensembles.units import Couplings, Units, couplings, times_power
from ..grids.ranges import checked_number
from ..statistics.error_text import with_error
from ..statistics.gamma_method import MISSING, Estimate
from .cold_runs import cold_ensembles, cold_pion_mass, cold_t0, differences, name_of

# In fm, for two flavours at the physical point, and for the pure gauge theory.
SQRT_T0, _QUENCHED_SQRT_T0 = Estimate(0.1539, 0.0012), Estimate(0.1638, 0.0010)
SOURCE = "arXiv:1401.3270"
# Wide enough for any number of flavours. It excludes t₀ in fm², √(8t₀), and √t₀ in 1/GeV.
_SQRT_T0_RANGE = (0.1, 0.3)
# In MeV. Above it, the radius of the flow at t₀ is more than `BOX_FRACTION` of the time extent.
_WARM = 160
_SMALL_BOX = 4  # m_π L
_COARSE_T0 = 1  # t₀/a²


def _measured(name: str, value: float, error: float | None) -> Estimate:
    error = real_number(f"{name}_err", 0 if error is None else error, 0)
    if error >= value:
        raise InputError(f"{name}_err is {error:g}, but must be less than {name}, which is {value:g}. Both are in fm")
    return Estimate(value, error)


@dataclass(frozen=True)
class ScaleChoice:
    """The keywords of `analyze` that concern the scale, checked."""

    folders: tuple[Path, ...]
    skip: int
    spacing: Estimate | None
    sqrt_t0: Estimate

    @classmethod
    def of(
        cls,
        skip: int = 0,
        *,
        scale: PathLike | Iterable[PathLike] | None = None,
        scale_skip: int | None = None,
        spacing: float | None = None,
        spacing_err: float | None = None,
        sqrt_t0: float | None = None,
        sqrt_t0_err: float | None = None,
    ) -> "ScaleChoice":
        if spacing is None and spacing_err is not None:
            raise InputError("--spacing-err needs --spacing")
        if scale is None and scale_skip is not None:
            raise InputError("--scale-skip needs --scale")
        if (sqrt_t0, sqrt_t0_err) != (None, None) and (scale is None or spacing is not None):
            raise InputError("--sqrt-t0 and its error have an effect only with --scale, and without --spacing")
        if sqrt_t0 is None:
            root = _measured("sqrt_t0", SQRT_T0.value, SQRT_T0.error if sqrt_t0_err is None else sqrt_t0_err)
        else:
            root = _measured("sqrt_t0", real_number("sqrt_t0 (in fm)", sqrt_t0, *_SQRT_T0_RANGE), sqrt_t0_err)
        if spacing is not None:
            spacing = checked_number("spacing", real_number("spacing", spacing))
        return cls(
            () if scale is None else tuple(as_paths(scale)),
            skip if scale_skip is None else whole_number("scale_skip", scale_skip, 0, 10**12),
            None if spacing is None else _measured("spacing", spacing, spacing_err),
            root,
        )

    @property
    def is_made(self) -> bool:
        return bool(self.folders or self.spacing)

    def units(self, points: Collection[Point], notes: list[str]) -> dict[Couplings, Units]:
        """For the couplings of each of the points. It is empty if no scale was chosen."""
        if not self.is_made:
            return {}
        examples = {couplings(point): point for point in points}
        if self.spacing:
            _check_one_spacing(list(examples), notes)
        own: list[str] = []
        try:
            colds = cold_ensembles(self.folders, points, self.skip, own) if self.folders else {}
        except NoProductionError as error:
            advice = "; give a smaller --scale-skip" * bool(self.skip)
            raise InputError(f"the scale cannot be set: {error}{advice}") from None
        found = {key: self._units(point, colds.get(key), own) for key, point in examples.items()}
        notes += [note for note in dict.fromkeys(own) if note not in notes]
        return found

    def _units(self, point: Point, cold: Ensemble | None, notes: list[str]) -> Units:
        if self.spacing:
            units = Units(self.spacing)
        else:
            assert cold
            units = self._from_t0(cold, notes)
        if point.kappa_spatial != point.kappa:
            units = replace(units, spacing=units.spacing.flagged(["anisotropic"]))
            notes.append(
                f"flag 'anisotropic' on the spacing at kappa = {point.kappa:g}, kappa_spatial = "
                f"{point.kappa_spatial:g}: the spacings in space and in time then differ, but one value is used for "
                "both. Ratios of mu to the pion mass are not affected"
            )
        if not cold:
            return units
        mass, reason = cold_pion_mass(cold, notes)
        if reason and self.spacing:
            raise InputError(f"with --spacing, --scale gives only the pion mass, but {reason}")
        notes += [reason] * bool(reason and point.kappa)
        return _with_box_checked(replace(units, pion_mass=mass, cold=cold.point), cold, notes)

    def _from_t0(self, cold: Ensemble, notes: list[str]) -> Units:
        t0 = cold_t0(cold, self.skip, notes)
        root = Estimate(math.sqrt(t0.value), t0.error / (2 * math.sqrt(t0.value)), flags=t0.flags)
        if t0.value < _COARSE_T0:
            notes.append(
                f"{name_of(cold)}: t0 = {t0.value:.2f} a² is below a², so the spacing has a large discretisation "
                "error, which is not included. A larger beta gives a finer lattice"
            )
        if not cold.point.kappa and self.sqrt_t0.value == SQRT_T0.value:
            notes.append(
                f"{name_of(cold)} has no quarks, but the default sqrt(t0) is that of two flavours. For the pure gauge "
                f"theory, {SOURCE} has --sqrt-t0 {_QUENCHED_SQRT_T0.value} --sqrt-t0-err {_QUENCHED_SQRT_T0.error}"
            )
        return Units(times_power(self.sqrt_t0, root, -1), t0=t0, sqrt_t0=self.sqrt_t0)


def _check_one_spacing(sets: list[Couplings], notes: list[str]) -> None:
    """One spacing for all quark masses is a usual convention. For any other coupling it is wrong."""
    differing = {name: text for other in sets for name, text in differences(other, sets[0]).items()}
    if others := [text for name, text in differing.items() if name not in ("kappa", "kappa_spatial")]:
        raise InputError(
            f"one --spacing cannot hold for all these ensembles: some have {'; '.join(others)}. Analyse them apart, or "
            "give a --scale for each set of couplings instead"
        )
    if differing:
        notes.append("one --spacing is used for ensembles with different kappa, although the spacing depends on kappa")


def pion_box(units: Units) -> Estimate:
    """m_π L of the cold run, with its shortest spatial extent."""
    return times_power(Estimate(min(units.cold.lattice[:3]), 0.0), units.pion_mass, 1) if units.cold else MISSING


def _with_box_checked(units: Units, cold: Ensemble, notes: list[str]) -> Units:
    *space, nt = cold.point.lattice
    temperature = units.temperature(nt)
    if temperature.value > _WARM or "warm" in units.t0.flags:
        notes.append(
            f"{name_of(cold)} is not cold: it has T = {with_error(temperature.value, temperature.error)} MeV, so what "
            "comes from it is flagged 'warm'. Use a run with a longer time extent"
        )
        spacing = units.spacing if units.t0 is MISSING else units.spacing.flagged(["warm"])
        units = replace(units, spacing=spacing, pion_mass=units.pion_mass.flagged(["warm"] * units.has_pion))
    elif nt < min(space):
        notes.append(
            f"{name_of(cold)} may not be cold: it has T = {with_error(temperature.value, temperature.error)} MeV, and "
            "its time extent is the shortest. Use a run with a longer time extent"
        )
    if (box := pion_box(units).value) < _SMALL_BOX:
        notes.append(
            f"{name_of(cold)}: m_pi L = {box:.1f} is below {_SMALL_BOX}, so the pion mass may be larger than in an "
            "infinite volume. Use a larger lattice"
        )
    return units
