"""The parameters of the chain in a folder: reading them, recording them, and comparing them. One rank.

The checkpoint has those that the chain really ran with. run.toml repeats them for people, and is valid input. One
that the user wrote or edited is never overwritten, and the record goes to run.resolved.toml instead.
"""

import os
import shutil
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...lattice.io.files.atomic import write_failure, write_file
from ...lattice.io.files.paths import as_path
from ...lattice.io.guard import OWN_OBSERVABLES
from ...lattice.io.run_search import saved_files
from ...lattice.runtime.errors import InputError
from ...lattice.runtime.job import RankWarning
from ..hmc.changes import change_lines
from ..parameters import CHANGEABLE, PHYSICS, Parameters, as_input, parameters_from, resolved
from .advice import hmc_command, other_seed
from .checkpoints import LATEST, State, TooNewError, latest_state
from .parameter_files import (
    RECORD,
    RECORD_BESIDE,
    is_ours,
    read_parameter_file,
    record_path,
    record_text,
    warn_of_stale_kappa,
)

HISTORY, MEASUREMENTS = "history.csv", "measurements.csv"
# Keys of a parameter file that are no parameters of the chain.
OF_THE_JOB = ("out", "walltime")


def failed_name(trajectory: int) -> str:
    """Of the field on which a solver failed."""
    return f"failed_{trajectory:08d}.h5"


def read_input(path: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """The values in a file that the user names beside those `given`. It may be the record of a run."""
    state = None
    if path.name in (RECORD, RECORD_BESIDE):
        with suppress(InputError):
            state = latest_state(path.parent)
    values = read_parameter_file(path, state.tuning.get("frozen") if state else None)
    if "kappa_spatial" not in given:
        warn_of_stale_kappa(path, values)
    return values


def write_record(folder: Path, parameters: Parameters, tuning: Mapping[str, Any]) -> None:
    """`tuning` is the state of a `Tuner`."""
    text = record_text(as_input(parameters), tuning.get("frozen"), change_lines(tuning))
    is_free = not os.path.lexists(folder / RECORD) or (not (folder / RECORD).is_symlink() and is_ours(folder / RECORD))
    write_file(folder / (RECORD if is_free else RECORD_BESIDE), text)
    if is_free and is_ours(folder / RECORD_BESIDE):
        (folder / RECORD_BESIDE).unlink()


def set_aside_fields(folder: Path, trajectory: int) -> None:
    """A killed job may have saved fields after its last checkpoint. With another algorithm the chain misses them."""
    if not (later := [name for number, name in saved_files(folder) if number > trajectory]):
        return
    aside = folder / "abandoned"
    try:
        aside.mkdir(exist_ok=True)
        for name in later:
            shutil.move(folder / "configs" / name, aside / name)
    except OSError as error:
        raise write_failure(aside, error) from error
    warnings.warn(
        f"the configurations that were saved after trajectory {trajectory} are no longer part of the chain, since its "
        f"algorithm changes there; they are now in {aside}",
        RankWarning,
        stacklevel=1,
    )


def stored_parameters(folder: str | os.PathLike[str]) -> Parameters:
    """The parameters that the chain in `folder` ran with. They are the record's if no checkpoint can be read."""
    folder = as_path(folder)
    try:
        if state := latest_state(folder):
            return parameters_from(state.parameters)
    except InputError as error:
        if isinstance(error, TooNewError) or not record_path(folder).exists():
            raise
    if not record_path(folder).exists():
        raise InputError(f"{folder} is not a run folder: it has neither {RECORD} nor {LATEST}")
    values = read_parameter_file(record_path(folder))
    return parameters_from({name: value for name, value in values.items() if name not in OF_THE_JOB})


def start_file(parameters: Parameters) -> str:
    """The full name of the start, if that is a file. It need not exist any more."""
    return "" if parameters.start in ("hot", "cold") else os.path.realpath(parameters.start)


def _differences(state: State, parameters: Parameters) -> dict[str, tuple[Any, Any]]:
    """The chain's value and the given one, for each parameter that differs and may not."""
    before = parameters_from(state.parameters)
    stored, given = resolved(before), resolved(parameters)
    if state.start_file and state.start_file == start_file(parameters):
        stored["start"] = given["start"]
    if given["start"] == stored["start"].encode(errors="replace").decode():  # a record may have ? for each odd byte
        stored["start"] = given["start"]
    named = as_input(before) | as_input(parameters)  # not a kappa_spatial that only follows kappa
    return {n: (stored[n], v) for n, v in given.items() if n in named and n not in CHANGEABLE and v != stored[n]}


def _refusal(folder: Path, parameters: Parameters, differences: Mapping[str, tuple[Any, Any]]) -> InputError:
    listed = "; ".join(
        f"{name} = {stored if stored != '' else 'none'}, not {given}" for name, (stored, given) in differences.items()
    )
    if parameters.terms or "terms" in differences:  # no command can start such a chain
        return InputError(
            f"{folder} holds a chain with {listed}. To resume it, give the same terms and parameters as before. "
            "Another chain needs another folder"
        )
    new = {name: given for name, (_, given) in differences.items()}
    if "kappa" in new:
        new["kappa_spatial"] = resolved(parameters)["kappa_spatial"]
    if "lattice" in new and start_file(parameters):
        new.setdefault("start", "hot")
    if not new.keys() & {"lattice", "start"}:
        new["start"] = folder / LATEST
    if "seed" not in new and (new.get("start") == folder / LATEST or new.keys().isdisjoint(PHYSICS)):
        new["seed"] = other_seed(parameters)
    longer = " For a longer tuning give --retune N, and for a longer thermalisation give analyze --skip N."
    return InputError(
        f"{folder} holds a chain with {listed}. To resume it, keep its value{'s' * (len(differences) > 1)}."
        f"{longer * ('thermalize' in new)} Another chain needs another folder: "
        + hmc_command(record_path(folder), **new, out="NEW")
    )


def lacking_terms(text: str, folder: Path | None = None) -> InputError:
    """For a chain that is asked for without the code of its terms, which no file holds."""
    if folder:
        return InputError(
            f"the chain in {folder} has terms of its own in the action: {text}. It can continue only from Python, with "
            "the same terms: Chain(parameters, folder, terms=[...]). Nothing was changed"
        )
    return InputError(
        f"the parameters are those of a chain with terms of its own in the action: {text}. Run it from Python, with "
        "Chain(parameters, terms=[...]). For a chain without these terms, remove `terms` from the parameters"
    )


def check_run(folder: Path, parameters: Parameters) -> int:
    """The trajectory of the checkpoint in `folder`, or 0. Refuse a folder that holds anything but this chain."""
    state = latest_state(folder)
    if state is None:
        results = [folder / name for name in (HISTORY, MEASUREMENTS, OWN_OBSERVABLES)]
        results += (folder / "configs").glob("config_*.h5")
        beside = folder / RECORD_BESIDE
        if beside.is_file() and beside.stat().st_size and not is_ours(beside):
            raise InputError(f"{beside} would be overwritten by the run's record; rename it, or choose another folder")
        if found := next(filter(Path.exists, results), None):
            raise InputError(f"{found} is there but no {LATEST}, so its chain cannot continue; choose another folder")
        return 0
    if differences := _differences(state, parameters):
        raise _refusal(folder, parameters, differences)
    return state.trajectory
