"""Time one CG iteration in both precisions, including its linear algebra and global sum."""

import argparse

from ...lattice import Lattice
from ...lattice.fields.hopping import FLOPS_PER_SITE
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.simd.layout import Precision
from .._cli.options import Parser, argument, number
from .hopping import add_lattice_options, machine_limits, random_problem, setting
from .machine import seconds_a_call

_ITERATIONS = 10  # few enough that the residual stays far from underflow


def add_options(parser: Parser) -> None:
    add_lattice_options(parser)
    parser.add_argument(
        "--csw", type=argument(number), default=0.0, metavar="X", help="the coefficient of the clover term (default: 0)"
    )
    parser.add_argument(
        "--link-bits",
        type=int,
        choices=(16, 32),
        default=32,
        help="of the links in single precision; tuned forces on large lattices use 16 (default: 32)",
    )


def iteration_seconds(
    lattice: Lattice, precision: Precision, seconds: float, csw: float = 0.0, rough: bool = False
) -> float:
    matrix, spinor = random_problem(lattice, precision, csw)
    source = spinor[matrix.layout.parts[matrix.part]]
    x, r, p = (matrix.zeros() for _ in range(3))

    def iterate() -> None:
        r[...] = p[...] = source
        matrix.iterate(x, r, p, 0, 0, _ITERATIONS, rough)

    return seconds_a_call(iterate, lattice.comm, seconds) / _ITERATIONS


def measure(options: argparse.Namespace) -> Table:
    rows = []
    precisions: tuple[Precision, ...] = ("double", "single")
    for lattice in [Lattice(shape, grid=options.grid) for shape in options.lattice]:
        for precision in precisions:
            rough = precision == "single" and options.link_bits == 16
            seconds = iteration_seconds(lattice, precision, options.seconds, options.csw, rough)
            a_site = seconds * lattice.comm.size / lattice.volume
            rows.append(
                setting(lattice)
                | ({"csw": options.csw} if options.csw else {})
                | {"precision": precision, "seconds": seconds, "nanoseconds_a_site": a_site * 1e9}
                # With or without even-odd, an iteration hops to every site twice. A clover term is not counted.
                | {"gflops_per_rank": 2 * FLOPS_PER_SITE / a_site / 1e9}
                | machine_limits(lattice.isa, precision, options.seconds)
            )
    return table_from_rows(rows)
