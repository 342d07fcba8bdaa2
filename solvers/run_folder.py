"""The folder of one chain: run.toml, history.csv, measurements.csv, checkpoint.h5 and configs/.

The checkpoint is the truth. The tables are on the disk before a checkpoint is, and resuming cuts them back to it,
so each trajectory appears once however a run ended. Every method is collective.
"""

import json
import os
import time
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ..lattice.errors import InputError
from ..lattice.gauge import GaugeField
from ..lattice.geometry import Lattice
from ..lattice.io.atomic import replacing, write_failure
from ..lattice.io.hdf5 import read_hdf5, write_hdf5
from ..lattice.io.tables import Table, check_writable, csv_header, csv_row, read_table
from ..lattice.parallel import on_root
from .parameters import ADJUSTABLE, PHYSICS, Parameters, parameters_from, resolved

FORMAT_VERSION = 1
HISTORY, MEASUREMENTS = "history.csv", "measurements.csv"
# Checkpoints take about this share of the time, and lie between these many seconds apart.
_CHECKPOINT_SHARE = 0.02
_CHECKPOINT_SECONDS = (1.0, 600.0)


@dataclass(frozen=True)
class Checkpoint:
    field: GaugeField
    trajectory: int
    tuning: dict[str, Any]


def read_parameter_file(path: Path) -> dict[str, Any]:
    """The parameters in a TOML file, without the records that a run adds to its own. One rank."""
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
    if values.pop("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError(f"{path} needs a newer denseqcd")
    values.pop("tuned", None)
    return values


class RunFolder:
    def __init__(self, path: Path, lattice: Lattice, parameters: Parameters) -> None:
        """Check that the chain may live at `path`. Nothing is written yet."""
        self.path = path
        self.lattice = lattice
        self.parameters = parameters
        self.checkpoint_path = path / "checkpoint.h5"
        self._next_checkpoint = 0.0
        on_root(lattice.comm, self._check)

    def _check(self) -> None:
        check_writable(self.path / "run.toml")
        if not (self.path / "run.toml").exists():
            if self.checkpoint_path.exists() or (self.path / HISTORY).exists():
                raise InputError(f"{self.path} holds parts of a run but no run.toml; choose another folder")
            return
        stored, given = (
            resolved(parameters_from(read_parameter_file(self.path / "run.toml"))),
            resolved(self.parameters),
        )
        if not self.checkpoint_path.exists():
            if (self.path / HISTORY).exists():
                raise InputError(f"{self.path} has a history but no checkpoint.h5, so its chain cannot go on")
            return  # no chain has started here: run.toml is at most the user's own input
        for name in given:
            if name not in ADJUSTABLE and given[name] != stored[name]:
                raise InputError(
                    f"{self.path} holds a chain with {name} = {stored[name]}, not {given[name]}; choose another "
                    f"folder, where start = {self.checkpoint_path} would begin from this chain's last field"
                )

    def load(self) -> Checkpoint | None:
        """The last checkpoint, or None if no chain has started here."""
        if not on_root(self.lattice.comm, self.checkpoint_path.exists):
            return None
        field, attributes = read_hdf5(self.checkpoint_path, self.lattice)
        return Checkpoint(field, int(attributes["trajectory"]), json.loads(attributes["tuning"]))

    def begin(self, trajectory: int, tuned: Mapping[str, Any] | None) -> None:
        """Get ready to write what follows `trajectory`."""

        def prepare() -> None:
            try:
                (self.path / "configs").mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise write_failure(self.path, error) from error
            for name in (HISTORY, MEASUREMENTS):
                self._cut_back(self.path / name, trajectory)

        on_root(self.lattice.comm, prepare)
        self.write_parameters(tuned)

    @staticmethod
    def _cut_back(path: Path, trajectory: int) -> None:
        if not path.exists():
            return
        lines = [line for line in path.read_bytes().splitlines(keepends=True) if line.endswith(b"\n")]
        kept = lines[:1] + [line for line in lines[1:] if int(line.split(b",")[0]) <= trajectory]
        with replacing(path) as partial:
            partial.write_bytes(b"".join(kept))

    def write_parameters(self, tuned: Mapping[str, Any] | None) -> None:
        values = {"format_version": FORMAT_VERSION, **resolved(self.parameters)}

        def write() -> None:
            with replacing(self.path / "run.toml") as partial:
                partial.write_text(
                    tomli_w.dumps(values | ({"tuned": tuned} if tuned else {})), encoding="utf-8"
                )

        on_root(self.lattice.comm, write)

    def append(self, name: str, row: Mapping[str, Any]) -> None:
        """Add a row, which starts with its trajectory, to HISTORY or MEASUREMENTS."""

        def write() -> None:
            try:
                with (self.path / name).open("a", encoding="utf-8", newline="") as stream:
                    stream.write(("" if stream.tell() else csv_header(row)) + csv_row(row.values()))
            except OSError as error:
                raise write_failure(self.path / name, error) from error

        on_root(self.lattice.comm, write)

    def table(self, name: str) -> Table:
        path = self.path / name
        return on_root(self.lattice.comm, lambda: read_table(path) if path.exists() else {})

    def save_field(self, name: str, field: GaugeField, trajectory: int, **attributes: str) -> Path:
        """Write a gauge file that carries the physics parameters."""
        values = resolved(self.parameters)
        stated = {key: values[key] for key in (*PHYSICS, "seed")}
        write_hdf5(self.path / name, field, {**stated, "trajectory": trajectory, **attributes})
        return self.path / name

    def save_configuration(self, field: GaugeField, trajectory: int) -> None:
        self.save_field(f"configs/config_{trajectory:08d}.h5", field, trajectory)

    def checkpoint_is_due(self) -> bool:
        """By rank 0's clock. When a checkpoint is written has no effect on the chain."""
        return self.lattice.comm.bcast(time.monotonic() >= self._next_checkpoint)

    def save(self, checkpoint: Checkpoint) -> None:
        start = time.monotonic()
        on_root(self.lattice.comm, self._flush_tables)
        self.save_field(
            "checkpoint.h5", checkpoint.field, checkpoint.trajectory, tuning=json.dumps(checkpoint.tuning)
        )
        shortest, longest = _CHECKPOINT_SECONDS
        end = time.monotonic()
        self._next_checkpoint = end + min(max((end - start) / _CHECKPOINT_SHARE, shortest), longest)

    def _flush_tables(self) -> None:
        for name in (HISTORY, MEASUREMENTS):
            if (self.path / name).exists():
                with (self.path / name).open("ab") as stream:
                    os.fsync(stream.fileno())
