"""Find the run folders that a user means by a list of paths, and the fields that they have saved. One rank."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from ..runtime.errors import InputError
from .files.caches import look_afresh


def _run_folders(path: Path, seen: set[Path]) -> Iterator[Path]:
    if (real := path.resolve()) in seen:
        return
    seen.add(real)
    look_afresh(path)
    if (path / "run.toml").is_file():
        yield path
        return
    for child in sorted(path.iterdir()):
        if child.is_dir() and not child.name.startswith(".") and os.access(child, os.R_OK | os.X_OK):
            yield from _run_folders(child, seen)


def _warn_of_inner_runs(found: Mapping[Path, Path]) -> None:
    """The search ends at a run, so one that was begun in a folder of runs or scans hides those."""
    for folder in found.values():
        inner = (path.parent for pattern in ("[!.]*/run.toml", "[!.]*/[!.]*/run.toml") for path in folder.glob(pattern))
        with suppress(OSError):
            if hidden := sorted(path for path in inner if path.resolve() not in found):
                warnings.warn(
                    f"{folder} is itself a run, so the runs inside it are left out, such as {hidden[0]}. To include "
                    "them, give their folders too",
                    stacklevel=1,
                )


def saved_files(run: Path) -> list[tuple[int, str]]:
    """The trajectories and the names of the fields in a run's configs/, in order. No file is opened."""
    names = (re.fullmatch(r"config_([0-9]+)\.h5", path.name) for path in (run / "configs").glob("*"))
    return sorted((int(name[1]), name[0]) for name in names if name)


def find_runs(paths: Iterable[Path]) -> list[Path]:
    """The run folders among and under `paths`, each once."""
    found: dict[Path, Path] = {}
    for given in paths:
        look_afresh(given)
        path = given.parent if given.name == "run.toml" and given.is_file() else given
        if not path.is_dir():
            cause = "is a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}: give the folder of a run or of a scan")
        try:
            folders = list(_run_folders(path, set()))
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
        if not folders:
            raise InputError(f"there is no run in {path}: no folder there has a run.toml")
        for folder in folders:
            found.setdefault(folder.resolve(), folder)
    _warn_of_inner_runs(found)
    return [found[real] for real in sorted(found)]
