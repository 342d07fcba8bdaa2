"""Time the hopping term, including halos, and compare with this machine's peak speed and memory bandwidth."""

import argparse
from functools import cache, partial
from typing import Any

from mpi4py import MPI

from ...lattice import GaugeField, Lattice, WilsonOperator
from ...lattice.fields.fermion_matrix import FermionMatrix
from ...lattice.fields.hopping import FLOPS_PER_SITE, SPINOR_COMPONENTS
from ...lattice.geometry.lattice import parse_shape
from ...lattice.geometry.noise import Noise
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.checks import real_number
from ...lattice.runtime.memory import require_memory
from ...lattice.simd.layout import OPPOSITE, Field, Precision
from .._cli.options import Parser, argument, lattice_list, number
from .machine import limits, seconds_a_call

_BYTES_A_SITE = 4000
_CLOVER_BYTES = 2500


def add_lattice_options(parser: Parser, default: str = "8x8x8x8", grid: bool = True) -> None:
    parser.add_argument(
        "--lattice",
        type=argument(lambda text: [parse_shape(item) for item in lattice_list(text)]),
        default=default,
        metavar="LIST",
        help=f"one or more lattices, separated by commas (default: {default})",
    )
    if grid:
        parser.add_argument(
            "--grid", metavar="XxYxZxT", help="ranks along x, y, z and t (default: the grid with the smallest surface)"
        )
    parser.add_argument(
        "--seconds",
        type=argument(lambda text: real_number("seconds", number(text), 1e-3, 3600)),
        default=1.0,
        help="seconds to spend on each timing (default: 1)",
    )


def add_options(parser: Parser) -> None:
    add_lattice_options(parser)
    parser.add_argument("--precision", choices=("double", "single"), default="double", help="(default: double)")


def random_problem(lattice: Lattice, precision: Precision, csw: float = 0.0) -> tuple[FermionMatrix, Field]:
    """The matrix that HMC would use on a random field, and a random spinor on all sites."""
    bytes_a_site = _BYTES_A_SITE + _CLOVER_BYTES * bool(csw)
    require_memory(lattice.comm, bytes_a_site * lattice.volume / lattice.comm.size, f"the benchmark on {lattice}")
    matrix = WilsonOperator(GaugeField.hot(lattice), 0.15, 0.5, csw=csw).matrix(lattice.even_odd, precision)
    spinor = matrix.layout.pack(Noise(0).gaussian(lattice, "benchmark", SPINOR_COMPONENTS))
    matrix.apply(matrix.zeros(), spinor[matrix.layout.parts[matrix.part]])  # loads the links
    return matrix, spinor


def setting(lattice: Lattice) -> dict[str, Any]:
    """The first columns of a benchmark's table."""
    shape, grid = shape_text(lattice.shape), shape_text(lattice.grid)
    return {"lattice": shape, "ranks": lattice.comm.size, "grid": grid, "isa": lattice.isa}


def hopping_seconds(lattice: Lattice, precision: Precision, seconds: float) -> float:
    """The time for one application to every site."""
    matrix, source = random_problem(lattice, precision)
    out, parts = matrix.zeros("all"), matrix.layout.parts
    hops = [partial(block.apply, out[parts[p]], source[parts[OPPOSITE[p]]]) for p, block in matrix.blocks.items()]
    return seconds_a_call(lambda: [hop() for hop in hops], lattice.comm, seconds)


@cache
def machine_limits(isa: str, precision: str, seconds: float) -> dict[str, float]:
    return limits(MPI.COMM_WORLD, isa, precision, seconds / 2)


def measure(options: argparse.Namespace) -> Table:
    rows = []
    for lattice in [Lattice(shape, grid=options.grid) for shape in options.lattice]:
        seconds = hopping_seconds(lattice, options.precision, options.seconds)
        rate = FLOPS_PER_SITE * lattice.volume / lattice.comm.size / seconds / 1e9
        machine = machine_limits(lattice.isa, options.precision, options.seconds)
        rows.append(
            setting(lattice)
            | {"precision": options.precision, "gflops_per_rank": rate}
            | {"fraction_of_peak": rate / machine["peak_gflops_per_rank"], **machine}
        )
    return table_from_rows(rows)
