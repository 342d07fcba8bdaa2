"""The rows of a run's tables, and the test of whether a row or a field is of the chain in that folder.

The history has the plaquette and the Polyakov loop of every trajectory, and each row of measurements repeats them. No
other chain has the same numbers, whatever parameter it differs in. The checkpoint vouches for the history.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..fields.physics import DEFINITIONS, LATER_OF_THE_QUARKS
from ..runtime.errors import InputError
from .csv_files import looks_numeric
from .gauge.hdf5 import read_header
from .tables import Table, read_table

OF_THE_FIELD = ("plaquette", "polyakov_re", "polyakov_im")
_OF_THE_QUARKS = (
    "isospin_density",
    "quark_density_im",
    "isospin_density_local_variance",
    "condensate",
    "isospin_condensate",
)
# The source λ, and ln W(the row's source)/W(λ) with its error.
WEIGHT_RATIO = ("weight_from", "log_weight_ratio", "log_weight_ratio_err")
_SINGULAR_VALUE = "singular_value_"
_NUMBERS = (
    *("accepted", "dH", "kappa", "kappa_spatial", "mu", "pion_source", *OF_THE_FIELD),
    *("log_abs_det", "det_phase", "log_source_weight", "pion_condensate", *_OF_THE_QUARKS),
    *(f"{name}_no_source" for name in _OF_THE_QUARKS),
    *("isospin_density_noise", "isospin_density_no_source_noise", *WEIGHT_RATIO),
)
_WORDS = ("stage", "method", "no_source_flag", *(n for n, v in LATER_OF_THE_QUARKS.items() if isinstance(v, str)))
_COLUMNS: dict[str, type] = {"trajectory": int, **dict.fromkeys(_WORDS, str), **dict.fromkeys(_NUMBERS, float)}
_COLUMNS |= {name: float for name in LATER_OF_THE_QUARKS if name not in _WORDS}
_COLUMNS |= {f"{name}{end}_err": float for name in _OF_THE_QUARKS for end in ("", "_no_source")}
_COLUMNS |= {"pion_condensate_err": float}
_STAGES = ("thermalize", "production", "retune")
_SAME = 1e-6

NAME_RULE = (
    "A name starts with a letter, has up to 64 ASCII letters, digits and underscores, does not end in _err, _tau or "
    "_flag, and is not nan, inf, true or false"
)

Mask = NDArray[np.bool_]


def is_observable_name(name: object) -> bool:
    """Whether a user's column may have this name, which also goes into the names of results and of plots."""
    pattern = r"[A-Za-z]\w{0,63}(_re|_im)?(?<!_err)(?<!_tau)(?<!_flag)"
    return isinstance(name, str) and bool(re.fullmatch(pattern, name, re.ASCII)) and not looks_numeric(name)


def singular_value_name(number: int) -> str:
    """The lowest value has the number 1."""
    return f"{_SINGULAR_VALUE}{number}"


def singular_value_names(columns: Iterable[str]) -> list[str]:
    """Those among these names, in rising order."""
    names = [name for name in columns if re.fullmatch(_SINGULAR_VALUE + "[1-9][0-9]*", name)]
    return sorted(names, key=lambda name: (len(name), name))


def read_measured(path: Path, growing: bool, expected: Mapping[str, type]) -> Table:
    """`read_table`, which also expects numbers as singular values. A table that does not exist is {}."""
    if not path.exists():
        return {}
    table = read_table(path, growing=growing, expected=expected)
    if doubtful := [name for name in singular_value_names(table) if table[name].dtype.kind != "f"]:
        return read_table(path, growing=growing, expected={**expected, **dict.fromkeys(doubtful, float)})
    return table


def length(table: Table) -> int:
    return len(table.get("trajectory", ()))


def select(table: Table, rows: Any) -> Table:
    return {name: values[rows] for name, values in table.items()}


def read_rows(path: Path, needed: Iterable[str] = ()) -> Table:
    """The columns of a table by trajectory that an analysis uses, or {} if it has no rows yet."""
    table = read_measured(path, True, _COLUMNS)
    if not any(map(len, table.values())):
        return {}
    for name in ("trajectory", *needed):
        if name not in table:
            raise InputError(f"{path} has no column {name}")
        if _COLUMNS[name] is float and not (finite := np.isfinite(table[name])).all():
            raise InputError(f"{path}: the {name} of trajectory {table['trajectory'][~finite][0]} is not finite")
    used = {*_COLUMNS, *singular_value_names(table)}
    return {name: np.char.lower(v) if name in _WORDS else v for name, v in table.items() if name in used}


