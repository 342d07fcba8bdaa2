"""What `measure` is to do: one task for each gauge file, from the options and from what files and runs state.

Everything here runs on one rank, and writes nothing.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import ArrayLike

from ...lattice.fields.definitions import AUTO
from ...lattice.fields.physics import LATER, OF_THE_QUARKS, PHYSICS, checked, settled
from ...lattice.geometry.noise import Noise
from ...lattice.geometry.rank_grid import Shape, shape_text
from ...lattice.io.gauge.header import Header
from ...lattice.io.gauge_files import read_header, warn_of_missing_checksum
from ...lattice.io.guard import RUN_TABLES, check_writable
from ...lattice.io.run_search import find_runs
from ...lattice.io.tables import is_hdf5_name, read_table, table_sort
from ...lattice.runtime.checks import whole_number
from ...lattice.runtime.errors import InputError
from ..observables.columns import Request
from ..observables.measurement import checked_mus, chosen_method
from ..observables.pion import check_site
from ..parameters import resolved
from ..storage.advice import hmc_command
from ..storage.run_record import stored_parameters
from .chain_measurements import chain_noise, chain_request
from .saved_fields import saved_fields

KEPT = "measurements_mu.csv"
# Rows in KEPT may have any μ and pion source, but share these with their run.
FIXED_IN_A_RUN = tuple(name for name in OF_THE_QUARKS if name not in ("mu", "pion_source"))
_DIGITS = 10  # of the plaquette, which tells one field from another
MEASURE = table_sort(
    "a table of measure",
    *(f"{label} method mu log_abs_det" for label in ("file", "run", "trajectory")),
    *(f"{label} mu t pion_correlator" for label in ("file", "run", "trajectory", "lattice")),
)
# Also the layout of `measure` on one run, which needs a closer look.
RUN_MEASUREMENTS = table_sort("a run's measurements", "trajectory method mu plaquette log_abs_det")


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asked for. None, or a name that `quarks` lacks, leaves the choice to the run or the file."""

    quarks: Mapping[str, Any]  # by the names of `Quarks`, but for μ
    mu: ArrayLike | None = None
    method: str | None = None
    determinant_only: bool = False
    noise_vectors: int | None = None
    no_source_columns: str | None = None
    seed: int | None = None
    max_iterations: int | None = None
    source_site: Sequence[int] | None = None  # given only for the pion correlator
    lattice: Shape | None = None
    out: Path | None = None


@dataclass(frozen=True)
class Task:
    """One field. `labels` are the first columns of its rows, and `keeper` is the run whose KEPT table gets them."""

    header: Header
    labels: dict[str, Any]
    request: Request
    mus: tuple[float, ...]
    noise: Noise | None  # None: from `seed` and the links
    seed: int
    source_site: tuple[int, ...] | None  # of the pion correlator, if that is what is asked for
    keeper: Path | None = None

    @property
    def method(self) -> str:
        return "point source" if self.source_site else chosen_method(self.header.shape, self.request)


def _request(options: Options, defaults: Mapping[str, Any]) -> Request:
    """`defaults` may have physics beside the quarks, from which an `auto` is computed."""
    names = [field.name for field in dataclasses.fields(Request) if field.name != "mu"]
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    values = {**LATER, **defaults, **options.quarks, **given}
    if "kappa_spatial" not in options.quarks and defaults.get("kappa_spatial") in (None, defaults.get("kappa")):
        values["kappa_spatial"] = values["kappa"]
    values = settled(values | checked({name: values[name] for name in OF_THE_QUARKS if name in values}))
    if options.method is None and options.determinant_only:
        values["method"] = "exact"
    if options.no_source_columns is None and options.determinant_only:  # its densities are among these columns
        values["no_source_columns"] = "measure"
    return Request(**{name: values[name] for name in names if name in values})


def _task(options: Options, header: Header, labels: dict[str, Any], request: Request, mu: Any) -> Task:
    if options.lattice not in (None, header.shape):
        raise InputError(f"{header.path} holds a {shape_text(header.shape)} lattice, not {shape_text(options.lattice)}")
    request.check_lattice(header.shape)
    site = None if options.source_site is None else check_site(options.source_site, header.shape)
    if site and request.pion_source:
        raise InputError("the pion correlator is measured without a pion source; to do that, give --pion-source 0")
    mus = tuple(dict.fromkeys(checked_mus(mu if options.mu is None else options.mu)))
    return Task(header, labels, request, mus, None, whole_number("seed", options.seed or 0, 0, 2**64 - 1), site)


def _file_task(options: Options, path: Path) -> Task:
    header = read_header(path, MPI.COMM_SELF, options.lattice)
    stated = header.notes if header.format == "hdf5" else {}
    notes = {} if "kappa" in options.quarks else stated
    if "kappa" not in options.quarks and "kappa" not in notes:
        raise InputError(f"{path} does not state its kappa: give --kappa")
    defaults = {name: notes[name] for name in OF_THE_QUARKS if name in notes and name != "mu"}
    if any(isinstance(value, str) and value.lower() == AUTO for value in options.quarks.values()):
        defaults |= checked({name: stated[name] for name in PHYSICS if name in stated and name not in OF_THE_QUARKS})
    request = _request(options, defaults)
    warn_of_missing_checksum(header)
    return _task(options, header, {"file": str(path)}, request, notes.get("mu", 0.0))


