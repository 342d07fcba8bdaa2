"""Sort the curves of the flow into ensembles and replicas. Whatever is left out or kept apart is told in a note.

Runs are read as `analyze` reads them. Gauge files are sorted by the lattice and the physics that they state. Those that
state none are also kept apart if their plaquettes are too different for one ensemble.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...lattice.fields.flow import OBSERVABLES
from ...lattice.geometry.lattice import parse_shape
from ...lattice.geometry.rank_grid import Shape, shape_text
from ...lattice.io.files.text import command_text
from ...lattice.io.flow_tables import Curve, kept_curves, match_curves
from ...lattice.io.gauge.header import Header
from ...lattice.io.gauge_files import read_header
from ...lattice.io.guard import KEPT_FLOW
from ...lattice.io.run_rows import trajectories_text
from ...lattice.runtime.errors import InputError
from ..ensembles.ensemble import read_ensembles
from ..ensembles.point import Point
from ..ensembles.replica import Replica
from ..statistics.gamma_method import CLOCK

# Plaquettes of one ensemble scatter by about 0.1/√sites. A gap of this many 1/√sites separates two ensembles.
_PLAQUETTE_GAP = 1.0


class FlowedField(NamedTuple):
    chain: str
    number: int  # its trajectory, or else its place among the files
    clock: int
    curve: Curve


@dataclass(frozen=True)
class FlowEnsemble:
    """`fields` are sorted by chain and number. A field may be there with several step sizes."""

    lattice: Shape
    point: Point | None  # None for files that do not state their physics
    label: str
    fields: tuple[FlowedField, ...]
    has_trajectories: bool = True


def flow_command(*words: object) -> str:
    return command_text("flow", *words)


def _replica_fields(replica: Replica, curves: Sequence[Curve], notes: list[str]) -> list[FlowedField]:
    if not curves:
        notes.append(f"{replica.path} has no flowed fields; run {flow_command(replica.path)}")
        return []
    numbers = np.array([curve.labels[-1] for curve in curves])
    _, known, foreign = match_curves(curves, replica.whole_history)
    if foreign.any():
        raise InputError(
            f"{replica.path}: the flow of {trajectories_text(numbers[foreign])} starts from another plaquette than "
            f"history.csv has, so it is not of this chain. Run {flow_command(replica.path)} again, which also sets "
            f"such rows of {KEPT_FLOW} aside"
        )
    if not known.all():
        notes.append(
            f"{replica.path}: the flow of {trajectories_text(numbers[~known])} is left out. They are not in "
            "history.csv, so they may belong to another chain"
        )
    place, in_production, _ = match_curves(curves, replica.history)
    fields = zip(numbers.tolist(), replica.history[CLOCK][place].tolist(), curves, strict=True)
    chosen = (FlowedField(f"seed {replica.seed}", *field) for field in itertools.compress(fields, in_production))
    return sorted(chosen, key=lambda field: field.number)


def ensembles_of_runs(
    paths: Sequence[Path], skip: int, notes: list[str], curves: Mapping[Path, Sequence[Curve]] | None = None
) -> list[FlowEnsemble]:
    """`curves` are by the resolved path of their run. By default they are those that the runs keep."""
    ensembles = []
    for ensemble in read_ensembles(paths, skip, notes):
        fields = []
        for replica in ensemble.replicas:
            own = kept_curves(replica.path) if curves is None else curves.get(replica.path.resolve(), ())
            fields += _replica_fields(replica, own, notes)
        point = ensemble.point
        if fields:
            ensembles.append(FlowEnsemble(point.lattice, point, point.label(), tuple(fields)))
    if not ensembles:
        where = paths[0] if len(paths) == 1 else "these runs"
        advice = f" beyond the {skip} trajectories that are skipped" if skip else f"; run {flow_command(*paths)}"
        raise InputError(f"there are no flowed fields of production in {where}{advice}")
    return ensembles


class _File(NamedTuple):
    header: Header
    curve: Curve


def _stated_point(header: Header) -> Point | None:
    try:
        return Point.of({**header.notes, "lattice": header.shape}) if header.format == "hdf5" else None
    except InputError:
        return None


def _distinct(curves: Sequence[Curve], notes: list[str]) -> list[Curve]:
    """Copies of a field would make the errors too small."""
    first: dict[tuple[object, ...], Curve] = {}
    copies = []
    for curve in curves:
        # In single precision, a copy in another format differs in about the eighth digit.
        start = (round(float(curve.rows[name][0]), 4 if name == "topological_charge" else 6) for name in OBSERVABLES)
        if (original := first.setdefault((curve.labels[1], curve.step, *start), curve)) is not curve:
            copies.append(f"{curve.labels[0]} holds the same field as {original.labels[0]}")
    if copies:
        notes.append(f"{copies[0]}. Each field counts once, so {len(copies)} of the {len(curves)} files are left out")
    return list(first.values())


def _natural(path: Path) -> list[str | int]:
    """So that cfg9 comes before cfg10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _file_ensemble(files: Sequence[_File], point: Point | None, label: str) -> FlowEnsemble:
    """A chain is the files of one seed, or else those of one folder."""
    chains: dict[str, list[_File]] = defaultdict(list)
    for file in sorted(files, key=lambda file: _natural(file.header.path)):
        seed = file.header.notes.get("seed") if point else None
        chains[str(file.header.path.parent) if seed is None else f"seed {seed}"].append(file)
    numbers = {chain: [file.header.trajectory or 0 for file in members] for chain, members in chains.items()}
    stated = all(0 not in row and len(set(row)) == len(row) for row in numbers.values())
    fields = [
        FlowedField(chain, number, number, file.curve)
        for chain, members in chains.items()
        for number, file in zip(numbers[chain] if stated else itertools.count(1), members, strict=False)
    ]
    return FlowEnsemble(files[0].header.shape, point, label, tuple(sorted(fields, key=lambda f: f[:2])), stated)


def _by_plaquette(files: Sequence[_File], shape: Shape, notes: list[str]) -> list[FlowEnsemble]:
    files = sorted(files, key=lambda file: file.curve.plaquette)
    plaquettes: NDArray[np.float64] = np.array([file.curve.plaquette for file in files])
    gaps = np.flatnonzero(np.diff(plaquettes) > _PLAQUETTE_GAP / math.sqrt(math.prod(shape))) + 1
    if len(gaps):
        notes.append(
            f"the plaquettes of {files[0].header.path} and {files[-1].header.path} are too different for one "
            f"ensemble, so the {shape_text(shape)} files are analysed in {len(gaps) + 1} groups"
        )
    return [
        _file_ensemble(files[start:end], None, f"{shape_text(shape)}, plaquette {plaquettes[start:end].mean():.4f}")
        for start, end in itertools.pairwise([0, *gaps, len(files)])
    ]


def ensembles_of_files(curves: Sequence[Curve], notes: list[str]) -> list[FlowEnsemble]:
    """For curves with the labels `file` and `lattice`. The headers of the files are read."""
    groups: dict[Point | Shape, list[_File]] = defaultdict(list)
    for curve in _distinct(curves, notes):
        header = read_header(Path(curve.labels[0]), MPI.COMM_SELF, parse_shape(curve.labels[1]))
        groups[_stated_point(header) or header.shape].append(_File(header, curve))
    ensembles = []
    for key, files in groups.items():
        ensembles += (
            [_file_ensemble(files, key, key.label())] if isinstance(key, Point) else _by_plaquette(files, key, notes)
        )
    return ensembles
