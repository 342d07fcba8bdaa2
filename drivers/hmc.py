"""Run one Markov chain at isospin chemical potential, split over all ranks."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from denseqcd.drivers._chain_log import log_end, log_start, log_trajectory
from denseqcd.drivers._chain_options import add_chain_options, given_values, take_path
from denseqcd.drivers._dry_run import show_plan
from denseqcd.drivers._options import Parser, argument, integer_list
from denseqcd.drivers._output import progress_bar, say
from denseqcd.drivers._program import STOPPED, run
from denseqcd.drivers._stopping import add_walltime_option, take_stop
from denseqcd.lattice.errors import InputError
from denseqcd.lattice.parallel import on_root
from denseqcd.solvers import Chain, Parameters, Stop
from denseqcd.solvers.checkpoints import has_checkpoint
from denseqcd.solvers.parameters import ensemble_name, parameters_from, resolved
from denseqcd.solvers.run_record import (
    CHANGEABLE,
    RECORD,
    RECORD_BESIDE,
    read_parameter_file,
    record_path,
    stored_parameters,
)


def _parser() -> Parser:
    parser = Parser(
        prog="denseqcd hmc",
        description=__doc__,
        epilog="The same command again resumes the chain. The exit status is 0 when it is finished, "
        f"{STOPPED} when the wall time, SIGTERM, SIGUSR1 or Ctrl-C stopped it early, 1 after a failure, "
        "and 2 for bad input.",
    )
    add_chain_options(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: one under runs/)")
    parser.add_argument("--grid", metavar="XxYxZxT", help="ranks along each axis (default: least surface)")
    add_walltime_option(parser)
    parser.add_argument("--dry-run", action="store_true", help="show the parameters, rank grid and memory; run nothing")
    parser.add_argument(
        "--ranks", type=argument(integer_list), metavar="LIST", help="the rank counts that --dry-run shows"
    )
    return parser


def _recorded_values(folder: Path) -> dict[str, Any]:
    record = record_path(folder)
    return resolved(stored_parameters(folder)) | (read_parameter_file(record) if record.exists() else {})


def _resolve(options: argparse.Namespace) -> tuple[Parameters, Path, Stop]:
    """A run folder, or its run.toml, is enough to name a chain."""
    world, file = MPI.COMM_WORLD, options.file
    values = given_values(options)
    stated = take_path(values, "out")
    out = options.out or stated
    in_folder = out is None and file is not None and file.name in (RECORD, RECORD_BESIDE)
    if in_folder and on_root(world, lambda: has_checkpoint(file.parent)):
        out = file.parent
    if out and set(values) <= {*CHANGEABLE, "walltime"} and on_root(world, lambda: has_checkpoint(out)):
        values = on_root(world, lambda: _recorded_values(out)) | values
        values.pop("out", None)
        if on_root(world, lambda: record_path(out).name) == RECORD_BESIDE:
            say(f"# the parameters are those of {out / RECORD_BESIDE}")
    stop = take_stop(options, values)
    parameters = parameters_from(values)
    return parameters, out or Path("runs", ensemble_name(parameters)), stop


def main(words: Sequence[str]) -> int:
    options = _parser().parse(words)
    if options.ranks and not options.dry_run:
        raise InputError("--ranks belongs to --dry-run; the ranks of a run come from its launcher, as in mpirun -n 4")
    if options.dry_run and str(options.file).isdecimal() and not on_root(MPI.COMM_WORLD, options.file.exists):
        options.ranks, options.file = [int(str(options.file))], None  # --dry-run 64
    parameters, out, stop = _resolve(options)
    if options.dry_run:
        show_plan(parameters, out, stop, options.ranks or [MPI.COMM_WORLD.size], options.grid)
        return 0
    with stop:
        chain = Chain(parameters, out, grid=options.grid, stop=stop)
        first = chain.trajectory
        log_start(chain, out)
        with progress_bar(parameters.thermalize + parameters.trajectories, "trajectories", first) as bar:
            for row in chain:
                log_trajectory(chain, row)
                bar.update()
        log_end(chain, out, first)
    return 0 if chain.finished else STOPPED


if __name__ == "__main__":
    run(main)
