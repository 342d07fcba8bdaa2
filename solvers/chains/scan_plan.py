"""The chains of a scan: all combinations of its lists, each in a folder of its own, and the order to run them in."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...lattice.fields.definitions import AUTO, Extents, Real, Whole, Word
from ...lattice.fields.physics import DEFINITIONS
from ...lattice.geometry.lattice import parse_shape
from ...lattice.io.files.typed_numbers import integer_list, lattice_list, number_list
from ...lattice.io.tables import read_table
from ...lattice.runtime.errors import InputError
from ..dynamics.gauge_action import has_rectangles
from ..parameters import PHYSICS, Parameters, ensemble_name, given_values, parameters_from, spatial_kappa
from ..storage.places import check_outside_runs, is_scan
from ..storage.resumption import resume

# These tell the chains of a scan apart. μ varies fastest but for the seed, which makes replicas.
LISTED = (*(name for name in PHYSICS if name != "mu"), "mu", "seed")
MAX_CHAINS = 100_000
_TIMED_TRAJECTORIES = 50


@dataclass(frozen=True)
class Task:
    """One chain, the trajectories of its checkpoint and of its end, and in words what changes in its algorithm."""

    parameters: Parameters
    folder: Path
    done: int
    total: int
    change: str = ""

    @property
    def left(self) -> int:
        return max(self.total - self.done, 0)


def _word_list(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


_LIST_READERS: dict[type, Callable[[str], list[Any]]] = {
    Real: number_list,
    Whole: integer_list,
    Word: _word_list,
    Extents: lattice_list,
}


def read_list(name: str, text: str) -> list[Any]:
    """The values of one of LISTED, in the syntax of the command line. A list has either numbers, or `auto` alone."""
    if name == "seed":
        return integer_list(text)
    if DEFINITIONS[name].auto and text.lower() == AUTO:
        return [AUTO]
    reader = _LIST_READERS.get(type(DEFINITIONS[name].kind))
    return reader(text) if reader else [text]


def _as_list(name: str, value: Any) -> list[Any]:
    """A file may hold one value, an array, or text in the syntax of the command line, also inside an array."""
    if isinstance(value, np.ndarray | tuple | range):  # from Python
        value = value.tolist() if isinstance(value, np.ndarray) else list(value[: MAX_CHAINS + 1])
    one_lattice = name == "lattice" and isinstance(value, list) and value and isinstance(value[0], int)
    items = value if isinstance(value, list) and not one_lattice else [value]
    values: list[Any] = []
    try:
        for item in items:
            values += read_list(name, item) if isinstance(item, str) else [item]
            if len(values) > MAX_CHAINS:  # here, since a few lines of ranges could fill the memory
                raise InputError(f"this list gives more chains than the limit of {MAX_CHAINS:,}")
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return values


def take_lists(values: dict[str, Any]) -> dict[str, list[Any]]:
    """Remove the parameters that may be lists from `values`."""
    return {name: _as_list(name, values.pop(name)) for name in LISTED if name in values}


def check_count(chains: int) -> None:
    if chains > MAX_CHAINS:
        raise InputError(f"the lists give {chains:,} chains, and the limit is {MAX_CHAINS:,}")


def check_one_value(points: Sequence[Mapping[str, Any]]) -> None:
    """Refuse a scan whose `points` differ in a parameter that scans do not vary."""
    for name, definition in DEFINITIONS.items():
        if definition.scanned:
            continue
        if len(found := dict.fromkeys(str(point.get(name, definition.default)) for point in points)) > 1:
            raise InputError(
                f"all chains of a scan have the same {name}, but these would have {' and '.join(found)}; "
                "give each value a folder of its own with --out"
            )


def scan_points(lists: Mapping[str, Sequence[Any]], common: Mapping[str, Any]) -> list[Parameters]:
    """The checked parameters of each combination of `lists`. A point that is named twice appears once."""
    names = [name for name in LISTED if name in lists]
    for name in names:
        if not lists[name]:
            raise InputError(f"the list of {name} is empty")
    check_count(math.prod(len(lists[name]) for name in names))
    combinations = product(*(lists[name] for name in names))
    points = (parameters_from({**common, **dict(zip(names, values, strict=True))}) for values in combinations)
    return list({ensemble_name(point): point for point in points}.values())


def check_is_no_run(out: Path) -> None:
    if (out / "history.csv").exists() or (out / "run.toml").exists():
        raise InputError(f"{out} is the folder of a single run, since it has a run.toml; a scan needs its own folder")
    if not is_scan(out):
        check_outside_runs(out, "scan")


def plan_chain(folder: Path, given: Mapping[str, Any]) -> Task:
    """The folder supplies what is not given. One that holds another chain is refused. Writes nothing."""
    course, _ = resume(folder, given)
    return Task(course.parameters, folder, course.done, course.schedule.last, course.change)


def plan(points: Sequence[Parameters], out: Path) -> list[Task]:
    """The chains, each in its folder under `out`."""
    check_is_no_run(out)
    return [plan_chain(out / ensemble_name(point), given_values(point)) for point in points]


def _modelled_cost(parameters: Parameters) -> float:
    """A rough cost of a trajectory. Steps grow like the volume's fourth root, and the solver's work with κ and μ."""
    shape = parse_shape(parameters.lattice)
    quarks = 20 * (parameters.kappa + 3 * spatial_kappa(parameters)) * (1 + min(abs(parameters.mu), 2))
    quarks *= (1 if parameters.allows_even_odd(shape) else 2.5) * (1.7 if parameters.csw else 1)
    gauge = 3 if has_rectangles(parameters) else 1
    return math.prod(shape) ** 1.25 * (gauge + quarks + 4 * parameters.stout_steps * bool(quarks))


def _timed_cost(task: Task) -> float | None:
    with suppress(InputError, KeyError):  # the chain itself will complain of a bad history
        seconds = read_table(task.folder / "history.csv", growing=True, expected={"seconds": float})["seconds"]
        if len(seconds) and (mean := float(seconds[-_TIMED_TRAJECTORIES:].mean())) > 0:
            return mean
    return None


def costliest_first(tasks: Sequence[Task]) -> list[Task]:
    """The unfinished chains by falling cost of what remains, so that the last to start are the shortest.

    A chain that has begun is judged by its own timings, and these set the scale of the model for the others.
    """
    waiting = [task for task in tasks if task.left or task.change or not task.done]
    timed = [_timed_cost(task) if task.done else None for task in waiting]
    modelled = [_modelled_cost(task.parameters) for task in waiting]
    scale = statistics.median([t / m for t, m in zip(timed, modelled, strict=True) if t] or [1.0])
    costs = [task.left * (t or scale * m) for task, t, m in zip(waiting, timed, modelled, strict=True)]
    return [waiting[index] for index in sorted(range(len(waiting)), key=lambda index: -costs[index])]
