"""A Markov chain: thermalisation, production, and its folder."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..lattice.errors import ConvergenceError
from ..lattice.gauge import GaugeField
from ..lattice.geometry import Lattice
from ..lattice.io.gauge_files import read_gauge
from ..lattice.io.tables import Table, table_from_rows
from ..lattice.noise import Noise
from .hybrid import HybridMonteCarlo, Outcome
from .parameters import Parameters, noise_stream
from .run_folder import HISTORY, MEASUREMENTS, Checkpoint, RunFolder
from .tuning import Tuner


class Chain:
    """A chain on the ranks of `comm` (default: all), which must all make the same calls.

    With `out` it lives in that folder, and resumes if it is there already; without, in memory alone.
    `run()` takes it to its end. Iterating over it yields the row of the history after each trajectory, while
    `field` is the present gauge field and `trajectory` its number, counted from 1 through both stages.
    """

    def __init__(
        self,
        parameters: Parameters,
        out: str | os.PathLike[str] | None = None,
        *,
        comm: MPI.Intracomm | None = None,
        grid: str | Sequence[int] | None = None,
    ) -> None:
        self.parameters = parameters
        lattice = Lattice(parameters.lattice, comm, grid=grid)
        self._stream = noise_stream(parameters)
        self._folder = None if out is None else RunFolder(Path(out), lattice, parameters)
        checkpoint = self._folder.load() if self._folder else None
        self.field = checkpoint.field if checkpoint else self._start(lattice)
        self.trajectory = checkpoint.trajectory if checkpoint else 0
        self._saved = checkpoint.trajectory if checkpoint else None
        self._hmc = HybridMonteCarlo(self.field, parameters)
        self._tuner = Tuner(self._hmc, checkpoint.tuning if checkpoint else None)
        self._rows: list[dict[str, Any]] = []

    def _start(self, lattice: Lattice) -> GaugeField:
        if self.parameters.start == "hot":
            return GaugeField.hot(lattice, self.parameters.seed, self._stream)
        if self.parameters.start == "cold":
            return GaugeField.cold(lattice)
        field = read_gauge(self.parameters.start, lattice)
        field.reunitarize()
        return field

    @property
    def _last(self) -> int:
        return self.parameters.thermalize + self.parameters.trajectories

    def __iter__(self) -> Iterator[dict[str, Any]]:
        folder = self._folder
        if folder:
            folder.begin(self.trajectory, self._tuned())
            self._save()
        while self.trajectory < self._last:
            row = self._advance()
            if folder:
                self._store(folder, row)
            else:
                self._rows.append(row)
            yield row

    def run(self) -> Table:
        """Run the trajectories that remain, and return the whole history as a dictionary of columns."""
        for _ in self:
            pass
        return self.history()

    def history(self) -> Table:
        """The trajectories so far, as a dictionary of columns."""
        return self._folder.table(HISTORY) if self._folder else table_from_rows(self._rows)

    def _tuned(self) -> dict[str, Any] | None:
        """The algorithm of production, once it is frozen."""
        return self._tuner.record() if self.trajectory >= self.parameters.thermalize else None

    def _propose(self, noise: Noise) -> Outcome:
        start = self.field._data.copy()
        try:
            if noise.event <= self.parameters.thermalize:
                return self._tuner.thermalize(noise)
            return self._hmc.trajectory(self._tuner.algorithm, self.parameters.tau, noise)
        except ConvergenceError as error:
            message = f"trajectory {noise.event}: {error}"
            if self._folder:
                kept = self._folder.save_field(f"failed_{noise.event:08d}.h5", self.field, noise.event)
                message += f"; the field on which it failed is in {kept}"
            self.field._restore(start)
            self._save()
            raise ConvergenceError(message) from error

    def _advance(self) -> dict[str, Any]:
        start = time.perf_counter()
        outcome = self._propose(Noise(self.parameters.seed, self.trajectory + 1, self._stream))
        self.trajectory += 1
        loop = self.field.polyakov_loop()
        return {
            "trajectory": self.trajectory,
            "stage": "thermalize" if self.trajectory <= self.parameters.thermalize else "production",
            "accepted": int(outcome.accepted),
            "dH": outcome.dH,
            "plaquette": self.field.plaquette(),
            "polyakov_re": loop.real,
            "polyakov_im": loop.imag,
            "iterations": outcome.iterations,
            "seconds": time.perf_counter() - start,
        }

    def _is_due(self, every: int) -> bool:
        produced = self.trajectory - self.parameters.thermalize
        return every > 0 and produced > 0 and produced % every == 0

    def _store(self, folder: RunFolder, row: dict[str, Any]) -> None:
        folder.append(HISTORY, row)
        if self.trajectory == self.parameters.thermalize:
            folder.write_parameters(self._tuned())
        if self._is_due(self.parameters.save_every):
            folder.save_configuration(self.field, self.trajectory)
        if self._is_due(self.parameters.measure_every):
            from .measurement import measure_in_chain

            values = measure_in_chain(self.field, self.parameters, self.trajectory)
            folder.append(MEASUREMENTS, {"trajectory": self.trajectory, **values})
        if folder.checkpoint_is_due() or self.trajectory == self._last:
            self._save()

    def _save(self) -> None:
        if self._folder and self._saved != self.trajectory:
            self._folder.save(Checkpoint(self.field, self.trajectory, self._tuner.state))
            self._saved = self.trajectory
