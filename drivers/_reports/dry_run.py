"""What `--dry-run` shows. It reads the run folder, and neither allocates a field nor writes a file."""

import math
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ...lattice.fields.physics import warn_of_idle_smearing
from ...lattice.geometry.lattice import MAX_LOCAL_SITES, parse_shape
from ...lattice.geometry.rank_grid import choose_grid, largest_block, shape_text, surface
from ...lattice.io.guard import check_writable
from ...lattice.runtime.errors import InputError
from ...lattice.runtime.memory import available_memory, size_text
from ...lattice.runtime.parallel import on_root
from ...solvers.chains.stopping import Stop, duration_text
from ...solvers.hmc.changes import Course
from ...solvers.hmc.footprint import LINK_BYTES, bytes_a_rank
from ...solvers.parameters import Parameters, resolved
from ...solvers.storage.advice import warn_of_replay
from ...solvers.storage.checkpoints import LATEST, has_checkpoint
from ...solvers.storage.parameter_files import input_text
from ...solvers.storage.places import check_start
from ...solvers.storage.run_record import start_file
from .._cli.output import say


def layout_lines(parameters: Parameters, ranks: int, grid: str | None = None) -> list[str]:
    """How `ranks` ranks would share the chain, as comments. A count that cannot work is an `InputError`."""
    shape = parse_shape(parameters.lattice)
    if not 1 <= ranks <= 10**7:
        raise InputError(f"the number of ranks is {ranks}, but must be from 1 to {10**7}")
    chosen = choose_grid(shape, ranks, None if grid is None else parse_shape(grid, "rank grid", least=1))
    block, memory = largest_block(shape, chosen), bytes_a_rank(parameters, chosen)
    sites = math.prod(block)
    lines = [
        f"# {ranks} rank{'s' * (ranks > 1)}: rank grid {shape_text(chosen)}, local lattices of up to "
        f"{shape_text(block)} sites, memory about {size_text(memory)} per rank and {size_text(memory * ranks)} in "
        "total",
        f"#   {math.prod(shape) / (ranks * sites):.0%} load balance, {surface(shape, chosen) / sites:.2f} halo sites "
        "per site",
    ]
    if sites > MAX_LOCAL_SITES:
        lines.append(f"#   too few ranks: the limit is {MAX_LOCAL_SITES} sites per rank")
    elif memory * ranks > available_memory():
        lines.append(f"#   that is more than the {size_text(available_memory())} of this machine")
    return lines


def _folder_line(course: Course, out: Path) -> str:
    parameters, done = course.parameters, course.done
    if has_checkpoint(out):
        left = max(course.schedule.last - done, 0)
        change = f"; {course.change}" if course.change else ""
        return f"would resume {out} after trajectory {done}, with {left} to go{change}"
    check_writable(out / LATEST)
    if start_file(parameters):
        check_start(parameters.start, parameters.lattice)
        warn_of_replay(parameters)
    return f"would start a new chain in {out}"


def show_plan(course: Course, out: Path, stop: Stop, ranks: Sequence[int], grid: str | None) -> None:
    """Print the parameters as TOML that is valid input, and the rest as comments. Collective."""
    parameters = course.parameters
    warn_of_idle_smearing([vars(parameters)])
    layouts = [line for count in ranks for line in layout_lines(parameters, count, grid)]
    folder = on_root(MPI.COMM_WORLD, lambda: _folder_line(course, out))
    field = LINK_BYTES * math.prod(parse_shape(parameters.lattice))
    kept = parameters.trajectories // parameters.save_every if parameters.save_every else 0
    say(
        input_text(
            {n: v for n, v in resolved(parameters).items() if v or n not in ("retune", "terms")}, ascii_only=True
        )
    )
    say("# " + " ".join(folder.splitlines()))
    if stop.walltime:
        say(f"# wall time {duration_text(stop.walltime)}")
    say(
        f"# disk: {size_text(field)} per configuration, {size_text((kept + 3) * field)} for {kept} of them and the "
        "checkpoints"
    )
    say("\n".join(layouts))
