"""The way from paths to a table, for any work on many fields.

The steps are to plan, to look up earlier results and to do the rest. The journal is removed only after every table is
written, so the same call continues interrupted work.
"""

from __future__ import annotations

import warnings
import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Generic, NamedTuple, TypeVar

from mpi4py import MPI

from ...lattice.io.files.paths import PathLike, as_paths
from ...lattice.io.guard import Sort, check_outputs
from ...lattice.io.journal import Journal, discard_journal
from ...lattice.io.tables import Table, table_from_rows, write_table
from ...lattice.runtime.parallel import communicator, on_all, on_root
from ..chains.stopping import Stop
from .tasks import Known, Task, recorded
from .work import Portion, Work, fastest_portions

T = TypeVar("T", bound=Task)


class Progress(NamedTuple):
    """Numbers of measurements, each of one field at one point, and the tables in run folders that get them."""

    done: int
    total: int
    earlier: int  # found in a journal or in a run's tables
    kept: tuple[Path, ...]


def keepers(tasks: Iterable[Task]) -> list[Path]:
    return list(dict.fromkeys(task.keeper for task in tasks if task.keeper))


@dataclass(frozen=True, kw_only=True)
class Job(ABC, Generic[T]):
    """A kind of work, with the user's options. `portions` and `run` are collective; the rest runs on rank 0."""

    program: ClassVar[str]
    sort: ClassVar[Sort]  # of the table at `out`
    kept: ClassVar[str]  # the name of the table in the folder of a task's `keeper`
    bytes_a_site: ClassVar[float]  # of memory, for one task

    out: Path | None = None

    @abstractmethod
    def plan(self, paths: Sequence[Path], notes: list[str]) -> list[T]:
        """The tasks in the order of the table. It writes nothing, and adds its warnings to `notes`."""

    def portions(self, tasks: Sequence[T], world: MPI.Intracomm) -> list[Portion]:
        """The work for single ranks, after a check of the memory. All ranks share each of the other fields."""
        return fastest_portions(tasks, world, self.bytes_a_site)

    def known(self, tasks: Sequence[T], journaled: defaultdict[str, Known]) -> list[Known]:
        """Earlier results for each task."""
        return [journaled[task.identity()] for task in tasks]

    def table(self, tasks: Sequence[T], results: Sequence[Known]) -> Table:
        """All rows. A job whose tasks have keepers also adds the rows to their tables here."""
        done = zip(tasks, results, strict=True)
        return table_from_rows([task.labels | row for task, one in done for at in task.points for row in one[at].rows])

    def _checked_plan(self, paths: Sequence[Path]) -> tuple[list[T], list[str]]:
        if self.out:
            check_outputs([(self.out, self.sort)], paths)
        notes: list[str] = []
        return self.plan(paths, notes), notes

    def key(self, task: T) -> str:
        """What tells the journal of this job in a run folder from those of other jobs."""
        return f"{task.settings()}, {task.points!r}"

    def _journal_folder(self, tasks: Sequence[T]) -> Path | None:
        if self.out:
            return self.out.with_name(f"{self.out.name}.resume")
        # Each job has its own, so that one which ends does not take away that of another.
        folders = keepers(tasks)
        job = f"({self.key(tasks[0])}, {len(folders)})"
        return folders[0] / f"{self.program}_{zlib.crc32(job.encode()):08x}.resume" if folders else None

    def run(
        self,
        paths: PathLike | Iterable[PathLike],
        comm: MPI.Intracomm | None = None,
        progress: Callable[[Progress], object] | None = None,
        reduce: Callable[[Table], Table] | None = None,
        stop: Stop | None = None,
    ) -> Table:
        """The table, or what `reduce` makes of it, on all ranks. It is also written to `out`."""
        given, comm = as_paths(paths), communicator(comm)
        tasks, notes = on_root(comm, lambda: self._checked_plan(given))
        work, folder = Work(tasks, self.portions(tasks, comm), comm, stop or Stop()), self._journal_folder(tasks)
        journal = Journal(folder, {"program": self.program}) if folder else None
        known: list[Known] = []

        def begin() -> int:
            known.extend(self.known(tasks, recorded(journal)))
            if journal:
                journal.claim()
            for note in notes:
                warnings.warn(note, stacklevel=1)
            earlier = zip(tasks, known, strict=True)
            return sum(at in one and task.is_complete(one[at].rows) for task, one in earlier for at in task.points)

        kept = tuple(keeper / self.kept for keeper in keepers(tasks))
        state = Progress(0, sum(len(task.points) for task in tasks), on_root(comm, begin), kept)

        def advance(count: int) -> None:
            nonlocal state
            state = state._replace(done=state.done + count)
            if progress and comm.rank == 0:
                progress(state)

        def finish() -> None:
            self.comment(table)
            if self.out:
                write_table(self.out, table)
            if folder:
                discard_journal(folder)

        try:
            advance(0)
            results = work.run(known, journal, advance)
        finally:
            if journal:
                journal.close()
        table = on_root(comm, lambda: self.table(tasks, results))
        if reduce:
            table = on_all(comm, lambda: reduce(table))
        on_root(comm, finish)
        return table

    def comment(self, table: Table) -> None:
        """Give any warnings about the finished table."""
