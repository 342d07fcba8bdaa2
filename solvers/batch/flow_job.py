"""The Wilson flow of gauge files, or of the saved fields of runs: the work of `denseqcd flow`."""

from __future__ import annotations

import itertools
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from ...lattice.fields.gauge import GaugeField
from ...lattice.geometry.lattice import parse_shape
from ...lattice.geometry.rank_grid import Shape, shape_text
from ...lattice.io.files.locks import updating
from ...lattice.io.files.paths import PathLike, as_file_path
from ...lattice.io.flow_tables import COLUMNS, Curve, kept_curves, match_curves
from ...lattice.io.guard import KEPT_FLOW, check_writable
from ...lattice.io.run_rows import read_history, stacked, trajectories_text
from ...lattice.io.tables import Table, table_from_rows, table_sort, write_table
from ..observables.flow import Course
from ..observables.measurement import Row
from .job import Job, Progress, keepers
from .saved_fields import StoredField, stored_fields
from .tasks import Known, Result, Task, same_field

# A run's own table begins with the trajectory, so no copy of it is replaced.
FLOW = table_sort("a table of flow", *(f"{label} lattice flow_time topological_charge" for label in ("file", "run")))


@dataclass(frozen=True, kw_only=True)
class _FlowTask(Task):
    course: Course

    def settings(self, rows: Sequence[Row] = ()) -> str:
        return f"{self.course.step!r}, {self.course.steps}"

    def rows(self, field: GaugeField, points: Sequence[float]) -> Iterator[list[Row]]:
        yield list(self.course.rows(field.packed))


def _usual_course(run: Path) -> Course | None:
    """The one that most fields of the run have been flowed with."""
    counts = Counter(Course(curve.step, curve.steps) for curve in kept_curves(run))
    return max(counts, key=lambda course: (counts[course], course.time, course.steps), default=None)


def _without_foreign_curves(run: Path, curves: list[Curve]) -> list[Curve]:
    """Curves that contradict the run's history go to a new file."""
    history = read_history(run, []) if curves else {}
    if not history or not (foreign := match_curves(curves, history).foreign).any():
        return curves
    paths = (run / f"foreign_flow_{number}.csv" for number in itertools.count(1))
    aside, moved = next(path for path in paths if not os.path.lexists(path)), list(itertools.compress(curves, foreign))
    write_table(aside, stacked([curve.rows for curve in moved]))
    warnings.warn(
        f"{run / KEPT_FLOW}: the rows of {trajectories_text([curve.labels[0] for curve in moved])} do not match "
        f"history.csv, so they are not of this chain. They were moved to {aside}",
        stacklevel=1,
    )
    return list(itertools.compress(curves, ~foreign))


def _keep(run: Path, curves: Iterable[Curve]) -> None:
    """A curve replaces only a shorter one of its trajectory and step, or one whose numbers were rounded."""
    with updating(run / KEPT_FLOW):
        merged = {(curve.labels, curve.step): curve for curve in _without_foreign_curves(run, kept_curves(run))}
        for curve in curves:
            old = merged.get((curve.labels, curve.step), curve)
            is_better = old.steps > curve.steps or (
                old.steps == curve.steps and same_field(old.plaquette, curve.plaquette)
            )
            merged[curve.labels, curve.step] = old if is_better else curve
        write_table(run / KEPT_FLOW, stacked([merged[key].rows for key in sorted(merged)]))


@dataclass(frozen=True, kw_only=True)
class _Flow(Job[_FlowTask]):
    program, sort, kept, bytes_a_site = "flow", FLOW, KEPT_FLOW, 4000

    time: float | None
    step: float | None
    lattice: Shape | None

    def _keeper(self, run: Path | None, notes: list[str]) -> Path | None:
        if run and self.out and not os.access(run, os.W_OK):
            notes.append(f"the rows do not go to {run / KEPT_FLOW}, as there is no permission to write there")
            return None
        if run:
            check_writable(run / KEPT_FLOW)
        return run

    def _tasks(self, run: Path | None, fields: Iterable[StoredField], notes: list[str]) -> Iterator[_FlowTask]:
        keeper, time, step = self._keeper(run, notes), self.time, self.step
        if usual := run and _usual_course(run):
            time, step = usual.time if time is None else time, usual.step if step is None else step
        for field in fields:
            labels = ({"run": str(run)} if run else {}) | field.labels | {"lattice": shape_text(field.header.shape)}
            course = Course.of(field.header.shape, time, step, notes)
            yield _FlowTask(header=field.header, labels=labels, keeper=keeper, course=course)

    def plan(self, paths: Sequence[Path], notes: list[str]) -> list[_FlowTask]:
        runs = itertools.groupby(stored_fields(paths, self.lattice, notes), lambda field: field.run)
        tasks = [task for run, fields in runs for task in self._tasks(run, fields, notes)]
        notes[:] = dict.fromkeys(notes)
        return tasks

    def known(self, tasks: Sequence[_FlowTask], journaled: defaultdict[str, Known]) -> list[Known]:
        """The start of a longer curve serves too."""
        kept = {(run, *curve.labels, curve.step): curve for run in keepers(tasks) for curve in kept_curves(run)}

        def in_run(task: _FlowTask) -> Known:
            curve = kept.get((task.keeper, task.labels.get("trajectory"), task.course.step))
            if curve is None or curve.steps < task.course.steps:
                return {}
            columns = [curve.rows[name][: task.course.steps + 1].tolist() for name in COLUMNS]
            rows = [dict(zip(COLUMNS, cells, strict=True)) for cells in zip(*columns, strict=True)]
            return {0: Result(curve.plaquette, rows)}

        return [in_run(task) | journaled[task.identity()] for task in tasks]

    def table(self, tasks: Sequence[_FlowTask], results: Sequence[Known]) -> Table:
        curves = defaultdict(list)
        for task, result in zip(tasks, results, strict=True):
            if task.keeper:
                number = task.labels["trajectory"]
                rows = table_from_rows([{"trajectory": number} | row for row in result[0].rows])
                curves[task.keeper].append(Curve((number,), task.course.step, rows))
        for run, of_run in curves.items():
            _keep(run, of_run)
        return super().table(tasks, results)


def flow_fields(
    paths: PathLike | Iterable[PathLike],
    *,
    time: float | None = None,
    step: float | None = None,
    lattice: str | Sequence[int] | None = None,
    out: PathLike | None = None,
    comm: MPI.Intracomm | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Table:
    """`wilson_flow` of gauge files, or of the saved fields of runs, with a row for each field and time. Collective.

    The rows of a run are also kept in its wilson_flow.csv, and are not computed again. That file gives the defaults of
    `time` and `step`. The other arguments are those of `measure_fields`. `analytics.analyze_flow` takes the table.
    """
    shape, path = None if lattice is None else parse_shape(lattice), None if out is None else as_file_path(out)
    return _Flow(time=time, step=step, lattice=shape, out=path).run(paths, comm, progress)
