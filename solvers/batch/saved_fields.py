"""Gauge files, or the fields in the configs/ of runs, checked against their chains. One rank.

A field that contradicts the run is an error. One that the run cannot vouch for is left out, with a note.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from ...lattice.fields.physics import LATER
from ...lattice.geometry.rank_grid import Shape, shape_text
from ...lattice.io.files.text import shown
from ...lattice.io.gauge.header import Header
from ...lattice.io.gauge_files import read_header, warn_of_missing_checksum
from ...lattice.io.run_rows import match, read_history, trajectories_text
from ...lattice.io.run_search import find_runs, saved_files
from ...lattice.io.tables import Table
from ...lattice.runtime.errors import InputError
from ..parameters import PHYSICS, Parameters, resolved
from ..storage.advice import hmc_command
from ..storage.run_record import stored_parameters


class StoredField(NamedTuple):
    header: Header
    labels: dict[str, Any]  # `file`, or `trajectory` with `run` before it if there are several runs
    run: Path | None = None
    parameters: Parameters | None = None  # of the run


def _contradiction(header: Header, trajectory: int, parameters: Parameters, history: Table) -> str:
    own = resolved(parameters) | {"trajectory": trajectory}
    stated = {**LATER, **header.notes, "lattice": shape_text(header.shape)}
    names = [name for name in (*PHYSICS, "seed", "trajectory") if str(stated.get(name, own[name])) != str(own[name])]
    if names:
        return "; ".join(f"{name} = {shown(str(stated[name]))}, not {own[name]}" for name in names)
    if history and match({"trajectory": [trajectory], "plaquette": [header.plaquette]}, history).foreign[0]:
        return f"another plaquette than trajectory {trajectory} in history.csv"
    return ""


def _saved_fields(folder: Path, parameters: Parameters, notes: list[str]) -> list[tuple[int, Header]]:
    """Each with its trajectory, in order."""
    files = saved_files(folder)
    history = read_history(folder, []) if files else {}
    numbers = set(history["trajectory"].tolist()) if history else set()
    fields: dict[int, Header] = {}
    faults, unknown = [], []
    for trajectory, name in files:
        header = read_header(folder / "configs" / name, MPI.COMM_SELF)
        has_label = "seed" in header.notes
        if fault := _contradiction(header, trajectory, parameters, history):
            faults.append(f"{header.path} is not of the chain in {folder}: it has {fault}")
        elif trajectory in fields:
            notes.append(f"{header.path} is left out: {fields[trajectory].path.name} has the same trajectory")
        elif (trajectory in numbers and (has_label or header.plaquette is not None)) or (has_label and not history):
            fields[trajectory] = header
        else:
            unknown.append(trajectory)
    if faults:
        more = f". {len(faults) - 1} more of the fields there are not of this chain" * (len(faults) > 1)
        raise InputError(f"{faults[0]}{more}. Move such files out of configs/. To measure one, give its file name")
    if unknown:
        notes.append(
            f"{folder / 'configs'}: the fields of {trajectories_text(unknown)} are left out. They cannot be compared "
            "with history.csv, so they may be of another chain. To measure them, give their file names"
        )
    return list(fields.items())


def _run_fields(folder: Path, labels: dict[str, Any], notes: list[str]) -> list[StoredField]:
    parameters = stored_parameters(folder)
    saved = _saved_fields(folder, parameters, notes)
    if not saved:
        longer = hmc_command(out=folder, save_every=1, trajectories=2 * max(parameters.trajectories, 1))
        notes.append(f"{folder} has no saved fields of its chain in configs/. A longer run can save some: {longer}")
    return [StoredField(header, labels | {"trajectory": number}, folder, parameters) for number, header in saved]


def stored_fields(paths: Sequence[Path], lattice: Shape | None, notes: list[str]) -> list[StoredField]:
    """At least one field, from gauge files or from the folders of runs and scans. `lattice` is the user's word."""
    folders = [path for path in paths if path.is_dir()]
    if not folders:
        fields = [StoredField(read_header(path, MPI.COMM_SELF, lattice), {"file": str(path)}) for path in paths]
        for field in fields:
            warn_of_missing_checksum(field.header)
    elif other := next((path for path in paths if path not in folders), None):
        cause = "give either gauge files or run folders" if other.exists() else "it does not exist"
        raise InputError(f"cannot measure {other} together with {folders[0]}: {cause}")
    else:
        runs = find_runs(folders)
        fields = [one for run in runs for one in _run_fields(run, {"run": str(run)} if len(runs) > 1 else {}, notes)]
    if not fields:
        raise InputError(". ".join(notes))
    for header in (field.header for field in fields if lattice not in (None, field.header.shape)):
        raise InputError(f"{header.path} holds a {shape_text(header.shape)} lattice, not {shape_text(lattice or ())}")
    return fields
