"""Tables of the Wilson flow, as curves: the rows of one field at one step size. Nothing here communicates.

A run keeps its curves in wilson_flow.csv. The plaquette at t = 0 shows whether a curve is of the run's chain.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..fields.flow import OBSERVABLES
from ..runtime.errors import InputError
from .guard import KEPT_FLOW
from .run_rows import Match, match, select
from .tables import Table, read_table

DECIMALS = 12  # of steps and times, so that they survive a spreadsheet
COLUMNS = ("flow_step", "flow_time", *OBSERVABLES)


def largest_time(extent: int, fraction: float = 0.5) -> float:
    """The flow time at which the radius √(8t) is this fraction of the extent."""
    return (fraction * extent) ** 2 / 8


class Curve(NamedTuple):
    labels: tuple[Any, ...]
    step: float
    rows: Table  # at t = 0, step, 2 step, …

    @property
    def steps(self) -> int:
        return len(self.rows["flow_time"]) - 1

    @property
    def plaquette(self) -> float:
        """Before the flow."""
        return float(self.rows["plaquette"][0])


def curves_of(table: Mapping[str, ArrayLike], labels: Sequence[str], where: object) -> list[Curve]:
    """The rows may be in any order, and may be repeated. `where` names the table in messages."""
    columns = {name: np.asarray(values) for name, values in table.items()}
    for name in (*labels, *COLUMNS):
        if name not in columns:
            raise InputError(f"{where} has no column {name}")
        if name in COLUMNS and not (columns[name].dtype.kind in "fiu" and np.isfinite(columns[name]).all()):
            raise InputError(f"{where} has a value of {name} that is not a finite number")
    places = defaultdict(list)
    keys = [columns[name].tolist() for name in labels]
    for row, key in enumerate(zip(*keys, columns["flow_step"].round(DECIMALS).tolist(), strict=True)):
        places[key].append(row)
    curves = []
    for (*names, step), chosen in places.items():
        _, first = np.unique(np.column_stack([columns[name][chosen] for name in COLUMNS]), axis=0, return_index=True)
        rows = select(columns, np.array(chosen)[first])
        if not (step > 0 and np.allclose(rows["flow_time"], step * np.arange(len(first)), rtol=1e-7, atol=0)):
            field = ", ".join(f"{label} {name}" for label, name in zip(labels, names, strict=True))
            raise InputError(f"{where} does not have one row for each of t = 0, {step:g}, {2 * step:g}, … of {field}")
        curves.append(Curve(tuple(names), step, rows))
    return curves


def kept_curves(run: Path) -> list[Curve]:
    """Their label is the trajectory."""
    path = run / KEPT_FLOW
    table = read_table(path, expected={"trajectory": int, **dict.fromkeys(COLUMNS, float)}) if path.exists() else {}
    try:
        return curves_of(table, ["trajectory"], path) if any(map(len, table.values())) else []
    except InputError as error:
        raise InputError(f"{error}. Mend the file, or move it away and flow the fields again") from None


def match_curves(curves: Sequence[Curve], history: Table) -> Match:
    """For curves whose last label is the trajectory."""
    return match({"trajectory": [c.labels[-1] for c in curves], "plaquette": [c.plaquette for c in curves]}, history)
