"""Carry out tasks on all ranks. Each result goes to the journal at once.

Of the tasks for single ranks, a rank that is free takes the next. Then all ranks work together on each of the others.
"""

import math
import time
from collections.abc import Callable, Sequence
from functools import cache, partial

from mpi4py import MPI

from ...lattice.geometry.lattice import Lattice
from ...lattice.geometry.rank_grid import Shape, choose_grid, shape_text
from ...lattice.io.gauge_files import read_field
from ...lattice.io.journal import Journal
from ...lattice.runtime.errors import InputError, RunError
from ...lattice.runtime.memory import require_memory
from ...lattice.runtime.parallel import from_rank, on_root
from ...lattice.runtime.sharing import share_tasks
from ..chains.stopping import Stop
from ..observables.measurement import fingerprint
from .tasks import Known, Result, Task, record

Portion = tuple[int, Task]  # for one rank: the number of a task, and that task with all or some of its points
_News = tuple[int, Known]  # the number of a task, and results of it

_LEAST_SITES_A_RANK = 1024  # a field that is split further spends most of its time on halos
_SPLIT_EFFICIENCY = 0.75


class StoppedError(RunError):
    """The wall time or a signal has ended the work early."""


def _can_split(shape: Shape, ranks: int) -> bool:
    try:
        return bool(choose_grid(shape, ranks))
    except InputError:
        return False


def fastest_portions(tasks: Sequence[Task], world: MPI.Intracomm, bytes_a_site: float) -> list[Portion]:
    """Whole fields for single ranks, unless they do not fit in memory or would leave many ranks idle. Collective."""
    portions: list[Portion] = []
    for shape in dict.fromkeys(task.header.shape for task in tasks):
        alike: list[Portion] = [(index, task) for index, task in enumerate(tasks) if task.header.shape == shape]
        sites, what = math.prod(shape), f"the work on a {shape_text(shape)} lattice"
        can_split = world.size > 1 and _can_split(shape, world.size)
        busy = len(alike) / world.size / math.ceil(len(alike) / world.size)
        splits = can_split and busy < _SPLIT_EFFICIENCY and sites >= _LEAST_SITES_A_RANK * world.size
        if not splits:
            try:
                require_memory(world, bytes_a_site * sites * (world.rank < len(tasks)), what)
            except InputError:
                if not can_split:
                    raise
                splits = True
        if splits:
            require_memory(world, bytes_a_site * sites / world.size, what)
        else:
            portions += alike
    return portions


class Work:
    """Creating it checks that the ranks can split the fields that are in no portion. Collective, like `run`."""

    def __init__(self, tasks: Sequence[Task], portions: Sequence[Portion], world: MPI.Intracomm, stop: Stop) -> None:
        self._tasks, self._alone, self._world, self._stop = tasks, portions, world, stop
        self._own_lattice = cache(partial(Lattice, comm=MPI.COMM_SELF))
        self._shared_lattice = cache(partial(Lattice, comm=world))
        self._together = sorted(set(range(len(tasks))) - {index for index, _ in portions})
        for index in self._together:
            self._shared_lattice(tasks[index].header.shape)

    def _do(self, task: Task, known: Known, lattice: Callable[[Shape], Lattice], journal: Journal | None) -> Known:
        field = read_field(task.header, lattice(task.header.shape))
        plaquette, loop, links = field.plaquette(), field.polyakov_loop(), fingerprint(field)
        results = {at: known[at] for at in task.points if at in known and known[at].is_of(plaquette, loop, links)}
        missing = sorted(set(task.points) - set(results))
        new_rows = task.rows(field, missing)
        for point in sorted(at for at in task.points if at in missing or not task.is_complete(results[at].rows)):
            if reason := self._stop.reason(field.lattice.comm):
                raise StoppedError(f"stopped by {reason}; give the same command again to continue")
            start = time.monotonic()
            try:
                rows = next(new_rows) if point in missing else task.completed(field, results[point].rows)
                results[point] = Result(plaquette, rows, links)
            except RunError as error:
                raise type(error)(f"{task.header.path}: {error}") from error
            self._stop.watch.took("trajectory", time.monotonic() - start)  # the watch's name for a piece of work
            if journal:
                on_root(field.lattice.comm, partial(record, journal, task, point, results[point]))
        return results

    def _run_alone(self, known: Sequence[Known], journal: Journal | None, hear: Callable[[_News], object]) -> None:
        def do(turn: int) -> _News:
            index, task = self._alone[turn]
            return index, self._do(task, known[index], self._own_lattice, journal)

        # The other ranks close the journal before rank 0 removes it.
        close = journal.close if journal and self._world.rank else lambda: None
        share_tasks(self._world, len(self._alone), do, hear, close)

    def run(self, known: Sequence[Known], journal: Journal | None, advance: Callable[[int], object]) -> list[Known]:
        """The results of each task, on rank 0, which alone needs `known`. `advance` hears how many were added."""
        results: list[Known] = [{} for _ in self._tasks]

        def hear(news: _News) -> None:
            results[news[0]] |= news[1]
            advance(len(news[1]))

        known = from_rank(self._world, known)
        self._run_alone(known, journal, hear)
        for index in self._together:
            hear((index, self._do(self._tasks[index], known[index], self._shared_lattice, journal)))
        return results
