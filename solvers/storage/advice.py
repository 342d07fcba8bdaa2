"""What to do about a chain in trouble, as a command that can be typed as it stands. One rank."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...lattice.fields.physics import LATER
from ...lattice.geometry.lattice import parse_shape
from ...lattice.geometry.noise import name_to_word
from ...lattice.io.files.paths import as_path
from ...lattice.io.files.text import command_text
from ...lattice.io.gauge_files import read_header
from ...lattice.runtime.errors import ConvergenceError, InputError
from ...lattice.runtime.job import RankWarning
from ..hmc.changes import Course, unused_retuning
from ..parameters import LOOSEST_ACTION_TOLERANCE, MAX_STEPS, PHYSICS, Parameters, ensemble_name, resolved
from .checkpoints import LATEST
from .parameter_files import record_path

_MOST_ITERATIONS = 10**9
_SMALL_SOURCE = 0.05


def _command(*words: object, **values: Any) -> str:
    """In backquotes, with an option for each of the `values`."""
    options = [word for name, value in values.items() for word in ("--" + name.replace("_", "-"), value)]
    return command_text(*words, *options)


def hmc_command(*words: object, **values: Any) -> str:
    return _command("hmc", *words, **values)


def other_seed(parameters: Parameters) -> int:
    """A seed for a chain that branches off this one. The next number is too likely to be a replica's."""
    return 10**6 + name_to_word(f"branch of {parameters.seed}") % 10**6


def _going_on(folder: Path | None, **values: Any) -> str:
    if folder:
        return hmc_command(out=folder, **values)
    return f"`chain.change({', '.join(f'{name}={value!r}' for name, value in values.items())})`"


def for_source_on_all_sites(chains: Iterable[Parameters]) -> list[str]:
    """A note for the log, if any of these new chains could keep even-odd preconditioning and does not."""
    for chain in chains:
        even_extents = not any(extent % 2 for extent in parse_shape(chain.lattice))
        if chain.pion_source and chain.kappa and even_extents and not chain.source_is_even:
            return [
                "--pion-source-on even is recommended for new work: it keeps even-odd preconditioning, so it is "
                "faster. It is the same theory as this one only at pion_source = 0"
            ]
    return []


def _more_steps(course: Course) -> dict[str, Any]:
    """Shorter steps. While they are being tuned, that takes a shorter trajectory."""
    steps = course.tuning.get("frozen", {}).get("steps") or course.parameters.steps
    if steps and steps < MAX_STEPS:
        return {"steps": min(2 * steps, MAX_STEPS)}
    return {"tau": course.parameters.tau / 2}


def for_low_acceptance(course: Course, folder: Path | None) -> str:
    produced = course.schedule.produced(course.done)
    longer = {"trajectories": 2 * produced} if produced and course.done >= course.schedule.last else {}
    return (
        f"Continue with {_going_on(folder, retune=unused_retuning(course.tuning), **longer)}, which tunes the "
        f"algorithm again, or with shorter steps: {_going_on(folder, **_more_steps(course), **longer)}"
    )


def for_failed_solve(error: ConvergenceError, course: Course, folder: Path | None, measuring: bool, moved: bool) -> str:
    """The same request would repeat the same numbers, and fail again. `moved`: the trajectory had left its start."""
    parameters = course.parameters
    if error.out_of_iterations and parameters.max_iterations < _MOST_ITERATIONS:
        limit = min(max(10 * parameters.max_iterations, Parameters().max_iterations), _MOST_ITERATIONS)
        return f"Continue with a higher limit: {_going_on(folder, max_iterations=limit)}"
    if measuring:
        return f"The measurement failed, not the trajectory. Continue without it: {_going_on(folder, measure_every=0)}"
    if error.residual and 2 * error.residual <= LOOSEST_ACTION_TOLERANCE:
        within_reach = float(f"1e{math.ceil(math.log10(2 * error.residual))}")
        names = [name for name in ("force_tolerance", "action_tolerance") if getattr(parameters, name) < within_reach]
        names = [name for name in names if name not in course.tuning.get("frozen", {})]  # a tuned one is within reach
        return f"Continue with a tolerance that CG can reach: {_going_on(folder, **dict.fromkeys(names, within_reach))}"
    if not moved:  # so no algorithm makes a difference
        source = max(2 * parameters.pion_source, _SMALL_SOURCE)
        new: dict[str, Any] = {"pion_source": source}
        if parameters.allows_even_odd(parse_shape(parameters.lattice)):
            new["pion_source_on"] = "even"
        branch = ", ".join(f"{name}={value!r}" for name, value in new.items())
        if folder:
            branch = hmc_command(record_path(folder), **new, start=folder / LATEST, out="NEW")
        return f"D has a zero mode on the chain's current configuration. Start a new chain with a pion source: {branch}"
    return (
        "The trajectory came too close to a zero mode. Shorter steps may avoid it: "
        f"{_going_on(folder, **_more_steps(course))}. If this happens often, the ensemble needs a pion source"
    )


def for_zero_modes(parameters: Parameters, folder: Path | None, sources: Sequence[float], is_even: bool) -> str:
    """Chains like this one at these pion sources, with the measurements that an extrapolation needs."""
    new: dict[str, Any] = {"pion_source_on": "even"} if is_even else {}
    if not parameters.measure_every:
        new |= {"measure_every": 2, "measure_method": "stochastic", "no_source_columns": "skip"}
    if not folder:
        return f"give them each pion_source of {list(sources)}" + "".join(f", {n}={v!r}" for n, v in new.items())
    out = Path("runs", f"{ensemble_name(parameters)}_sources")
    return _command("scan", record_path(folder), pion_source=",".join(map(str, sources)), **new, out=out)


def _same_noise(notes: Mapping[str, Any], parameters: Parameters) -> bool:
    values = resolved(parameters)
    stated = {**values, **LATER, **notes}
    return "seed" in notes and all(str(stated[name]) == str(values[name]) for name in (*PHYSICS, "seed"))


def warn_of_replay(parameters: Parameters) -> None:
    """For a new chain, whose start may be a field of the chain with the same physics and seed.

    There is no warning if that field was converted to a format that does not store the seed.
    """
    if parameters.start in ("hot", "cold"):
        return
    with suppress(InputError):  # reading the field will say what is wrong with it
        if _same_noise(read_header(as_path(parameters.start), MPI.COMM_SELF).notes, parameters):
            warnings.warn(
                f"{parameters.start} comes from a chain with the same physics and seed = {parameters.seed}. This chain "
                "will repeat its random numbers, so the two are not independent, and analyze will keep only one of "
                f"them. Start it in a new folder with `--seed {other_seed(parameters)}`. To change only the algorithm, "
                "resume the old chain with the new options instead",
                RankWarning,
                stacklevel=1,
            )
