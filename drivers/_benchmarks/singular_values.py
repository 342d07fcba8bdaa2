"""Time the lowest singular values of D on one field, beside one solve with the pion source."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from ...lattice import WilsonOperator, read_gauge
from ...lattice.fields.hopping import SPINOR_COMPONENTS
from ...lattice.geometry.noise import Noise
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.checks import real_number, whole_number
from ...solvers.linear.cg import ConjugateGradient
from ...solvers.linear.singular_values import Eigensolver, check_count
from .._cli.options import Parser, argument, number

_TOLERANCE = 1e-10


def add_options(parser: Parser) -> None:
    add = parser.add_argument
    add("field", type=Path, metavar="FILE", help="a gauge file; the defaults below are those of workload D")
    add("--count", type=int, default=50, metavar="N", help="the number of singular values (default: 50)")
    for name, symbol, default in ("kappa", "K", 0.156), ("mu", "MU", 0.5), ("pion-source", "L", 0.01):
        add(f"--{name}", type=argument(number), default=default, metavar=symbol, help=f"(default: {default})")


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(options: argparse.Namespace) -> Table:
    """A row for each kind of source that the lattice allows, with the CPU seconds of a rank."""
    count, source = whole_number("count", options.count, 1), real_number("pion_source", options.pion_source, 0, 100)
    field = read_gauge(options.field)
    lattice, operator = field.lattice, WilsonOperator(field, options.kappa, options.mu)
    check_count(count, lattice.shape)
    eigensolver = Eigensolver(operator)
    seconds = _seconds(lambda: eigensolver.lowest(count))

    def compared(sites: str) -> dict[str, object]:
        solver, shift = ConjugateGradient(operator, sites == "even"), (source * (2 if sites == "even" else 1)) ** 2
        eta = solver.matrix.layout.pack(Noise(0).gaussian(lattice, "benchmark", SPINOR_COMPONENTS), solver.matrix.part)
        solve = min(_seconds(lambda: solver.solve(eta, shift, _TOLERANCE)) for _ in range(2))
        return {"solve_iterations": solver.iterations // 2, "solve_seconds": solve, "solves": seconds / solve}

    common = {"ranks": lattice.comm.size, "count": count, "products": eigensolver.products, "seconds": seconds}
    kinds = ("all", "even") if lattice.even_odd else ("all",)
    return table_from_rows([common | {"pion_source_on": sites} | compared(sites) for sites in kinds])