def _unused_values(options: Options, task: Task) -> list[str]:
    """With a given κ, the other quark parameters have their defaults. That may surprise if the file states others."""
    stated = task.header.notes if task.header.format == "hdf5" else {}
    used, given = vars(task.request) | {"mu": task.mus[0]}, {*options.quarks, *["mu"] * (options.mu is not None)}
    if stated.get("kappa_spatial") == stated.get("kappa"):
        given.add("kappa_spatial")
    lost = [name for name in OF_THE_QUARKS if name not in given and stated.get(name, used[name]) != used[name]]
    if not lost:
        return []
    stored, taken = (", ".join(f"{name} = {values[name]}" for name in lost) for values in (stated, used))
    return [
        f"{task.header.path} was generated with {stored}, but is measured with {taken}, because kappa was given. "
        "Give these too, or leave kappa out to use all the values of the file"
    ]


def _run_tasks(options: Options, folder: Path, labels: dict[str, Any], notes: list[str]) -> list[Task]:
    parameters = stored_parameters(folder)
    own = chain_request(parameters)
    request = _request(options, resolved(parameters) | vars(own))
    at_this_source = dataclasses.replace(own, pion_source=request.pion_source)
    other = [name for name in (*FIXED_IN_A_RUN, "boundary") if getattr(request, name) != getattr(at_this_source, name)]
    keeper = None
    if options.source_site is not None:
        pass
    elif other or options.seed is not None:
        what = ", ".join(dict.fromkeys(["kappa", *(name for name in other if name in LATER), "boundary"]))
        notes.append(f"the rows do not go to {folder / KEPT}, which is only for the run's own {what} and seed")
    elif options.out and not os.access(folder, os.W_OK):
        notes.append(f"the rows do not go to {folder / KEPT}, as there is no permission to write there")
    else:
        check_writable(folder / KEPT)
        keeper = folder
    tasks = []
    for trajectory, header in saved_fields(folder, parameters, notes):
        task = _task(options, header, labels | {"trajectory": trajectory}, request, parameters.mu)
        noise = chain_noise(parameters, trajectory) if options.seed is None else None
        tasks.append(dataclasses.replace(task, noise=noise, keeper=keeper))
    if not tasks:
        longer = hmc_command(out=folder, save_every=1, trajectories=2 * max(parameters.trajectories, 1))
        notes.append(f"{folder} has no saved fields of its chain in configs/. A longer run can save some: {longer}")
    return tasks


def check_against_run_tables(out: Path, tasks: Sequence[Task]) -> None:
    """Refuse a copy of a run's measurements at `out`. The table of `measure` on one run has the same columns.

    So the rows decide: it is a copy if it has rows that these tasks do not give again, and either has the name of
    a run's table, or comes from the chain that is being measured.
    """
    if not out.is_file() or is_hdf5_name(out) or not RUN_MEASUREMENTS.recognises(out):
        return
    table = read_table(out, expected={"trajectory": int, "plaquette": float, "mu": float})
    plaquettes = [round(value, _DIGITS) for value in table["plaquette"].tolist()]
    stored = set(zip(table["trajectory"].tolist(), plaquettes, table["mu"].tolist(), strict=True))
    fields = [task for task in tasks if "trajectory" in task.labels]
    given = {(t.labels["trajectory"], round(t.header.plaquette or 0, _DIGITS), mu) for t in fields for mu in t.mus}
    if out.name.lower().startswith(RUN_TABLES):
        is_copy = not stored <= given
    else:
        same_chain = {row[:2] for row in stored} & {row[:2] for row in given}
        is_copy = bool(same_chain and {row[0] for row in stored} - {row[0] for row in given})
    if is_copy:
        raise InputError(f"{out} holds measurements of a run that this command would not repeat; choose another name")


def plan(options: Options, paths: Sequence[Path]) -> tuple[list[Task], list[str]]:
    """The tasks in the order of the table, and notes for the user."""
    folders = [path for path in paths if path.is_dir()]
    if not folders:
        files = [_file_task(options, path) for path in paths]
        return files, [note for task in files for note in _unused_values(options, task)][:1]
    if other := next((path for path in paths if path not in folders), None):
        cause = "give either gauge files or run folders" if other.exists() else "it does not exist"
        raise InputError(f"cannot measure {other} together with {folders[0]}: {cause}")
    runs, tasks = find_runs(folders), []
    notes: list[str] = []
    for folder in runs:
        tasks += _run_tasks(options, folder, {"run": str(folder)} if len(runs) > 1 else {}, notes)
    if not tasks:
        raise InputError(". ".join(note for note in notes if not note.startswith("the rows do not go")))
    return tasks, notes
