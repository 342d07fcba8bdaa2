"""The table of masses, from a table of correlators. One rank."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ...lattice.fields.physics import as_stored_rows
from ...lattice.io.files.paths import PathLike, as_path
from ...lattice.io.hadron_tables import measurements_of
from ...lattice.io.tables import Table, table_from_rows, table_sort
from ...lattice.runtime.checks import whole_number
from ...lattice.runtime.errors import InputError
from ..statistics.gamma_method import MISSING
from .plots import draw_spectra
from .spectrum import MASSES, Spectrum, spectra

MASS_TABLE = table_sort("a table of hadron masses", "ensemble fields pion_mass_err nucleon_mass_flag")


def checked_window(window: Sequence[int] | None) -> tuple[int, int] | None:
    if window is None:
        return None
    if not isinstance(window, Sequence) or len(window) != 2:
        raise InputError(f"the window needs two times, the first and the last, not {window!r}")
    first = whole_number("the window's first time", window[0], 1)
    return first, whole_number("the window's last time", window[1], first + 1)


def _row(spectrum: Spectrum) -> dict[str, Any]:
    row = spectrum.labels | {"fields": spectrum.fields}
    for name in MASSES:
        fit = spectrum.fits.get(name)
        row |= (fit.mass if fit else MISSING.flagged(["mu"])).columns(name)
        row |= {f"{name}_{part}": getattr(fit, part, math.nan) for part in ("first", "last", "p")}
    return row


def hadron_masses(
    table: Mapping[str, ArrayLike],
    *,
    skip_fields: int = 0,
    window: Sequence[int] | None = None,
    plot: PathLike | None = None,
) -> Table:
    """The masses of the pion, the rho and the nucleon, and the PCAC mass, from a table of `solvers.hadron_correlators`.

    There is a row for each ensemble, and for each set of quarks and sources on it. Files must be in the order of their
    chain. The first `skip_fields` of each chain are left out. `window` is the first and last time of all fits, which
    are otherwise chosen for each. `plot` is a folder for pictures of the effective masses.
    """
    skip, notes = whole_number("skip_fields", skip_fields), list[str]()
    measurements = measurements_of(table, "the table of correlators")
    found = spectra(measurements, notes, skip, checked_window(window))
    if not found:
        raise InputError(f"there are no fields beyond the {skip} that are skipped" if skip else "the table has no rows")
    if any(one.labels["mu"] for one in found):
        notes.append(
            "at mu != 0 only the PCAC mass is fitted, because hadrons that go forward and backward in time have "
            "different energies there"
        )
    for note in dict.fromkeys(notes):
        warnings.warn(note, stacklevel=2)
    if plot is not None:
        draw_spectra(found, as_path(plot))
    return table_from_rows(as_stored_rows(map(_row, found)))
