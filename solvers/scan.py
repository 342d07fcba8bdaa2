"""Run many chains on groups of ranks. A group that is free takes the next chain, and no rank is a mere master.

A chain's random numbers follow from its physics and seed, so it is the same on whichever group it runs, and the
same as a lone chain on as many ranks. A chain that fails is reported, and the others go on.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

from ..lattice.checks import whole_number
from ..lattice.errors import InputError, RunError
from ..lattice.geometry import Lattice, parse_shape
from ..lattice.io.gauge_files import read_gauge
from ..lattice.parallel import on_all, on_root
from ..lattice.rank_grid import choose_grid
from ..lattice.sharing import NAP_SECONDS, SharedCounter, wait_quietly
from .chain import Chain
from .footprint import require_room
from .measurement import check_measurable
from .parameters import spatial_kappa
from .run_record import start_file
from .scan_plan import Task
from .stopping import Stop

_REPORT_SECONDS = 1.0


@dataclass(frozen=True)
class Report:
    """News of the chain `tasks[index]`. Its state is waiting, running, finished, stopped or failed."""

    index: int
    state: str
    trajectory: int
    seconds: float = 0.0
    cause: str = ""


Listener = Callable[[Report], None]


def check_group_size(ranks_per_chain: int, ranks: int) -> int:
    size = whole_number("ranks_per_chain", ranks_per_chain, 1)
    if ranks % size:
        divisors = ", ".join(str(n) for n in range(1, ranks + 1) if ranks % n == 0)
        raise InputError(
            f"ranks_per_chain is {size}, which does not divide the {ranks} rank{'s' * (ranks > 1)} of this job; "
            f"counts that do: {divisors}"
        )
    return size


def _split(comm: MPI.Intracomm, colour: int) -> MPI.Intracomm:
    return MPI.Intracomm(comm.Split(colour))


def check_runnable(tasks: Sequence[Task], size: int, comm: MPI.Intracomm) -> None:
    """Refuse chains that groups of `size` ranks cannot split, hold, measure or start. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    at_once = min(len(tasks), -(-node.size // size))
    node.Free()
    busy, group = _split(comm, comm.rank // size < len(tasks)), _split(comm, comm.rank // size)

    def check() -> None:
        # Memory depends on the lattice and on which terms the operator has.
        kinds = {(p.lattice, not spatial_kappa(p), not p.pion_source): p for p in (task.parameters for task in tasks)}
        for parameters in kinds.values():
            require_room(parameters, choose_grid(parse_shape(parameters.lattice), size), busy)
            on_root(busy, partial(check_measurable, parameters, at_once))
        starts = {(p.start, p.lattice) for p in (task.parameters for task in tasks if not task.done) if start_file(p)}
        for start, shape in sorted(starts) if comm.rank < size else ():
            read_gauge(start, Lattice(shape, group))

    try:
        on_all(comm, check if comm.rank // size < len(tasks) else lambda: None)
    finally:
        busy.Free()
        group.Free()


class _Post:
    """Carries reports to rank 0, which reads them between its own trajectories. No sender waits for it."""

    def __init__(self, comm: MPI.Intracomm, senders: int, listener: Listener) -> None:
        self._comm, self._listener = comm, listener
        self._senders = senders
        self._leaving: list[MPI.Request] = []

    def send(self, report: Report) -> None:
        if self._comm.rank == 0:
            self._listener(report)
        else:
            self._leaving = [request for request in self._leaving if not request.Test()]
            self._leaving.append(self._comm.isend(report, 0))

    def read(self) -> None:
        while self._comm.rank == 0 and (message := self._comm.improbe()):
            if report := message.recv():
                self._listener(report)
            else:  # a sender's last message is empty
                self._senders -= 1

    def close(self) -> None:
        if self._comm.rank != 0:
            wait_quietly([*self._leaving, self._comm.isend(None, 0)])
            return
        self.read()
        while self._senders:
            time.sleep(10 * NAP_SECONDS)
            self.read()


def _run_chain(index: int, task: Task, group: MPI.Intracomm, stop: Stop, post: _Post) -> Report:
    start = told = time.monotonic()
    report = Report(index, "running", task.done)
    # These reach all ranks of a group together. After any other error the rest of the group could be waiting.
    survivable = (InputError, RunError, OSError) if group.size > 1 else Exception
    try:
        chain = Chain(task.parameters, task.folder, comm=group, stop=stop)
        for _ in chain:
            report = replace(report, trajectory=chain.trajectory)
            post.read()
            if group.rank == 0 and time.monotonic() - told > _REPORT_SECONDS:
                told = time.monotonic()
                post.send(report)
        report = replace(report, state="finished" if chain.finished else "stopped", cause=chain.stopped)
    except survivable as error:
        expected = isinstance(error, InputError | RunError | OSError)
        report = replace(report, state="failed", cause=str(error) if expected else f"unexpected failure: {error!r}")
    return replace(report, seconds=time.monotonic() - start)


def run_chains(
    tasks: Sequence[Task], ranks_per_chain: int, stop: Stop, comm: MPI.Intracomm, listener: Listener
) -> list[Report]:
    """Start the chains in the given order until `stop` says no more, and return how each ended. Collective.

    `listener` hears on rank 0 of each chain's end, and about once a second of its progress.
    """
    size = check_group_size(ranks_per_chain, comm.size)
    last = [Report(index, "waiting", task.done) for index, task in enumerate(tasks)]

    def hear(report: Report) -> None:
        last[report.index] = report
        listener(report)

    comm = comm.Dup()
    group = _split(comm, comm.rank // size)  # neighbours in rank usually share a node
    counter, post = SharedCounter(comm), _Post(comm, comm.size // size - 1, hear)
    while (index := group.bcast(counter.take() if group.rank == 0 else None)) < len(tasks):
        if reason := stop.reason(group):
            report = replace(last[index], state="stopped", cause=reason)
        else:
            report = _run_chain(index, tasks[index], group, stop, post)
        if group.rank == 0:
            post.send(report)
        if report.state == "stopped":
            break
    if group.rank == 0:
        post.close()
    wait_quietly([comm.Ibarrier()])
    counter.free()
    last = comm.bcast(last)
    group.Free()
    comm.Free()
    return last
