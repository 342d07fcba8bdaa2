"""The pion mass of an ensemble, from the correlators that its run folders keep. One rank."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...lattice.io.guard import KEPT_HADRONS
from ...lattice.io.hadron_tables import QUARKS, Measurement, kept_measurements, key_of, match_measurements
from ...lattice.io.run_rows import trajectories_text
from ...lattice.io.tables import Table
from ..statistics.gamma_method import MISSING, Estimate
from .spectrum import spectra


def _of_run(run: Path, history: Table, physics: Mapping[str, Any], notes: list[str]) -> list[Measurement]:
    # Without a pion source, it does not matter on which sites the ensemble has one.
    wanted = key_of({name: value for name, value in physics.items() if name != "pion_source_on"}, QUARKS)
    alike = [one for one in kept_measurements(run) if one.key(QUARKS) == wanted]
    _, known, foreign = match_measurements(alike, history)
    if foreign.any():
        numbers = [one.rows[0]["trajectory"] for one, is_foreign in zip(alike, foreign, strict=True) if is_foreign]
        notes.append(
            f"{run / KEPT_HADRONS}: the rows of {trajectories_text(numbers)} are left out. They have another plaquette "
            "than history.csv, so they are not of this chain"
        )
    own = (one for one, is_own in zip(alike, known & ~foreign, strict=True) if is_own)
    return [Measurement([row | {"run": str(run)} for row in one.rows]) for one in own]


def kept_pion_mass(histories: Mapping[Path, Table], physics: Mapping[str, Any], notes: list[str]) -> Estimate:
    """a m_π of the quarks in `physics`, such as `Point.values()`. It is flagged `missing` if no run has them at μ = 0.

    `histories` has the folder of each replica, with the trajectories to use, such as `Replica.history`. Of several
    sets of sources, the one with the fewest flags and then the smallest error is taken.
    """
    measurements = [one for run, history in histories.items() for one in _of_run(run, history, physics, notes)]
    masses = [one.fits["pion_mass"].mass for one in spectra(measurements, notes) if "pion_mass" in one.fits]
    return min(masses, key=lambda mass: (not mass.error > 0, len(mass.flags), mass.error), default=MISSING)
