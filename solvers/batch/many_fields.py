"""Measure on gauge files, or on the saved fields of runs: the work of `denseqcd measure`."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ...lattice.fields.physics import LATER_OF_THE_QUARKS, as_stored_rows
from ...lattice.geometry.lattice import parse_shape
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.files.paths import PathLike, as_file_path
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.memory import require_memory
from ...lattice.runtime.parallel import on_all
from ..linear.singular_values import memory_needed
from ..observables.columns import NO_SOURCE_FLAG
from ..observables.measurement import check_fits
from .job import Job, Progress, keepers
from .measure_results import keep, known_results
from .measure_tasks import KEPT, MEASURE, MeasureTask, Options, check_against_run_tables, plan
from .tasks import Known
from .work import Portion


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Measure(Job[MeasureTask]):
    program, sort, kept = "measure", MEASURE, KEPT

    options: Options

    def plan(self, paths: Sequence[Path], notes: list[str]) -> list[MeasureTask]:
        tasks = plan(self.options, paths, self.out, notes)
        if self.out:
            check_against_run_tables(self.out, tasks)
        return tasks

    def portions(self, tasks: Sequence[MeasureTask], world: MPI.Intracomm) -> list[Portion]:
        """The exact method works on one rank. If there are too few fields, the ranks share out the values of μ too."""
        exact = {index: task for index, task in enumerate(tasks) if task.method == "exact"}
        portions: list[Portion] = []
        for index, task in exact.items():
            parts = 1 if task.request.determinant_only else min(max(world.size // len(exact), 1), len(task.points))
            portions += [(index, dataclasses.replace(task, points=task.points[part::parts])) for part in range(parts)]
        node = world.Split_type(MPI.COMM_TYPE_SHARED)
        assert isinstance(node, MPI.Intracomm)
        busy = node.allreduce(int(world.rank < len(portions)))
        node.Free()
        for shape, request in dict.fromkeys((task.header.shape, task.request) for task in exact.values()):
            on_all(world, partial(check_fits, shape, request, busy))
        for shape, count, alone in dict.fromkeys(
            (task.header.shape, task.request.singular_values, index in exact) for index, task in enumerate(tasks)
        ):
            if count:
                takes_part = not alone or world.rank < len(portions)
                needed = takes_part * memory_needed(shape, count, 1 if alone else world.size)
                require_memory(world, needed, f"finding {count} singular values")
        return portions

    def key(self, task: MeasureTask) -> str:
        return f"{task.request.key()}, {task.points!r}"

    def known(self, tasks: Sequence[MeasureTask], journaled: defaultdict[str, Known]) -> list[Known]:
        return known_results(tasks, journaled)

    def table(self, tasks: Sequence[MeasureTask], results: Sequence[Known]) -> Table:
        points = []
        for task, result in zip(tasks, results, strict=True):
            labels = task.labels | ({"lattice": shape_text(task.header.shape)} if task.source_site else {})
            points += [(task, [labels | row for row in result[mu].rows]) for mu in task.points]
        for keeper in keepers(tasks):
            keep(keeper, (rows[0] for task, rows in points if task.keeper == keeper))
        if failed := sum(rows[0].get(NO_SOURCE_FLAG) == "failed" for _, rows in points):
            message = f"the _no_source columns failed, and are NaN, in {failed} of {len(points)} rows"
            warnings.warn(message, stacklevel=1)
        # Runs may differ in their number of singular values.
        optional = max((task.request.optional_columns for task in tasks), key=len)
        rows = [row | {name: row.get(name, math.nan) for name in optional} for _, rows in points for row in rows]
        return table_from_rows(as_stored_rows(rows))

    def comment(self, table: Table) -> None:
        if lost := np.isnan(table.get("pion_correlator", ())).sum():
            warnings.warn(f"{lost} values of the correlator are NaN: they are too small to resolve", stacklevel=1)


def given_quarks(later: Mapping[str, Any], **first: Any) -> dict[str, Any]:
    if unknown := [name for name in later if name not in LATER_OF_THE_QUARKS]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    return {name: value for name, value in {**first, **later}.items() if value is not None}


def measure_fields(
    paths: PathLike | Iterable[PathLike],
    *,
    kappa: float | None = None,
    mu: ArrayLike | None = None,
    kappa_spatial: float | None = None,
    pion_source: float | None = None,
    boundary: Sequence[int] | None = None,
    method: str | None = None,
    noise_vectors: int | None = None,
    seed: int | None = None,
    determinant_only: bool = False,
    no_source_columns: str | None = None,
    max_iterations: int | None = None,
    singular_values: int | None = None,
    weight_from: float | None = None,
    lattice: str | Sequence[int] | None = None,
    out: PathLike | None = None,
    comm: MPI.Intracomm | None = None,
    progress: Callable[[Progress], object] | None = None,
    **quarks: Any,
) -> Table:
    """`measure` on gauge files, or on the saved fields of runs or scans, with a row for each field and μ. Collective.

    Omitted settings are taken from the run. Without `kappa`, a file of denseqcd is measured at its own parameters.
    `lattice` is for files that do not store their size. The rows of a run are also added to its measurements_mu.csv,
    and rows that the run has already are not computed again. `singular_values` and `weight_from` add columns to them.

    The table is written to `out`, if that is given. With `out` or a run, the same call continues interrupted work.
    `progress` is called on rank 0 with an object that has the numbers `done` and `total`.
    Every option in the group `quarks` of `denseqcd measure --help` is a keyword here.
    """
    options = Options(
        quarks=given_quarks(
            quarks, kappa=kappa, kappa_spatial=kappa_spatial, pion_source=pion_source, boundary=boundary
        ),
        mu=mu,
        method=method,
        noise_vectors=noise_vectors,
        seed=seed,
        determinant_only=determinant_only,
        no_source_columns=no_source_columns,
        singular_values=singular_values,
        weight_from=weight_from,
        max_iterations=max_iterations,
        lattice=None if lattice is None else parse_shape(lattice),
    )
    return _Measure(options=options, out=None if out is None else as_file_path(out)).run(paths, comm, progress)


def pion_correlators(
    paths: PathLike | Iterable[PathLike],
    *,
    kappa: float | None = None,
    mu: ArrayLike | None = None,
    kappa_spatial: float | None = None,
    pion_source: float | None = None,
    boundary: Sequence[int] | None = None,
    source_site: Sequence[int] = (0, 0, 0, 0),
    max_iterations: int | None = None,
    lattice: str | Sequence[int] | None = None,
    out: PathLike | None = None,
    reduce: Callable[[Table], Table] | None = None,
    comm: MPI.Intracomm | None = None,
    progress: Callable[[Progress], object] | None = None,
    **quarks: Any,
) -> Table:
    """`pion_correlator` on gauge files or the saved fields of runs, with a row for each field, μ and t. Collective.

    The arguments are those of `measure_fields`. The correlator is that of D without a pion source, so a run that has
    one needs `pion_source=0`. With `reduce`, such as `analytics.average_correlators`, its result is written and
    returned in place of the table of all fields.
    """
    options = Options(
        quarks=given_quarks(
            quarks, kappa=kappa, kappa_spatial=kappa_spatial, pion_source=pion_source, boundary=boundary
        ),
        mu=mu,
        source_site=tuple(source_site),
        max_iterations=max_iterations,
        lattice=None if lattice is None else parse_shape(lattice),
    )
    return _Measure(options=options, out=None if out is None else as_file_path(out)).run(paths, comm, progress, reduce)
