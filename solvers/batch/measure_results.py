"""What `measure` has already done: the journal of an interrupted job, and the tables in run folders.

Nothing here communicates.
"""

import itertools
import math
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...lattice.fields.physics import LATER_OF_THE_QUARKS, as_stored_rows
from ...lattice.io.files.locks import updating
from ...lattice.io.run_rows import (
    OF_THE_FIELD,
    WEIGHT_RATIO,
    close,
    has_effect,
    match,
    read_history,
    read_measured,
    singular_value_names,
    trajectories_text,
)
from ...lattice.io.tables import Table, table_from_rows, write_table
from ...lattice.runtime.errors import InputError
from ..observables.columns import NO_SOURCE, NO_SOURCE_FLAG
from ..observables.measurement import ROW, Row
from ..parameters import resolved
from ..storage.run_record import MEASUREMENTS, stored_parameters
from .measure_tasks import FIXED_IN_A_RUN, KEPT, MeasureTask
from .tasks import Known, Result, same_field

_TYPES: dict[str, type] = {"trajectory": int, **dict.fromkeys(ROW, float), "noise_vectors": int}
_TYPES |= {"method": str, NO_SOURCE_FLAG: str} | {name: type(value) for name, value in LATER_OF_THE_QUARKS.items()}


def _flagged(row: Row) -> Row:
    """Rows of earlier releases have no flag, and never failed. Those of a correlator need none."""
    return row | {NO_SOURCE_FLAG: row.get(NO_SOURCE_FLAG) or "ok"} if "method" in row else row


def _rows(path: Path) -> list[Row]:
    """The rows of a table of measurements, with the default of a later parameter and NaN for a result that it lacks."""
    table = read_measured(path, path.name == MEASUREMENTS, _TYPES | dict.fromkeys(WEIGHT_RATIO, float))
    if not any(map(len, table.values())):
        return []
    for name in ("trajectory", "method", "mu", "pion_source"):
        if name not in table:
            advice = "put back the chain's own file" if path.name == MEASUREMENTS else "mend it or move it away"
            raise InputError(f"{path} has no column {name}; {advice}")
    blank: Row = dict.fromkeys(_TYPES, math.nan) | {"noise_vectors": 0, NO_SOURCE_FLAG: ""} | LATER_OF_THE_QUARKS
    columns = [values.tolist() for values in table.values()]
    return [_flagged(blank | dict(zip(table, cells, strict=True))) for cells in zip(*columns, strict=True)]


def _answers(row: Row, task: MeasureTask) -> bool:
    request, method, quarks = task.request, task.method, task.request.quarks()
    wanted = {name: getattr(quarks, name) for name in (*FIXED_IN_A_RUN, "pion_source")}
    wanted |= {"method": method, "noise_vectors": 0 if method == "exact" else request.noise_vectors}
    needed = [] if request.determinant_only else ["condensate", "pion_condensate"]
    needed += ["log_abs_det"] if method == "exact" else []
    needed += [] if request.skips_no_source else ["isospin_density" + NO_SOURCE]
    return (
        all(row[name] == value for name, value in wanted.items())
        and all(math.isfinite(row[name]) for name in needed)
        and math.isnan(row["condensate"]) == request.determinant_only
    )


def _optional(row: Row) -> Row:
    """The optional columns that have a value."""
    return {n: row[n] for n in (*WEIGHT_RATIO, *singular_value_names(row)) if math.isfinite(row.get(n, math.nan))}


def _as_asked(row: Row, task: MeasureTask, alike: Sequence[Row]) -> Row:
    """What a new measurement would give, from a row that may have more, or lack optional columns.

    Those may be in another of the rows `alike`, which have the same trajectory, quarks and method.
    """
    optional: Row = {}
    for other in alike:
        if other["mu"] == row["mu"] and same_field(other["plaquette"], row["plaquette"]):
            optional |= _optional(other)
    row = {name: row[name] for name in (*ROW, *LATER_OF_THE_QUARKS)}
    row |= {name: optional[name] for name in task.request.optional_columns if name in optional}
    if task.request.skips_no_source:
        row |= {name: math.nan for name in ROW if NO_SOURCE in name} | {NO_SOURCE_FLAG: "skipped"}
    return row


