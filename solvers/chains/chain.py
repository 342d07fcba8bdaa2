"""A Markov chain: thermalisation, production, and its folder.

A trajectory with its rows and files is done whole or not at all. After an interrupt, a solver's failure or a
failed write, the chain is as it was before that trajectory, and can go on.
"""

from __future__ import annotations

import copy
import dataclasses
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.physics import warn_of_idle_smearing
from ...lattice.geometry.lattice import Lattice
from ...lattice.geometry.noise import Noise
from ...lattice.io.files.paths import as_path
from ...lattice.io.guard import OWN_OBSERVABLES
from ...lattice.io.tables import Table
from ...lattice.runtime.checks import whole_number
from ...lattice.runtime.errors import ConvergenceError, InputError, RunError
from ...lattice.runtime.job import RankWarning
from ...lattice.runtime.parallel import communicator, on_root
from ...lattice.runtime.user_code import UserCodeError
from ..dynamics.terms import Term
from ..hmc.changes import Course, begun, continued
from ..hmc.footprint import require_room
from ..hmc.hybrid import HybridMonteCarlo
from ..hmc.schedule import Schedule
from ..hmc.tuning import Tuner
from ..parameters import (
    ALGORITHM,
    CHANGEABLE,
    INTEGRATION,
    Parameters,
    ensemble_name,
    given_values,
    noise_stream,
    parameters_from,
    resolved,
)
from ..storage.advice import for_failed_solve, for_low_acceptance
from ..storage.first_field import first_field
from ..storage.memory_tables import MemoryTables
from ..storage.places import check_run_folder
from ..storage.resumption import resumed_parameters
from ..storage.run_folder import RunFolder
from ..storage.run_record import HISTORY, MEASUREMENTS, failed_name, lacking_terms
from .chain_measurements import ChainMeasurements, check_measurable
from .measuring_time import MeasuringTime
from .own_observables import Observable, OwnObservables
from .own_terms import OwnTerms
from .stopping import Stop, interrupts_together
from .zero_modes import ZeroModes

_STUCK = 20
_UNTIMED_SECONDS = 1.0  # what the first exact measurement is expected to take


@dataclasses.dataclass(frozen=True)
class Status:
    """What the log of a chain shows besides its history."""

    stop: Stop
    saved: int | None  # the trajectory of the last checkpoint
    algorithm: dict[str, Any] | None  # that of production, once it is frozen
    seconds: dict[str, float]  # the time spent on each kind of work


