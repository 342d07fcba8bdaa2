"""Read run folders into ensembles: the production of all chains with equal physics, each trajectory once.

Chains that differ in their seed are replicas. Whatever is left out is told in a note. Folders are only read, and may
belong to a running job.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ...lattice.io.run_rows import length, read_history
from ...lattice.io.run_rows import select as select
from ...lattice.io.run_search import find_runs
from ...lattice.runtime.errors import InputError
from .own_observables import of_production, read_observables
from .point import Point, UnknownPhysicsError, read_point
from .replica import Replica, own_measurements, production, read_measurement_tables
from .shared_noise import independent_runs


class NoProductionError(InputError):
    """The runs are sound, but have nothing to analyse yet."""


@dataclass(frozen=True)
class Ensemble:
    point: Point
    replicas: tuple[Replica, ...]


def read_ensembles(paths: Iterable[Path], skip: int, notes: list[str]) -> list[Ensemble]:
    """The ensembles in order, without the first `skip` trajectories of each chain's production."""
    chains: dict[Point, dict[int, list[Replica]]] = {}
    folders, unknown = find_runs(paths), []
    for folder in folders:
        observables = read_observables(folder, notes)
        tables, whole = read_measurement_tables(folder), read_history(folder, notes)
        history = production(whole, skip) if whole else {}
        if not length(history):
            notes.append(
                f"{folder} is left out: it has no production trajectories"
                + (f" beyond the first {skip}" if skip else "")
            )
            continue
        try:
            point, seed = read_point(folder, notes)
        except UnknownPhysicsError as error:
            unknown.append(error)
            notes.append(str(error))
            continue
        measurements = own_measurements(tables, point.values(), whole, history, notes)
        replica = Replica(
            folder, seed, whole, history, measurements, of_production(folder, observables, whole, history)
        )
        chains.setdefault(point, {}).setdefault(seed, []).append(replica)
    if unknown and not chains:
        raise unknown[0]
    if not chains:
        where = folders[0] if len(folders) == 1 else f"any of the {len(folders)} runs"
        beyond = f" beyond the {skip} that are skipped" if skip else " yet"
        raise NoProductionError(f"there are no production trajectories{beyond} in {where}")
    return [
        Ensemble(point, tuple(run for seed in sorted(seeds) for run in independent_runs(seeds[seed], notes)))
        for point, seeds in sorted(chains.items(), key=lambda chain: list(chain[0].values().values()))
    ]
