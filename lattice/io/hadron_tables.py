"""Tables of hadron correlators, as measurements: the rows of one field with one set of quarks and sources.

A run keeps its measurements in hadron_correlators.csv. The plaquette shows whether one is of the run's chain.
Nothing here communicates.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..fields.correlators import CORRELATORS
from ..fields.physics import LATER_OF_THE_QUARKS
from ..geometry.lattice import parse_shape
from ..runtime.errors import InputError
from .guard import KEPT_HADRONS
from .run_rows import Match, match
from .tables import Table, read_table, table_from_rows

Row = dict[str, Any]

QUARKS = ("kappa", "kappa_spatial", *LATER_OF_THE_QUARKS, "mu", "boundary")
SOURCES = ("sources", "source_type", "smearing_radius")
SETTINGS = (*QUARKS, *SOURCES, "positions")
OF_EACH_TIME = ("t", *CORRELATORS, "pcac_mass")
_FIELD = ("file", "run", "trajectory", "ensemble", "lattice", "plaquette")
_TYPES: dict[str, type] = dict.fromkeys((*_FIELD, *SETTINGS, *OF_EACH_TIME), float)
_TYPES |= dict.fromkeys(("trajectory", "sources", "t"), int)
_TYPES |= dict.fromkeys(("file", "run", "ensemble", "lattice", "boundary", "source_type", "positions"), str)
_TYPES |= {name: type(default) for name, default in LATER_OF_THE_QUARKS.items()}
_ALWAYS = ("lattice", "plaquette", "pcac_mass", *(name for name in SETTINGS if name not in LATER_OF_THE_QUARKS))
_DEFAULTS = LATER_OF_THE_QUARKS | {"mu": 0.0, "boundary": "pppa"}


def boundary_text(signs: Sequence[int]) -> str:
    """p for periodic and a for antiperiodic, in x, y, z and t."""
    return "".join("p" if sign > 0 else "a" for sign in signs)


def key_of(row: Mapping[str, Any], names: Sequence[str]) -> tuple[Any, ...]:
    """These values of a row, to the digits that a spreadsheet keeps."""
    values = (row.get(name, _DEFAULTS.get(name)) for name in names)
    return tuple(f"{value:.13g}" if isinstance(value, int | float) else value for value in values)


class Measurement(NamedTuple):
    rows: list[Row]  # at t = 0, 1, …

    @property
    def labels(self) -> Row:
        return _DEFAULTS | {name: self.rows[0][name] for name in (*_FIELD, *SETTINGS) if name in self.rows[0]}

    def key(self, names: Sequence[str]) -> tuple[Any, ...]:
        return key_of(self.rows[0], names)

    def values(self) -> NDArray[np.float64]:
        """[correlator, t]"""
        return np.array([[row[name] for row in self.rows] for name in CORRELATORS], float)


def _checked_columns(table: Mapping[str, ArrayLike], needed: Sequence[str], where: object) -> Table:
    columns = {name: np.asarray(values) for name, values in table.items()}
    for name in needed:
        if name not in columns:
            raise InputError(f"{where} has no column {name}")
    for name, values in columns.items():
        if values.ndim != 1 or len(values) != len(columns["t"]):
            raise InputError(f"{where} has a column {name} that is not a list as long as t")
        if _TYPES.get(name) in (int, float) and values.dtype.kind not in "fiu":
            raise InputError(f"{where} has a value of {name} that is not a number")
        if _TYPES.get(name) in (int, float) and name not in OF_EACH_TIME[1:] and not np.isfinite(values).all():
            raise InputError(f"{where} has a value of {name} that is missing or not finite")
    if any(len(str(word)) != 4 or set(str(word)) - set("pa") for word in np.unique(columns.get("boundary", []))):
        raise InputError(f"{where} has a boundary that is not four of the letters p and a, such as pppa")
    return columns


def measurements_of(table: Mapping[str, ArrayLike], where: object, needed: Sequence[str] = ()) -> list[Measurement]:
    """Rows that state their field may be in any order. `where` names the table in messages."""
    columns = _checked_columns(table, ("t", *CORRELATORS, *needed), where)
    found: defaultdict[tuple[Any, ...], list[Row]] = defaultdict(list)
    seen: Counter[tuple[Any, ...]] = Counter()
    for cells in zip(*(values.tolist() for values in columns.values()), strict=True):
        row = dict(zip(columns, cells, strict=True))
        key = key_of(row, (*_FIELD, *SETTINGS))
        found[key, seen[key, row["t"]]].append(row)
        seen[key, row["t"]] += 1
    measurements = [Measurement(sorted(rows, key=lambda row: row["t"])) for rows in found.values()]
    longest = max((len(one.rows) for one in measurements), default=0)
    for rows, labels in ((one.rows, one.labels) for one in measurements):
        try:
            nt = parse_shape(str(labels["lattice"]))[3] if "lattice" in labels else longest
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if [row["t"] for row in rows] != list(range(nt)):
            field = ", ".join(f"{name} {labels[name]}" for name in _FIELD[:3] if name in labels) or "each field"
            raise InputError(f"{where} does not have one row for each of t = 0 to {nt - 1} of {field}")
    return measurements


def read_correlators(paths: Sequence[Path]) -> Table:
    """The tables that `hadrons` has written, as one."""
    needed = ["ensemble", *_ALWAYS]
    found = [one for path in paths for one in measurements_of(read_table(path, expected=_TYPES), path, needed)]
    if not found:
        raise InputError(f"{paths[0]} has no rows")
    names = [name for name in (*_FIELD, *SETTINGS, *OF_EACH_TIME) if any(name in one.rows[0] for one in found)]
    blank = _DEFAULTS | {"file": "", "run": "", "trajectory": 0}
    return table_from_rows([{name: (blank | row)[name] for name in names} for one in found for row in one.rows])


def kept_measurements(run: Path) -> list[Measurement]:
    path = run / KEPT_HADRONS
    table = read_table(path, expected=_TYPES) if path.exists() else {}
    try:
        return measurements_of(table, path, ["trajectory", *_ALWAYS]) if any(map(len, table.values())) else []
    except InputError as error:
        raise InputError(f"{error}. Mend the file, or move it away and measure again") from None


def match_measurements(measurements: Sequence[Measurement], history: Table) -> Match:
    return match({name: [one.rows[0][name] for one in measurements] for name in ("trajectory", "plaquette")}, history)
