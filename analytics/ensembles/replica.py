"""One chain of an ensemble: its production, and those measurements that are known to be of its fields.

Measurements are compared with the history by their plaquette and Polyakov loop, to 1e-6 or to the digits that a
spreadsheet has kept. A row that differs is an error. A row at another κ, or of a trajectory that the history lacks, is
left out with a note. A row without those values is used, with a note.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...lattice.fields.physics import LATER, OF_THE_QUARKS
from ...lattice.io.files.text import command_text
from ...lattice.io.run_rows import (
    OF_THE_FIELD,
    Mask,
    close,
    has_effect,
    length,
    match,
    once,
    read_rows,
    select,
    stacked,
    trajectories_text,
)
from ...lattice.io.tables import Table
from ...lattice.runtime.errors import InputError
from ..statistics.gamma_method import CLOCK, FAILED

_KEPT, _OF_THE_CHAIN = "measurements_mu.csv", "measurements.csv"
# A run may be measured at other values of these. The rest of its quarks must be the chain's own.
_REWEIGHTED = ("mu", "pion_source")


@dataclass(frozen=True)
class Replica:
    """One chain. Each table is sorted by trajectory, and all but `whole_history` hold production alone."""

    path: Path
    seed: int
    whole_history: Table
    history: Table
    # By (μ, λ) of the measurement. The chain's own point is there if any field was measured at it.
    measurements: dict[tuple[float, float], Table]
    observables: Table = field(default_factory=dict)  # the user's own, with their trajectories


def measure_command(folder: Path, *options: str) -> str:
    return command_text("measure", folder, *options)


def production(whole: Table, skip: int) -> Table:
    """Without the first `skip` trajectories. The CLOCK stands still while the chain tunes again."""
    numbers, stages = whole["trajectory"], whole["stage"]
    clock = numbers - np.cumsum(stages == "retune")
    last_warm_up = clock[stages == "thermalize"].max(initial=numbers[0] - 1)
    return select(whole | {CLOCK: clock}, (stages == "production") & (clock > last_warm_up + skip))


def read_measurement_tables(folder: Path) -> dict[Path, Table]:
    """Read these before the history: a running chain then has each of their trajectories in it."""
    return {folder / name: table for name in (_KEPT, _OF_THE_CHAIN) if (table := read_rows(folder / name))}


def _of_this_chain(path: Path, table: Table, couplings: Mapping[str, Any], whole: Table, notes: list[str]) -> Table:
    for name in OF_THE_QUARKS:
        own = np.full(length(table), couplings[name])
        stated = table.get(name, np.full(length(table), LATER.get(name, couplings[name])))
        same = stated == own if own.dtype.kind == "U" else close(stated, own)
        same |= np.logical_not(has_effect(name, table))
        table = table | {name: np.where(same, own, stated)}
        if name not in _REWEIGHTED and not same.all():
            notes.append(f"{path}: {(~same).sum()} rows are left out, as their {name} is not the run's")
            table = select(table, same)
    _, known, foreign = match(table, whole)
    if foreign.any():
        advice = (
            f"Move the file out of the folder, or run {measure_command(path.parent)}, which sets these rows aside"
            if path.name == _KEPT
            else "Put back the chain's own file, or move this one out of the folder if the chain has none"
        )
        raise InputError(
            f"{path}: the rows of {trajectories_text(table['trajectory'][foreign])} have another plaquette or "
            f"Polyakov loop than history.csv, so they do not belong to this chain. {advice}"
        )
    if not known.all():
        notes.append(
            f"{path}: the rows of {trajectories_text(table['trajectory'][~known])} are left out. They are not in "
            "history.csv, so they may belong to another chain"
        )
    table = select(table, known)
    stated = np.any([np.isfinite(table.get(name, np.full(length(table), np.nan))) for name in OF_THE_FIELD], axis=0)
    if not stated.all():
        notes.append(
            f"{path}: the rows of {trajectories_text(table['trajectory'][~stated])} have no plaquette and no Polyakov "
            "loop. They are used, but it cannot be checked that they belong to this chain"
        )
    return table


def _failed(table: Table) -> Mask:
    """The rows that lack a number which their measurement was to give."""
    blank, zero = np.full(length(table), ""), np.zeros(length(table))
    flag, exact = table.get("no_source_flag", blank), table.get("method", blank) == "exact"

    def lacks(name: str) -> Mask:
        return ~np.isfinite(table.get(name, zero))

    density = np.where(table["pion_source"] > 0, lacks("isospin_density_no_source"), lacks("isospin_density"))
    determinant = lacks("log_abs_det") | lacks("det_phase") | lacks("log_source_weight")
    infinite = np.any([np.isinf(values) for values in table.values() if values.dtype.kind == "f"], axis=0)
    # With a source, --determinant-only gives no log_source_weight and no condensate.
    determinant &= ~lacks("condensate") | lacks("log_abs_det") | lacks("det_phase")
    return (flag == "failed") | (density & (flag != "skipped")) | (exact & determinant) | infinite


def own_measurements(
    tables: Mapping[Path, Table], couplings: Mapping[str, Any], whole: Table, history: Table, notes: list[str]
) -> dict[tuple[float, float], Table]:
    """By (μ, λ), for the trajectories in `history`. Rows that contradict the `whole` history are an error."""
    checked = [_of_this_chain(path, table, couplings, whole, notes) for path, table in tables.items()]
    if not checked:
        return {}
    # NaN, not 0, so that the mark survives when the rows of one field are merged.
    rows = stacked([table | {FAILED: np.where(_failed(table), 1.0, np.nan)} for table in checked])
    place, known, _ = match(rows, history)
    rows = select(rows | {name: history[name][place] for name in (*OF_THE_FIELD, CLOCK)}, known)
    keys = np.column_stack([rows["mu"], rows["pion_source"]]).astype(float)
    return {
        (float(mu), float(source)): once(select(rows, (keys == (mu, source)).all(axis=1)))
        for mu, source in np.unique(keys[np.isfinite(keys).all(axis=1)], axis=0)
    }
