"""Time the hopping term and CG on 1, 2, 4, … of the launched ranks, while the others are idle.

Each row also has the costs of MPI that the model in docs/performance.md needs.
"""

import argparse
import time

import numpy as np
from mpi4py import MPI

from ...lattice import InputError, Lattice
from ...lattice.geometry.rank_grid import choose_grid, surface
from ...lattice.io.tables import Table, table_from_rows
from .._cli.options import Parser
from .cg import iteration_seconds
from .hopping import add_lattice_options, hopping_seconds, setting
from .machine import seconds_a_call

_MESSAGE_BYTES = (64, 2**16)


def add_options(parser: Parser) -> None:
    add_lattice_options(parser, "12x12x12x12", grid=False)


def _rest(world: MPI.Intracomm) -> None:
    """A barrier that leaves the core to others."""
    arrived = world.Ibarrier()
    while not arrived.Test():
        time.sleep(0.01)


def _network_costs(lattice: Lattice, seconds: float) -> dict[str, float]:
    """All ranks at once swap messages with the rank that is furthest away, or add up eight numbers."""
    comm, distance = lattice.comm, lattice.comm.size // 2
    if lattice.sums is None:
        return {"message_seconds": 0.0, "byte_seconds": 0.0, "sum_seconds": 0.0}

    def swap(size: int) -> float:
        leaving, arriving = np.ones((2, size), np.uint8)
        to, source = (comm.rank + distance) % comm.size, (comm.rank - distance) % comm.size
        return seconds_a_call(lambda: comm.Sendrecv(leaving, to, recvbuf=arriving, source=source), comm, seconds)

    short, long = map(swap, _MESSAGE_BYTES)
    return {
        "message_seconds": short,
        "byte_seconds": (long - short) / (_MESSAGE_BYTES[1] - _MESSAGE_BYTES[0]),
        "sum_seconds": seconds_a_call(lattice.sums.adder(np.zeros(8)), comm, seconds),
    }


def measure(options: argparse.Namespace) -> Table:
    world, rows = MPI.COMM_WORLD, []
    if world.size == 1:
        raise InputError("scaling needs several ranks: start it with mpirun -n 2 or more")
    counts = sorted({2**k for k in range(world.size.bit_length())} | {world.size})
    for shape in options.lattice:
        serial: dict[str, float] = {}
        for ranks, grid in [(ranks, choose_grid(shape, ranks)) for ranks in counts]:
            comm = world.Split(0 if world.rank < ranks else MPI.UNDEFINED)
            if world.rank < ranks:
                lattice = Lattice(shape, MPI.Intracomm(comm))
                seconds = {
                    "hopping": hopping_seconds(lattice, "double", options.seconds),
                    "cg": iteration_seconds(lattice, "single", options.seconds),
                }
                serial = serial or seconds
                rows.append(
                    setting(lattice)
                    | {"face_sites": surface(shape, grid)}
                    | {f"{name}_seconds": value for name, value in seconds.items()}
                    | {f"{name}_speedup": serial[name] / value for name, value in seconds.items()}
                    | _network_costs(lattice, options.seconds)
                )
            _rest(world)
    return table_from_rows(rows)
