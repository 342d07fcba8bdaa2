"""The check that every output passes before any work is done. It creates nothing. One rank.

An output may replace an empty file, or an earlier output of its own sort, which is judged by the content. It never
replaces a link, and never takes a name that a run uses, whether that file exists yet or not.

A table to which the user has appended a column or a line of text is no longer of its sort, and is not replaced.
"""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..runtime.errors import InputError
from .files.caches import look_afresh
from .files.hdf5_access import reading
from .files.text import read_bytes
from .gauge import hdf5, ildg, milc, nersc, openqcd

START_BYTES = 8192  # enough to recognise any gauge format
_CHECKPOINTS = ("checkpoint.h5", "checkpoint.previous.h5")
_RECORDS = ("run.toml", "run.resolved.toml", "launches.toml")
OWN_OBSERVABLES = "own_observables.csv"
KEPT_FLOW = "wilson_flow.csv"
KEPT_HADRONS = "hadron_correlators.csv"
RUN_TABLES = ("history.csv", "measurements.csv", "measurements_mu.csv", OWN_OBSERVABLES, KEPT_FLOW, KEPT_HADRONS)
_RUN_NAMES = (*_CHECKPOINTS, *_RECORDS, *RUN_TABLES, ".lock")
_FIELDS = "configs"


@dataclass(frozen=True)
class Sort:
    """A sort of output. `name` completes "it is not …", and `recognises` gets a regular file that is not empty."""

    name: str
    recognises: Callable[[Path], bool]


def is_regular_file(path: Path) -> bool:
    """False also if the name is too long or its folder cannot be entered, where `Path.is_file` raises an error."""
    return os.path.isfile(path)  # noqa: PTH113


def is_gauge_file(path: Path) -> bool:
    """Whether a file exists and looks like a gauge file, sound or not."""
    start = read_bytes(path, START_BYTES) if is_regular_file(path) and os.access(path, os.R_OK) else b""
    if hdf5.recognises(start):
        with suppress(InputError), reading(path) as file:
            return "links" in file
    return any(module.recognises(start) for module in (nersc, ildg, milc, openqcd))


GAUGE_FILE = Sort("a gauge file", is_gauge_file)


def is_checkpoint(path: Path) -> bool:
    """Whether the file has a checkpoint's name and holds the state of a chain."""
    if path.name.lower() in _CHECKPOINTS and is_regular_file(path):
        with suppress(InputError), reading(path) as file:
            return "state" in file.attrs
    return False


def is_run(folder: Path) -> bool:
    """Whether a chain has begun in the folder."""
    has_record = any(os.path.lexists(folder / name) for name in _RECORDS)
    return has_record or any(is_checkpoint(folder / name) for name in _CHECKPOINTS)


def _spellings(path: Path) -> tuple[Path, ...]:
    """As typed, and without links: a run's configs/ may be a link to another disk, and a link may lead into a run."""
    return Path(os.path.abspath(path)), Path(os.path.realpath(path))  # noqa: PTH100


def _run_with_file(path: Path) -> Path | None:
    name = path.name.lower()  # some file systems ignore the case
    if re.fullmatch(r"config_[0-9]+\.h5", name) and path.parent.name.lower() == _FIELDS:
        run = path.parent.parent
    elif name in _RUN_NAMES or re.fullmatch(r"failed_[0-9]+\.h5", name):
        run = path.parent
    else:
        return None
    return run if is_run(run) else None


def owning_run(path: Path) -> Path | None:
    """The run that has, or may later write, a file of this name."""
    for full in _spellings(path):
        if run := full.parent if full.name.lower() == _FIELDS and is_run(full.parent) else _run_with_file(full):
            return run
    return None


def _taken_name(path: Path) -> InputError:
    return InputError(f"{path} belongs to a run: it has the name of one of the run's own files; choose another name")


def check_writable(path: str | Path) -> None:
    """Refuse a place where no file can be created. What is there already is not looked at."""
    look_afresh(path := Path(path))
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        folder = next(parent for parent in path.absolute().parents if parent.exists() or parent.is_symlink())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: no permission to write in {folder}")
    for parent in (parent for full in _spellings(path) for parent in full.parents):
        if not os.path.lexists(parent) and _run_with_file(parent):
            raise _taken_name(parent)


def check_replaceable(path: Path, sort: Sort) -> None:
    """Refuse a name at which an output of this sort would destroy something, now or when a run goes on."""
    if owning_run(path):
        raise _taken_name(path)
    if not os.path.lexists(path):
        return
    if path.is_symlink():
        raise InputError(f"{path} is a link to {path.readlink()}, and is not replaced; give the name of a file")
    if not path.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} is not replaced, since there is no permission to read what it holds")
    with suppress(InputError):  # damage hides what a file is
        if not path.stat().st_size or sort.recognises(path):
            return
    if is_gauge_file(path):  # as in `--out configs/*`
        raise InputError(f"writing {path} would overwrite a gauge file; choose another name")
    raise InputError(f"{path} exists and is not {sort.name}, so it is not replaced; choose another name or move it")


def check_outputs(outputs: Sequence[tuple[Path, Sort]], inputs: Iterable[Path] = ()) -> None:
    """Refuse the files that one command would write, if any cannot be written or would destroy something."""
    sources = [path for path in inputs if is_regular_file(path)]
    taken: dict[Path, Path] = {}
    for path, sort in outputs:
        check_writable(path)
        if source := path.exists() and next(filter(path.samefile, sources), None):
            raise InputError(f"writing {path} would overwrite the input {source}; choose another name")
        check_replaceable(path, sort)
        if (real := Path(os.path.realpath(path))) in taken:
            raise InputError(f"two outputs cannot both go to {path}; give each its own file")
        taken[real] = path
    for real, path in taken.items():
        if clash := next((taken[parent] for parent in real.parents if parent in taken), None):
            raise InputError(f"{clash} cannot be both a file and the folder of {path}")
