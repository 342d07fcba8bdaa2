"""What `measure` is to do: one task for each gauge file, from the options and from what files and runs state.

Planning runs on one rank, and writes nothing.
"""

import dataclasses
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ...lattice.fields.definitions import AUTO
from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.physics import LATER, OF_THE_QUARKS, PHYSICS, checked, settled, warn_of_idle_smearing
from ...lattice.geometry.noise import Noise
from ...lattice.geometry.rank_grid import Shape
from ...lattice.io.gauge.header import Header
from ...lattice.io.guard import RUN_TABLES, check_writable
from ...lattice.io.tables import is_hdf5_name, read_table, table_sort
from ...lattice.runtime.checks import whole_number
from ...lattice.runtime.errors import InputError
from ..chains.chain_measurements import chain_noise, chain_request
from ..observables.columns import NO_SOURCE_FLAG, Request
from ..observables.hadrons.sources import check_site
from ..observables.measurement import (
    Row,
    checked_mus,
    chosen_method,
    coupling_columns,
    fingerprint,
    lacks_singular_values,
    lacks_weight,
    measure_rows,
    with_optional_columns,
)
from ..observables.pion import correlator_table
from ..parameters import resolved
from .saved_fields import StoredField, stored_fields
from .tasks import Task

KEPT = "measurements_mu.csv"
# Rows in KEPT may have any μ and pion source, but share these with their run.
FIXED_IN_A_RUN = tuple(name for name in OF_THE_QUARKS if name not in ("mu", "pion_source"))
_DIGITS = 10  # of the plaquette, which tells one field from another
MEASURE = table_sort(
    "a table of measure",
    *(f"{label} method mu log_abs_det" for label in ("file", "run", "trajectory")),
    *(f"{label} mu t pion_correlator effective_mass" for label in ("file", "run", "trajectory", "lattice")),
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
    singular_values: int | None = None
    weight_from: float | None = None
    source_site: Sequence[int] | None = None  # given only for the pion correlator
    lattice: Shape | None = None


@dataclass(frozen=True, kw_only=True)
class MeasureTask(Task):
    """Its points are the values of μ."""

    request: Request
    noise: Noise | None  # None: from `seed` and the links
    seed: int
    source_site: tuple[int, ...] | None  # of the pion correlator, if that is what is asked for

    @property
    def method(self) -> str:
        return "point source" if self.source_site else chosen_method(self.header.shape, self.request)

    def settings(self, rows: Sequence[Row] = ()) -> str:
        """The limit on iterations changes no result, but what has failed is tried again with another limit."""
        failed = rows and rows[0].get(NO_SOURCE_FLAG) == "failed"
        request = self.request if failed else dataclasses.replace(self.request, max_iterations=1)
        return f"{request.key()}, {self.noise!r}, {self.seed!r}, {self.source_site!r}"

    def _correlator_rows(self, field: GaugeField, mu: float) -> list[Row]:
        assert self.source_site
        quarks = self.request.quarks(mu)
        table = correlator_table(field, quarks, self.source_site, self.request.max_iterations)
        couplings = coupling_columns(quarks)
        columns = [values.tolist() for values in table.values()]
        return [couplings | dict(zip(table, cells, strict=True)) for cells in zip(*columns, strict=True)]

    def rows(self, field: GaugeField, points: Sequence[float]) -> Iterator[list[Row]]:
        if self.source_site:
            yield from (self._correlator_rows(field, mu) for mu in points)
        else:
            yield from ([row] for row in measure_rows(field, self.request, points, self._noise_on(field)))

    def _noise_on(self, field: GaugeField) -> Noise:
        return self.noise or Noise(self.seed, stream=fingerprint(field))

    def is_complete(self, rows: Sequence[Row]) -> bool:
        return not any(lacks_singular_values(self.request, row) or lacks_weight(self.request, row) for row in rows)

    def completed(self, field: GaugeField, rows: Sequence[Row]) -> list[Row]:
        return [with_optional_columns(field, self.request, row, self._noise_on(field)) for row in rows]


def _request(options: Options, defaults: Mapping[str, Any]) -> Request:
    """`defaults` may have physics beside the quarks, from which an `auto` is computed."""
    names = [field.name for field in dataclasses.fields(Request) if field.name != "mu"]
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    values = {**LATER, **defaults, **options.quarks, **given}
    if "kappa_spatial" not in options.quarks and defaults.get("kappa_spatial") in (None, defaults.get("kappa")):
        values["kappa_spatial"] = values["kappa"]
    values |= checked({name: values[name] for name in OF_THE_QUARKS if name in values})
    if "stout_rho" in options.quarks:
        warn_of_idle_smearing([values])
    values = settled(values) | {"pion_source_on": values["pion_source_on"]}  # the request knows if that is idle
    elsewhere = options.quarks or options.mu is not None or options.determinant_only or options.source_site
    if options.singular_values is None and elsewhere:  # a run's number is for its own rows
        values["singular_values"] = 0
    if options.method is None and options.determinant_only:
        values["method"] = "exact"
    if options.no_source_columns is None and options.determinant_only:  # its densities are among these columns
        values["no_source_columns"] = "measure"
    return Request(**{name: values[name] for name in names if name in values})


def _task(options: Options, header: Header, labels: dict[str, Any], request: Request, mu: Any) -> MeasureTask:
    request.check_lattice(header.shape)
    site = None if options.source_site is None else check_site(options.source_site, header.shape)
    if site and request.pion_source:
        raise InputError("the pion correlator is measured without a pion source; to do that, give --pion-source 0")
    mus = tuple(dict.fromkeys(checked_mus(mu if options.mu is None else options.mu)))
    seed = whole_number("seed", options.seed or 0, 0, 2**64 - 1)
    return MeasureTask(
        header=header, labels=labels, points=mus, request=request, noise=None, seed=seed, source_site=site
    )


def _file_task(options: Options, header: Header, labels: dict[str, Any]) -> MeasureTask:
    stated = header.notes if header.format == "hdf5" else {}
    notes = {} if "kappa" in options.quarks else stated
    if "kappa" not in options.quarks and "kappa" not in notes:
        raise InputError(f"{header.path} does not state its kappa: give --kappa")
    defaults = {name: notes[name] for name in OF_THE_QUARKS if name in notes and name != "mu"}
    if any(isinstance(value, str) and value.lower() == AUTO for value in options.quarks.values()):
        defaults |= checked({name: stated[name] for name in PHYSICS if name in stated and name not in OF_THE_QUARKS})
    return _task(options, header, labels, _request(options, defaults), notes.get("mu", 0.0))


def _unused_values(options: Options, task: MeasureTask) -> list[str]:
    """With a given κ, the other quark parameters have their defaults. That may surprise if the file states others."""
    stated = task.header.notes if task.header.format == "hdf5" else {}
    used, given = vars(task.request) | {"mu": task.points[0]}, {*options.quarks, *["mu"] * (options.mu is not None)}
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


def plain_tasks(options: Options, fields: Sequence[StoredField], notes: list[str]) -> list[MeasureTask]:
    """For files, or for the fields of one run. They have their quarks and values of μ, but no keeper."""
    if parameters := fields[0].parameters:
        request = _request(options, resolved(parameters) | vars(chain_request(parameters)))
        return [_task(options, field.header, field.labels, request, parameters.mu) for field in fields]
    tasks = [_file_task(options, field.header, field.labels) for field in fields]
    notes += [note for task in tasks for note in _unused_values(options, task)][:1]
    return tasks


def _run_tasks(
    options: Options, fields: Sequence[StoredField], out: Path | None, notes: list[str]
) -> list[MeasureTask]:
    folder, parameters = fields[0].run, fields[0].parameters
    assert folder and parameters
    own, plain = chain_request(parameters), plain_tasks(options, fields, notes)
    request = plain[0].request
    at_this_source = dataclasses.replace(own, pion_source=request.pion_source, weight_from=request.weight_from)
    other = [name for name in (*FIXED_IN_A_RUN, "boundary") if getattr(request, name) != getattr(at_this_source, name)]
    keeper = None
    if options.source_site is not None:
        pass
    elif other or options.seed is not None:
        what = ", ".join(dict.fromkeys(["kappa", *(name for name in other if name in LATER), "boundary"]))
        notes.append(f"the rows do not go to {folder / KEPT}, which is only for the run's own {what} and seed")
    elif out and not os.access(folder, os.W_OK):
        notes.append(f"the rows do not go to {folder / KEPT}, as there is no permission to write there")
    else:
        check_writable(folder / KEPT)
        keeper = folder
    tasks = []
    for task in plain:
        noise = chain_noise(parameters, task.labels["trajectory"]) if options.seed is None else None
        tasks.append(dataclasses.replace(task, noise=noise, keeper=keeper))
    return tasks


def check_against_run_tables(out: Path, tasks: Sequence[MeasureTask]) -> None:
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
    given = {(t.labels["trajectory"], round(t.header.plaquette or 0, _DIGITS), mu) for t in fields for mu in t.points}
    if out.name.lower().startswith(RUN_TABLES):
        is_copy = not stored <= given
    else:
        same_chain = {row[:2] for row in stored} & {row[:2] for row in given}
        is_copy = bool(same_chain and {row[0] for row in stored} - {row[0] for row in given})
    if is_copy:
        raise InputError(f"{out} holds measurements of a run that this command would not repeat; choose another name")


def plan(options: Options, paths: Sequence[Path], out: Path | None, notes: list[str]) -> list[MeasureTask]:
    """The tasks in the order of the table."""
    fields = stored_fields(paths, options.lattice, notes)
    if fields[0].run:
        runs = itertools.groupby(fields, lambda field: field.run)
        return [task for _, of_run in runs for task in _run_tasks(options, list(of_run), out, notes)]
    return plain_tasks(options, fields, notes)