def once(table: Table) -> Table:
    """One row per trajectory, in order. An exact row beats a stochastic one, and then a later row an earlier one.

    A number that the better row lacks is taken from the next best.
    """
    exact = np.broadcast_to(table.get("method", "") == "exact", length(table))
    order = np.lexsort((np.arange(length(table)), exact, table["trajectory"]))
    table = select(table, order)
    last = np.flatnonzero(np.append(np.diff(table["trajectory"]) > 0, True))
    first, merged = np.append(0, last[:-1] + 1), select(table, last)
    for name, values in table.items():
        if values.dtype.kind == "f":
            source = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))))[last]
            merged[name] = np.where(source >= first, values[source], np.nan)
    return merged


def stacked(tables: list[Table]) -> Table:
    """The rows of all tables. A number that one of them lacks is NaN."""
    return {
        name: np.concatenate([t.get(name, np.full(length(t), "" if name in _WORDS else np.nan)) for t in tables])
        for name in dict.fromkeys(name for table in tables for name in table)
    }


def close(values: Any, own: Any) -> Any:
    """For couplings, which a spreadsheet rounds to 15 digits."""
    return np.isclose(values, own, rtol=1e-13, atol=0)


def has_effect(name: str, table: Table) -> Any:
    """For each row, whether this parameter of the quarks matters there. `pion_source_on` does not at λ = 0."""
    needed = DEFINITIONS[name].needs
    return table[needed] != 0 if needed in table else True


def _rounding(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """How far each value may have moved if a spreadsheet saved it with 3 to 5 decimals."""
    return np.select([np.round(values, n) == values for n in (3, 4, 5)], [5e-4, 5e-5, 5e-6], 0)


class Match(NamedTuple):
    """For each row: its place in the history, whether its trajectory is there, and whether it has another field."""

    place: NDArray[np.intp]
    known: Mask
    foreign: Mask


def match(rows: Mapping[str, Any], history: Table) -> Match:
    """Compare rows with a history that has one or more trajectories, in order."""
    numbers = np.asarray(rows["trajectory"])
    place = np.searchsorted(history["trajectory"], numbers).clip(max=length(history) - 1)
    known, foreign = history["trajectory"][place] == numbers, np.zeros(len(numbers), bool)
    for name in OF_THE_FIELD:
        if name in rows:
            stated, real = np.asarray(rows[name], float), history[name][place]
            foreign |= np.abs(stated - real) > _SAME + _rounding(stated) + _rounding(real)
    return Match(place, known, known & foreign)


def read_history(folder: Path, notes: list[str]) -> Table:
    """Each trajectory of the run once and in order, or {} if there is none."""
    path = folder / "history.csv"
    rows = read_rows(path, ("stage", *OF_THE_FIELD))
    if not rows:
        return {}
    if unknown := sorted(set(map(str, rows["stage"])) - set(_STAGES)):
        raise InputError(f"{path}: a stage is one of {', '.join(_STAGES)}, not {unknown[0]!r}")
    history = once(rows)
    if repeats := length(rows) - length(history):
        notes.append(f"{path} repeats {repeats} trajectories; the last row of each is used")
    try:
        last = read_header(folder / "checkpoint.h5")
    except (InputError, OSError):
        return history
    if last.trajectory and match({"trajectory": [last.trajectory], "plaquette": [last.plaquette]}, history).foreign[0]:
        raise InputError(
            f"{path} and {last.path} do not belong to the same chain: they have different plaquettes at trajectory "
            f"{last.trajectory}. Put back the file that was replaced"
        )
    return history


def trajectories_text(numbers: Any) -> str:
    """For a message about these trajectories."""
    distinct = np.unique(numbers)
    if len(distinct) == 1:
        return f"trajectory {distinct[0]}"
    return f"{len(distinct)} trajectories from {distinct[0]} to {distinct[-1]}"
