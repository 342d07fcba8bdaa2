"""Sort measurements into sets that may be averaged, and fit the masses of each set. One rank.

Fields are averaged only if their ensemble, lattice, quarks and sources agree. The runs of one ensemble are replicas.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...lattice.io.hadron_tables import QUARKS, SOURCES, Measurement
from ..statistics.gamma_method import Samples
from .effective import meson_masses, nucleon_masses, pcac_masses
from .plateau import Plateau, fit_plateau

MASSES = ("pion_mass", "rho_mass", "nucleon_mass", "pcac_mass")
LABELS = ("ensemble", "lattice", *QUARKS, *SOURCES)
_DIGITS = 12  # of the plaquette, which tells one field from another


@dataclass(frozen=True)
class Spectrum:
    """At μ ≠ 0, `fits` has only the PCAC mass: hadrons that go forward and backward then have different energies."""

    labels: dict[str, Any]
    fields: int
    fits: dict[str, Plateau]


def _replicas(measurements: Sequence[Measurement], skip: int, notes: list[str]) -> list[list[Measurement]]:
    """Each field once. Those of a run are in the order of its trajectories, and files stay in their order."""
    runs: dict[Any, list[Measurement]] = {}
    fields: set[Any] = set()
    for one in measurements:
        first = one.rows[0]
        field = round(first["plaquette"], _DIGITS) if "plaquette" in first else one.values().tobytes()
        if field not in fields:
            runs.setdefault(first.get("run"), []).append(one)
        fields.add(field)
    if repeats := len(measurements) - len(fields):
        notes.append(f"{repeats} of {len(measurements)} fields repeat others, and are left out of the fits")
    chains = (sorted(run, key=lambda one: one.rows[0].get("trajectory", 0))[skip:] for run in runs.values())
    # The estimate of an error depends a little on the order of the replicas, which must not follow their names.
    return sorted(filter(None, chains), key=lambda chain: chain[0].rows[0]["pion_correlator"])


def _spectrum(replicas: list[list[Measurement]], window: tuple[int, int] | None) -> Spectrum:
    labels = replicas[0][0].labels
    clocks = [[one.rows[0].get("trajectory") or place for place, one in enumerate(chain)] for chain in replicas]
    samples = Samples([{"trajectory": np.array(clock)} for clock in clocks], ["trajectory"])
    pion, rho, axial, nucleon, partner = np.stack([one.values() for chain in replicas for one in chain], axis=1)
    series = {}
    if not labels["mu"]:
        series["pion_mass"], series["rho_mass"] = meson_masses(pion), meson_masses(rho)
        series["nucleon_mass"] = nucleon_masses(nucleon, partner, -1 if labels["boundary"][3] == "a" else 1)
    series["pcac_mass"] = pcac_masses(axial, pion, labels["mu"])
    counts = [len(chain) for chain in replicas]
    fits = {name: fit_plateau(one, samples, counts, window) for name, one in series.items()}
    if "nucleon_mass" in fits and "a" in labels["boundary"][:3]:
        fits["nucleon_mass"] = replace(fits["nucleon_mass"], mass=fits["nucleon_mass"].mass.flagged(["moving"]))
    return Spectrum({name: labels[name] for name in LABELS if name in labels}, samples.count, fits)


def spectra(
    measurements: Iterable[Measurement], notes: list[str], skip: int = 0, window: tuple[int, int] | None = None
) -> list[Spectrum]:
    """Without the first `skip` fields of each chain."""
    groups: dict[tuple[Any, ...], list[Measurement]] = {}
    for one in measurements:
        groups.setdefault(one.key(LABELS), []).append(one)
    chains = [_replicas(group, skip, notes) for group in groups.values()]
    if not all(chains):
        notes.append(f"{chains.count([])} of {len(chains)} fits are left out, as all their fields are skipped")
    return [_spectrum(replicas, window) for replicas in chains if replicas]