def known_results(tasks: Sequence[MeasureTask], journaled: defaultdict[str, Known]) -> list[Known]:
    """For each task."""

    def in_journal(identity: str) -> Known:
        return {mu: one._replace(rows=list(map(_flagged, one.rows))) for mu, one in journaled[identity].items()}

    tabled: dict[tuple[Path | None, Any], list[Row]] = defaultdict(list)
    for folder in {task.keeper for task in tasks if task.keeper}:
        for row in _rows(folder / MEASUREMENTS) + _rows(folder / KEPT):
            tabled[folder, row["trajectory"]].append(row)
    known = []
    for task in tasks:
        rows = tabled[task.keeper, task.labels.get("trajectory")]
        answers = [row for row in rows if _answers(row, task)]
        results = {row["mu"]: Result(row["plaquette"], [_as_asked(row, task, answers)]) for row in answers}
        known.append(in_journal(task.identity([{NO_SOURCE_FLAG: "failed"}])) | results | in_journal(task.identity()))
    return known


def _is_final(row: Row) -> bool:
    return row["method"] == "exact" and math.isfinite(row["condensate"])


def _is_better(old: Row, new: Row) -> bool:
    """Of two rows of one field at one point."""
    if _is_final(old) != _is_final(new):
        return _is_final(old)
    alike = all(old[name] == new[name] for name in ("method", "noise_vectors"))
    return alike and old[NO_SOURCE_FLAG] == "ok" and new[NO_SOURCE_FLAG] != "ok"


def _with_optional(old: Row, new: Row) -> Row:
    """An estimate does not replace the exact weight from the same source."""
    added = _optional(new)
    if old.get("log_weight_ratio_err") == 0 and old.get("weight_from") == added.get("weight_from"):
        added = {name: value for name, value in added.items() if name not in WEIGHT_RATIO}
    return old | added


def _without_foreign_rows(folder: Path, rows: list[Row], history: Table) -> list[Row]:
    """Rows of the KEPT table that are not known to be of the run's chain go to a new file beside it."""
    if not rows:
        return rows
    table, own = table_from_rows(rows), resolved(stored_parameters(folder))
    foreign = np.zeros(len(rows), bool)
    for name in FIXED_IN_A_RUN:
        stated = table[name]
        differs = stated != own[name] if _TYPES[name] is str else np.isfinite(stated) & ~close(stated, own[name])
        foreign |= differs & has_effect(name, table)
    if history:
        found = match(table, history)
        foreign |= found.foreign | ~found.known
    if foreign.any():
        paths = (folder / f"foreign_measurements_{number}.csv" for number in itertools.count(1))
        aside = next(path for path in paths if not os.path.lexists(path))
        write_table(aside, table_from_rows(as_stored_rows(itertools.compress(rows, foreign))))
        warnings.warn(
            f"{folder / KEPT}: the rows of {trajectories_text(table['trajectory'][foreign])} do not match the run's "
            f"quarks or history.csv, so they are not of this chain. They were moved to {aside}",
            stacklevel=1,
        )
    return list(itertools.compress(rows, ~foreign))


def keep(folder: Path, rows: Iterable[Row]) -> None:
    """Add rows to the run's KEPT table. They replace those of the same point, unless those are better."""

    def point(row: Row) -> tuple[Any, ...]:
        return row["trajectory"], row["pion_source"], row["mu"]

    rows, history = list(rows), read_history(folder, [])
    new = {name: np.array([row[name] for row in rows]) for name in ("trajectory", *OF_THE_FIELD)}
    if history and (foreign := match(new, history).foreign).any():
        raise InputError(
            f"{folder / 'configs'}: the fields of {trajectories_text(new['trajectory'][foreign])} have another "
            "Polyakov loop or plaquette than history.csv, so they are not of this chain. Move them out of configs/"
        )
    with updating(folder / KEPT):
        merged = {point(row): row for row in _without_foreign_rows(folder, _rows(folder / KEPT), history)}
        blank = dict.fromkeys(_TYPES) | dict.fromkeys(next(iter(merged.values()), ()), math.nan)
        for row in rows:
            old = merged.get(point(row))
            if not (old and _is_better(old, row) and same_field(old["plaquette"], row["plaquette"])):
                merged[point(row)] = (old or blank) | {name: (LATER_OF_THE_QUARKS | row)[name] for name in _TYPES}
            merged[point(row)] = _with_optional(merged[point(row)], row)
        columns = dict.fromkeys((name for row in merged.values() for name in row), math.nan)
        write_table(folder / KEPT, table_from_rows(as_stored_rows(columns | merged[key] for key in sorted(merged))))
