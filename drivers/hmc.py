"""Run one Markov chain at isospin chemical potential, split over all ranks."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from denseqcd.drivers._chain_log import log_end, log_start, log_trajectory
from denseqcd.drivers._chain_options import add_chain_options, given_values, take_path
from denseqcd.drivers._options import Parser
from denseqcd.drivers._output import progress_bar
from denseqcd.drivers._program import run
from denseqcd.lattice.parallel import on_root
from denseqcd.solvers import Chain, Parameters
from denseqcd.solvers.parameters import ADJUSTABLE, ensemble_name, parameters_from
from denseqcd.solvers.run_folder import read_parameter_file


def _parser() -> Parser:
    parser = Parser(
        prog="denseqcd hmc", description=__doc__, epilog="The same command again resumes the chain."
    )
    add_chain_options(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: one under runs/)")
    parser.add_argument("--grid", metavar="XxYxZxT", help="ranks along each axis (default: least surface)")
    return parser


def _resolve(options: argparse.Namespace) -> tuple[Parameters, Path]:
    """The parameters and the folder. A run folder, or its run.toml, is enough to name a chain."""

    def holds_chain(folder: Path) -> bool:
        return on_root(MPI.COMM_WORLD, (folder / "checkpoint.h5").exists)

    values = given_values(options)
    stated = take_path(values, "out")
    out = options.out or stated
    if out is None and options.file and options.file.name == "run.toml" and holds_chain(options.file.parent):
        out = options.file.parent
    if out and set(values) <= set(ADJUSTABLE) and holds_chain(out):
        values = on_root(MPI.COMM_WORLD, lambda: read_parameter_file(out / "run.toml")) | values
    parameters = parameters_from(values)
    return parameters, out or Path("runs", ensemble_name(parameters))


def main(words: Sequence[str]) -> None:
    options = _parser().parse(words)
    parameters, out = _resolve(options)
    chain = Chain(parameters, out, grid=options.grid)
    log_start(chain, out)
    with progress_bar(
        parameters.thermalize + parameters.trajectories, "trajectories", chain.trajectory
    ) as bar:
        for row in chain:
            log_trajectory(chain, row)
            bar.update()
    log_end(chain, out)


if __name__ == "__main__":
    run(main)
