"""Hadron correlators on gauge files, or on the saved fields of runs: the work of `denseqcd hadrons`."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.physics import LATER, PHYSICS, as_stored_rows, checked, name_words, settled
from ...lattice.geometry.lattice import parse_shape
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.files.locks import updating
from ...lattice.io.files.paths import PathLike, as_file_path
from ...lattice.io.guard import KEPT_HADRONS, check_writable
from ...lattice.io.hadron_tables import (
    OF_EACH_TIME,
    QUARKS,
    SETTINGS,
    SOURCES,
    Measurement,
    boundary_text,
    kept_measurements,
    key_of,
    match_measurements,
)
from ...lattice.io.run_rows import read_history
from ...lattice.io.tables import Table, table_from_rows, table_sort, write_table
from ..chains.stopping import Stop
from ..observables.columns import Request
from ..observables.hadrons.correlators import bytes_a_site, check_quarks, hadron_table
from ..observables.hadrons.sources import Sources, check_site
from ..observables.measurement import Row, coupling_columns
from ..parameters import resolved
from .job import Job, Progress, keepers
from .many_fields import given_quarks
from .measure_tasks import Options, plain_tasks
from .saved_fields import StoredField, stored_fields
from .tasks import Known, Result, Task
from .work import Portion, fastest_portions

# A run's own table begins with the trajectory, so no copy of it is replaced.
HADRONS = table_sort("a table of hadrons", *(f"{label} ensemble t nucleon_correlator" for label in ("file", "run")))
_POINT = ("trajectory", *SETTINGS)


def _quark_columns(request: Request, mu: float) -> Row:
    return coupling_columns(request.quarks(mu)) | {"boundary": boundary_text(request.boundary)}


@dataclass(frozen=True, kw_only=True)
class _HadronTask(Task):
    """Its points are the values of μ."""

    request: Request
    sources: Sources

    def columns(self, mu: float) -> Row:
        """The SETTINGS."""
        site = self.sources.source_site
        positions = ("random" if site is None else "from {} {} {} {}".format(*site)) + f" seed {self.sources.seed}"
        chosen = {name: getattr(self.sources, name) for name in SOURCES}
        return _quark_columns(self.request, mu) | chosen | {"positions": positions}

    def settings(self, rows: Sequence[Row] = ()) -> str:
        return repr(self.columns(0.0))

    def rows(self, field: GaugeField, points: Sequence[float]) -> Iterator[list[Row]]:
        for mu in points:
            table = hadron_table(field, self.request.quarks(mu), self.sources, self.request.max_iterations)
            columns = [values.tolist() for values in table.values()]
            yield [dict(zip(table, cells, strict=True)) for cells in zip(*columns, strict=True)]


def _ensemble(field: StoredField) -> str:
    """The physics that the field was generated with. Only fields that agree in it are averaged."""
    stated = resolved(field.parameters) if field.parameters else field.header.notes
    if field.header.format != "hdf5" or "kappa" not in stated:
        return "unknown"
    physics = {name: stated[name] for name in PHYSICS if name in stated}
    return " ".join(name_words(settled(checked({"kappa_spatial": None, **LATER, **physics}))))


def _usual_sources(kept: Sequence[Measurement], quarks: Row) -> Row:
    """Those that most fields of a run have for these quarks, and among equals the most sources."""
    alike = (one.labels for one in kept if one.key(QUARKS) == key_of(quarks, QUARKS))
    counts = Counter(tuple(labels[name] for name in SOURCES) for labels in alike)
    return dict(zip(SOURCES, max(counts, key=lambda one: (counts[one], one)), strict=True)) if counts else {}


def _keep(run: Path, new: Sequence[Measurement]) -> None:
    """A measurement replaces only one of the same field and settings. Columns that the user has added stay."""
    with updating(run / KEPT_HADRONS):
        old = kept_measurements(run)
        history = read_history(run, []) if old else {}
        foreign = match_measurements(old, history).foreign if history else np.zeros(len(old), bool)
        merged = {one.key(_POINT): one.rows for one in itertools.compress(old, ~foreign)}
        for one in new:
            before = merged.get(one.key(_POINT), one.rows)
            merged[one.key(_POINT)] = [was | now for was, now in zip(before, one.rows, strict=False)]
        parts = [*(one.rows for one in itertools.compress(old, foreign)), *merged.values()]
        first = old[0].rows[0] if old else {}
        blank = {name: "" if isinstance(value, str) else math.nan for name, value in first.items() if name not in LATER}
        rows = (blank | row for part in sorted(parts, key=lambda part: part[0]["trajectory"]) for row in part)
        write_table(run / KEPT_HADRONS, table_from_rows(as_stored_rows(rows)))


@dataclass(frozen=True, kw_only=True)
class _Hadrons(Job[_HadronTask]):
    program, sort, kept = "hadrons", HADRONS, KEPT_HADRONS

    options: Options
    sources: Mapping[str, Any]  # those members of `Sources` that were given

    def _keeper(self, run: Path | None, notes: list[str]) -> Path | None:
        if run and not os.access(run, os.W_OK):
            notes.append(f"the rows do not go to {run / KEPT_HADRONS}, as there is no permission to write there")
            return None
        if run:
            check_writable(run / KEPT_HADRONS)
        return run

    def _tasks(self, run: Path | None, fields: Sequence[StoredField], notes: list[str]) -> Iterator[_HadronTask]:
        plain, given = plain_tasks(self.options, fields, notes), dict(self.sources)
        if run and not given:
            given = _usual_sources(kept_measurements(run), _quark_columns(plain[0].request, plain[0].points[0]))
        if not run and "seed" not in given:
            given.setdefault("source_site", (0, 0, 0, 0))
        keeper, sources = self._keeper(run, notes), Sources(**given)
        for field, task in zip(fields, plain, strict=True):
            check_quarks(task.request)
            if sources.source_site is not None:
                sources = dataclasses.replace(sources, source_site=check_site(sources.source_site, field.header.shape))
            labels = ({"run": str(run)} if run else {}) | field.labels
            yield _HadronTask(
                header=field.header,
                labels=labels | {"ensemble": _ensemble(field), "lattice": shape_text(field.header.shape)},
                points=task.points,
                keeper=keeper,
                request=task.request,
                sources=sources,
            )

    def plan(self, paths: Sequence[Path], notes: list[str]) -> list[_HadronTask]:
        runs = itertools.groupby(stored_fields(paths, self.options.lattice, notes), lambda field: field.run)
        return [task for run, fields in runs for task in self._tasks(run, list(fields), notes)]

    def portions(self, tasks: Sequence[_HadronTask], world: MPI.Intracomm) -> list[Portion]:
        most = max(bytes_a_site(task.request.quarks(max(task.points, key=abs))) for task in tasks)
        return fastest_portions(tasks, world, most)

    def known(self, tasks: Sequence[_HadronTask], journaled: defaultdict[str, Known]) -> list[Known]:
        kept: dict[object, list[Row]]
        kept = {(run, one.key(_POINT)): one.rows for run in keepers(tasks) for one in kept_measurements(run)}

        def in_run(task: _HadronTask) -> Iterator[tuple[float, Result]]:
            for mu in task.points:
                rows = kept.get((task.keeper, key_of(task.labels | task.columns(mu), _POINT)), [])
                if len(rows) == task.header.shape[3]:
                    yield mu, Result(rows[0]["plaquette"], [{name: row[name] for name in OF_EACH_TIME} for row in rows])

        return [dict(in_run(task)) | journaled[task.identity()] for task in tasks]

    def table(self, tasks: Sequence[_HadronTask], results: Sequence[Known]) -> Table:
        rows, new = [], defaultdict(list)
        for task, result in zip(tasks, results, strict=True):
            for mu in task.points:
                labels = task.labels | {"plaquette": result[mu].plaquette} | task.columns(mu)
                rows += [labels | row for row in result[mu].rows]
                if task.keeper and result[mu].fingerprint is not None:  # else it has come from the run's table
                    short = {name: value for name, value in labels.items() if name not in ("run", "ensemble")}
                    new[task.keeper].append(Measurement([short | row for row in result[mu].rows]))
        for run, measurements in new.items():
            _keep(run, measurements)
        return table_from_rows(as_stored_rows(rows))

    def comment(self, table: Table) -> None:
        if lost := np.isnan(table["nucleon_correlator"]).sum():
            warnings.warn(f"{lost} rows have correlators that are NaN: they are too small to resolve", stacklevel=1)


def hadron_correlators(
    paths: PathLike | Iterable[PathLike],
    *,
    kappa: float | None = None,
    mu: ArrayLike | None = None,
    kappa_spatial: float | None = None,
    pion_source: float | None = None,
    boundary: Sequence[int] | None = None,
    sources: int | None = None,
    source_type: str | None = None,
    smearing_radius: float | None = None,
    source_site: Sequence[int] | None = None,
    seed: int | None = None,
    max_iterations: int | None = None,
    lattice: str | Sequence[int] | None = None,
    out: PathLike | None = None,
    comm: MPI.Intracomm | None = None,
    progress: Callable[[Progress], object] | None = None,
    stop: Stop | None = None,
    **quarks: Any,
) -> Table:
    """`hadron_correlator` on gauge files or the saved fields of runs, with a row for each field, μ and t. Collective.

    The first source is at a random site. For files without a `seed`, it is at the origin.
    A run keeps its rows in hadron_correlators.csv, and they are not computed again. If nothing is said of the sources,
    their number, type and radius are taken from that file.

    `stop` ends the work between two fields, with a `RunError`. The other arguments are those of `measure_fields`.
    `analytics.hadron_masses` takes the table.
    """
    options = Options(
        quarks=given_quarks(
            quarks, kappa=kappa, kappa_spatial=kappa_spatial, pion_source=pion_source, boundary=boundary
        ),
        mu=mu,
        max_iterations=max_iterations,
        lattice=None if lattice is None else parse_shape(lattice),
    )
    chosen: Row = {"sources": sources, "source_type": source_type, "smearing_radius": smearing_radius}
    chosen |= {"source_site": source_site, "seed": seed}
    given = {name: value for name, value in chosen.items() if value is not None}
    job = _Hadrons(options=options, sources=given, out=None if out is None else as_file_path(out))
    return job.run(paths, comm, progress, stop=stop)
