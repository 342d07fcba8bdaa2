"""Result tables: CSV with one header row and full precision, or HDF5 if the name ends in `.h5`.

In memory a table maps each column's name to a one-dimensional array. On disk a CSV table has the
extra last column `format_version`; an HDF5 table has one dataset a column and that attribute.
Nothing here communicates: call it on one rank.
"""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .atomic import replacing

Table = dict[str, NDArray[Any]]

FORMAT_VERSION = 1
_VERSION_KEY = "format_version"
# A spreadsheet would run a cell that starts with one of these, so such text gets a leading apostrophe.
_NEEDS_GUARD = ("=", "+", "-", "@", "\t", "\r", "'")


def table_from_rows(rows: Sequence[Mapping[str, Any]]) -> Table:
    """Turn rows with the same keys into columns."""
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.startswith(_NEEDS_GUARD) or _is_number(value) else value
    if isinstance(value, bool | np.bool_ | int | np.integer):
        return str(int(value))
    return repr(float(value))


def _csv_line(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def csv_header(names: Iterable[str]) -> str:
    """The first line of a CSV table."""
    return _csv_line([*names, _VERSION_KEY])


def csv_row(values: Iterable[Any]) -> str:
    """One further line of a CSV table, for files that grow row by row."""
    return _csv_line([*map(_cell, values), str(FORMAT_VERSION)])


def check_writable(path: str | Path) -> None:
    """Refuse an output file that could not be written, before any work is done. Creates nothing."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: no permission to write in {folder}")


def write_table(path: str | Path, table: Mapping[str, ArrayLike]) -> None:
    """Write a table atomically, creating its folder if need be."""
    path = Path(path)
    columns = {name: np.asarray(values) for name, values in table.items()}
    with replacing(path) as partial:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix.lower() == ".h5":
            with h5py.File(partial, "w", locking=False, track_order=True) as file:
                file.attrs[_VERSION_KEY] = FORMAT_VERSION
                for name, values in columns.items():
                    if values.dtype.kind in "UO":
                        file.create_dataset(name, data=values.astype(object), dtype=h5py.string_dtype())
                    else:
                        file[name] = values.astype(int) if values.dtype == bool else values
        else:
            with partial.open("w", encoding="utf-8", newline="") as stream:
                stream.write(csv_header(columns))
                stream.writelines(csv_row(row) for row in zip(*columns.values(), strict=True))


def _column(cells: Sequence[str]) -> NDArray[Any]:
    for kind in (int, float):
        try:
            return np.array([kind(cell) for cell in cells])
        except ValueError:
            continue
    return np.array([cell.removeprefix("'") for cell in cells])


def _read_csv(path: Path) -> tuple[Table, int]:
    with path.open(encoding="utf-8", newline="") as stream:
        header, *rows = list(csv.reader(stream)) or [[]]
    for number, row in enumerate(rows, start=2):
        if len(row) != len(header):
            raise InputError(f"{path}, line {number}: {len(row)} cells under a header of {len(header)}")
    table = {name: _column([row[index] for row in rows]) for index, name in enumerate(header)}
    return table, int(max(table.pop(_VERSION_KEY, ()), default=FORMAT_VERSION))


def _read_hdf5(path: Path) -> tuple[Table, int]:
    with h5py.File(path, "r", locking=False) as file:
        table = {
            name: data.asstr()[:].astype(str) if data.dtype.kind == "O" else data[:]
            for name, data in file.items()
        }
        return table, int(file.attrs.get(_VERSION_KEY, FORMAT_VERSION))


def read_table(path: str | Path) -> Table:
    """Read a CSV or HDF5 table into a dictionary of columns."""
    path = Path(path)
    try:
        table, version = _read_hdf5(path) if path.suffix.lower() == ".h5" else _read_csv(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has table format {version}, which needs a newer denseqcd")
    return table


def format_table(table: Mapping[str, ArrayLike]) -> str:
    """The table in aligned columns, for a terminal."""
    columns = []
    for name, values in table.items():
        cells = [
            f"{value:.8g}" if isinstance(value, float) else str(value)
            for value in np.asarray(values).tolist()
        ]
        width = max(map(len, [name, *cells]))
        columns.append([cell.rjust(width) for cell in [name, *cells]])
    return "\n".join("  ".join(row) for row in zip(*columns, strict=True))
