"""The option `--walltime`, and the `Stop` that a program shares among its chains."""

import argparse
import os
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from ...solvers.chains.stopping import Stop, parse_walltime
from .options import Parser, argument
from .program import STOPPED, seconds_running


def add_walltime_option(parser: Parser, before: str = "write a checkpoint") -> None:
    parser.add_argument(
        "--walltime",
        type=argument(parse_walltime),
        metavar="TIME",
        help=f"{before} and exit with status {STOPPED} before this time has passed; for example 24:00:00, "
        "1-00:00:00, 90m or 3600 (seconds)",
    )


def _acknowledge(piece: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        with suppress(OSError):  # a signal handler must not use Python's buffers, which may be in use
            os.write(2, f"# stopping after this {piece}\n".encode())


def take_stop(options: argparse.Namespace, values: dict[str, Any], piece: str = "trajectory") -> Stop:
    """The `Stop` of the option or else of a file's `values`, which lose that key. It counts from the launch."""
    stated = values.pop("walltime", None)
    stop = Stop(options.walltime or stated)
    stop.watch.start -= seconds_running()
    stop.watch.on_signal = lambda: _acknowledge(piece)
    return stop