class Chain:
    """A chain on the ranks of `comm` (default: all), which must all make the same calls.

    With `out` it lives in that folder, and resumes if it is there already; without, in memory alone. Omitted
    parameters are taken from an existing folder, and the chain's `parameters` are the result.
    `run()` takes it to its end. Iterating over it yields the row of the history after each trajectory, while
    `field` is the present gauge field and `trajectory` its number, counted from 1 through all stages.
    A `stop` may end either of them early, at a checkpoint; `stopped` then says why. After a `ConvergenceError`,
    a chain without a folder has the field that caused it in `failed_field`.

    `terms` are added to the action, and their forces are checked first. A resume needs the same terms again.
    Each of the `observables` takes the field and returns {name: value}, on every `observe_every`-th field of
    production. A value is one number, the same on all ranks, or an array [t, z, y, x] to be averaged over the lattice.
    """

    def __init__(
        self,
        parameters: Parameters,
        out: str | os.PathLike[str] | None = None,
        *,
        comm: MPI.Intracomm | None = None,
        grid: str | Sequence[int] | None = None,
        stop: Stop | None = None,
        terms: Iterable[Term] = (),
        observables: Iterable[Observable] = (),
        observe_every: int = 1,
    ) -> None:
        self._terms = OwnTerms(terms, communicator(comm))
        self._observables = OwnObservables(observables)
        self._observe_every = whole_number("observe_every", observe_every, 1)
        if has_terms := bool(self._terms.text):
            parameters = parameters_from(given_values(parameters) | {"terms": self._terms.text})
        if out is not None:
            asked, out = parameters, as_path(out)
            on_root(communicator(comm), lambda: check_run_folder(out))
            parameters = on_root(communicator(comm), lambda: resumed_parameters(out, asked, has_terms))
        elif parameters.terms and not has_terms:
            raise lacking_terms(parameters.terms)
        warn_of_idle_smearing([vars(parameters)])
        self.parameters = parameters
        self._request = given_values(parameters)  # what a checkpoint is to go on with
        self.stopped = ""
        self.failed_field: GaugeField | None = None
        self._stop = stop or Stop()
        reproducible = parameters.sums == "reproducible"
        self._lattice = lattice = Lattice(parameters.lattice, comm, grid=grid, reproducible=reproducible)
        require_room(parameters, lattice.grid, lattice.comm)
        on_root(lattice.comm, lambda: check_measurable(parameters))
        self._unstored = ChainMeasurements(lattice)
        self._unstored.prepare(parameters)
        self._measuring_time = MeasuringTime(self._unstored)
        self._zero_modes = ZeroModes()
        self._stream = noise_stream(parameters)
        self._memory = MemoryTables()  # stays empty if there is a folder
        self._seconds = {"measurements": 0.0, "files": 0.0}
        self._term_actions: Sequence[float] = ()  # on the present field
        self._writers = 0
        self._saved: int | None = None  # the trajectory of the last checkpoint
        self._folder = None if out is None else RunFolder(out, lattice, parameters)
        if self._folder:
            self._folder.check_free()
        with self._timed("files"):
            self.field, course = self._load()
        self._hmc = HybridMonteCarlo(self.field, course.parameters, self._terms.terms)
        self._terms.check(self.field, self._hmc.solver is not None)
        self._observe(finite=False)  # a mistake shows now, and not after thermalisation
        self._follow(course)

    @property
    def finished(self) -> bool:
        """Whether the chain has all the trajectories that its parameters ask for."""
        return self.trajectory >= self._schedule.last

    @property
    def status(self) -> Status:
        """For the programs' logs. It is internal, and may change in any release."""
        return Status(self._stop, self._saved, self._tuner.state.get("frozen"), {**self._hmc.timers, **self._seconds})

    def __iter__(self) -> Iterator[dict[str, Any]]:
        comm = self._lattice.comm
        self.stopped = ""
        if self.finished and self._is_saved():
            return
        with self._writing():
            try:
                while not self.finished:
                    with interrupts_together(comm, self._save):
                        measuring = self._schedule.is_due(self.parameters.measure_every, self.trajectory + 1)
                        self.stopped = self._stop.watch.reason(comm, measuring or bool(self._unstored))
                        if self.stopped:
                            break
                        row = self._step()
                    yield row
            except (KeyboardInterrupt, GeneratorExit):
                # Of several ranks only this one may be leaving, and it must not wait for the others.
                if comm.size == 1 and not sys.is_finalizing():
                    self._save()
                raise
            self._save()

    def run(self) -> Table:
        """Run the trajectories that remain, and return the whole history as a dictionary of columns."""
        for _ in self:
            pass
        return self.history()

    def history(self) -> Table:
        """The trajectories so far, as a dictionary of columns."""
        return self._table(HISTORY)

    def measurements(self) -> Table:
        """What `measure_every` has measured so far, as a dictionary of columns."""
        if self._unstored:
            with self._writing():
                self._store_measurements()
        return self._table(MEASUREMENTS)

    def observables(self) -> Table:
        """Your own observables so far, after the columns `trajectory` and `plaquette`. A missing value is NaN."""
        return self._table(OWN_OBSERVABLES)

    def checkpoint(self) -> None:
        """Save the chain in its folder now. Several ranks call this after leaving a loop over it early."""
        if not self._is_saved():
            with self._writing():
                self._save()

    def change(self, **values: Any) -> None:
        """Go on with other values of the parameters that a resume may change, such as `steps=12` or `retune=40`."""
        course = continued(self.parameters, self.trajectory, self._tuner.state, values)
        if fixed := [name for name in values if name not in CHANGEABLE]:
            raise InputError(f"a chain cannot change its {', '.join(fixed)}; make a new Chain for that")
        require_room(course.parameters, self._lattice.grid, self._lattice.comm)
        on_root(self._lattice.comm, lambda: check_measurable(course.parameters))
        self._unstored.prepare(course.parameters)
        self._request = dataclasses.asdict(course.parameters)
        self._follow(dataclasses.replace(course, change=course.change or self._unsaved_change))
        self._saved = None
        with self._writing():
            if self._folder and self._writers > 1:  # inside a loop over the chain
                self._begin(self._folder)

    def _is_saved(self) -> bool:
        return self._saved == self.trajectory and not self._unsaved_change

    def _course(self) -> Course:
        return Course(self.parameters, self.trajectory, self._tuner.state)

    def _follow(self, course: Course) -> None:
        self.parameters = course.parameters
        if resolved(self._hmc.parameters) != resolved(course.parameters):
            self._hmc = HybridMonteCarlo(self.field, course.parameters, self._terms.terms)
        self._tuner = Tuner(self._hmc, course.tuning)
        self._schedule: Schedule = course.schedule
        self._rejections = 0  # in a row
        self._unsaved_change: str = ""
        if self._folder:
            self._folder.parameters = course.parameters
            self._unsaved_change = course.change
        if not course.change:
            self._forget_request()

    def _forget_request(self) -> None:
        """The checkpoint has this chain's algorithm. If another writer changes it there, this one follows."""
        self._request = {n: v for n, v in self._request.items() if n not in (*ALGORITHM, *INTEGRATION, "retune")}

    def _table(self, name: str) -> Table:
        return self._folder.table(name, self.trajectory) if self._folder else self._memory.table(name)

    @property
    def _folder_for_advice(self) -> Path | None:
        """Advice for a folder is a command, and no command can resume a chain with a user's terms."""
        return self._folder.path if self._folder and not self._terms.text else None

    def _observe(self, finite: bool = True) -> dict[str, float]:
        stored = self._folder.marks[OWN_OBSERVABLES].columns if self._folder else self._memory.columns[OWN_OBSERVABLES]
        return self._observables.row(self.field, stored, finite)

    @contextmanager
    def _timed(self, account: str, kind: str = "") -> Iterator[None]:
        """Charge the block to an account of the log, and tell the stop what this kind of work takes."""
        start = time.perf_counter()
        yield
        seconds = time.perf_counter() - start
        self._seconds[account] += seconds
        if kind:
            self._stop.watch.took(kind, seconds)

    def _load(self) -> tuple[GaugeField, Course]:
        """Go to the folder's checkpoint or to the start, and return the field and how the chain goes on."""
        checkpoint = self._folder.load() if self._folder else None
        self._unstored.drop()
        self.trajectory: int = checkpoint[1].trajectory if checkpoint else 0
        self._saved = self.trajectory if checkpoint else None
        if checkpoint:
            field, state = checkpoint
            self._terms.check_unchanged(field, state.term_actions)
            self._term_actions = state.term_actions
            return field, continued(parameters_from(state.parameters), state.trajectory, state.tuning, self._request)
        field = first_field(self.parameters, self._lattice)
        self._term_actions = self._terms.actions(field)
        return field, begun(self.parameters)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Hold the folder's lock. The block may be nested, and leaving it does not communicate."""
        folder = self._folder
        self._writers += 1
        try:
            if folder and self._writers == 1:
                folder.acquire()
                self._begin(folder)
            yield
        finally:
            self._writers -= 1
            if folder and not self._writers:
                folder.release()

    def _begin(self, folder: RunFolder) -> None:
        with self._timed("files"):
            if folder.was_changed():
                field, course = self._load()
                self.field.packed.restore(field.packed.data)
                self._follow(course)
            if self.finished and self._is_saved():
                return
            if self._unsaved_change:
                folder.set_aside_fields(self.trajectory)
            folder.begin(self.trajectory, self._tuner.state)
        self._saved = None  # try the largest output before any work is at stake
        self._save()
        self._unsaved_change = ""
        self._forget_request()

    def _save(self) -> None:
        self._store_measurements()
        if self._folder and self._saved != self.trajectory:
            with self._timed("files", "save"):
                self._folder.save(self.field, self.trajectory, self._tuner.state, self._term_actions)
            self._saved = self.trajectory

    def _step(self) -> dict[str, Any]:
        """One trajectory, with all that it writes."""
        folder, number = self._folder, self.trajectory + 1
        links, tuning = self._hmc.links_copy(), copy.deepcopy(self._tuner.state)
        marks, term_actions = folder.marks if folder else {}, self._term_actions

        def undo() -> None:
            self.field.packed.restore(links)
            self._tuner = Tuner(self._hmc, tuning)
            self.trajectory, self._term_actions = number - 1, term_actions
            self._unstored.drop(number)
            self._memory.drop(number)
            if folder:
                folder.marks = marks

        try:
            row, observed = self._advance()
            self._store(row, observed)
        except UserCodeError as error:
            undo()
            kept = f"The chain stays at trajectory {self.trajectory}, and can continue from there{self._try_to_save()}"
            raise RunError(f"trajectory {number}: {error}. {kept}") from error
        except ConvergenceError as error:
            measuring = self.trajectory == number
            try:
                moved = bool(self._lattice.sum(int(not np.array_equal(self.field.packed.data, links))))
                message = f"trajectory {number}: {error}{self._keep_failed_field(number)}"
            finally:
                undo()
            message += self._try_to_save()
            advice = for_failed_solve(error, self._course(), self._folder_for_advice, measuring, moved)
            raise ConvergenceError(f"{message}. {advice}") from error
        except BaseException as error:
            if self._lattice.comm.size == 1 or isinstance(error, InputError | RunError):  # on all ranks, that is
                undo()
            raise
        waiting = (self._unstored.seconds or _UNTIMED_SECONDS) if self._unstored else 0
        if self.finished or (folder and folder.checkpoint_is_due(waiting)):
            self._save()
        return row | observed

    def _try_to_save(self) -> str:
        """After a failure. Returns what to add to its message."""
        try:
            self._save()
        except RunError as error:
            return f"; saving a checkpoint failed too: {error}"
        return ""

    def _keep_failed_field(self, number: int) -> str:
        if not self._folder:
            self.failed_field = self.field.copy()
            return "; the configuration on which it failed is in chain.failed_field"
        try:
            kept = self._folder.save_field(failed_name(number), self.field, number)
        except RunError as error:
            return f"; the configuration on which it failed could not be saved: {error}"
        return f"; the configuration on which it failed is saved in {kept}"

    def _advance(self) -> tuple[dict[str, Any], dict[str, float]]:
        """The row of the history, and the user's observables if they are due."""
        if not self._tuner.regulator(self.trajectory + 1):
            self._zero_modes.check(self._hmc, self.trajectory + 1, self._folder_for_advice)
        start = time.perf_counter()
        noise = Noise(self.parameters.seed, self.trajectory + 1, self._stream)
        stage = self._schedule.stage(noise.event)
        if stage != "production":
            outcome = self._tuner.thermalize(noise)
        else:
            outcome = self._hmc.trajectory(self._tuner.algorithm, self.parameters.tau, noise)
        self.trajectory += 1
        self._watch(outcome.accepted)
        self._zero_modes.note(outcome.iterations)
        loop, plaquette = self.field.polyakov_loop(), self.field.plaquette()
        self._term_actions = self._terms.actions(self.field)
        seconds = time.perf_counter() - start
        observed = self._observe() if self._schedule.is_due(self._observe_every, self.trajectory) else {}
        self._stop.watch.took("trajectory", time.perf_counter() - start)
        row = {
            "trajectory": self.trajectory,
            "stage": stage,
            "accepted": int(outcome.accepted),
            "dH": outcome.dH,
            "plaquette": plaquette,
            "polyakov_re": loop.real,
            "polyakov_im": loop.imag,
            "iterations": outcome.iterations,
            "seconds": seconds,
        }
        return row, observed

    def _watch(self, accepted: bool) -> None:
        self._rejections = 0 if accepted else self._rejections + 1
        if self._rejections == _STUCK and self._lattice.comm.rank == 0:
            advice = for_low_acceptance(self._course(), self._folder_for_advice)
            warnings.warn(
                f"the chain {ensemble_name(self.parameters)} is stuck: {_STUCK} rejections in a row, up to trajectory "
                f"{self.trajectory}. It will probably not recover by itself, so stop it. {advice}",
                RankWarning,
                stacklevel=1,
            )

    def _append(self, name: str, rows: Sequence[dict[str, Any]]) -> None:
        if self._folder:
            with self._timed("files"):
                self._folder.append(name, rows)
        else:
            self._memory.append(name, rows)

    def _store_measurements(self) -> None:
        if self._unstored:
            with self._timed("measurements", "measurement"):
                rows = self._unstored.rows()
            self._append(MEASUREMENTS, rows)
            self._unstored.drop()

    def _store(self, row: dict[str, Any], observed: dict[str, float]) -> None:
        folder, number = self._folder, self.trajectory
        if self._lattice.comm.rank == 0:
            self._measuring_time.check(self.parameters, self._schedule, number, row["seconds"])
        if self._schedule.is_due(self.parameters.measure_every, number):
            is_quick = self._unstored.defers(self.parameters) and not self.parameters.singular_values
            with self._timed("measurements", "" if is_quick else "measurement"):
                self._unstored.add(self.field, self.parameters, number)
        with self._timed("files"):
            if folder and self._schedule.is_due(self.parameters.save_every, number):
                folder.save_field(f"configs/config_{number:08d}.h5", self.field, number)
            if folder and number == self._schedule.last_of_tuning:
                folder.write_record(self._tuner.state)
        self._append(HISTORY, [row])
        if observed:  # the plaquette shows which chain a row is from
            self._append(OWN_OBSERVABLES, [{"trajectory": number, "plaquette": row["plaquette"], **observed}])
        if not self._unstored.can_wait:
            self._store_measurements()  # last, since it cannot be undone
