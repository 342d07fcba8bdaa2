"""Time four solves of the Dirac equation, one by one and at once, on a random field."""

import argparse

from ...lattice import GaugeField, Lattice, WilsonOperator
from ...lattice.fields.hopping import SPINOR_COMPONENTS
from ...lattice.geometry.noise import Noise
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.memory import require_memory
from ...lattice.simd.layout import BATCH
from ...solvers.linear.propagator import DiracSolver
from .hopping import add_lattice_options, setting
from .machine import seconds_a_call

add_options = add_lattice_options

_KAPPA = 0.22  # on a random field, this needs about as many iterations as workload C
_TOLERANCE = 1e-10
_BYTES_A_SITE = 12000


def _timings(lattice: Lattice, seconds: float) -> dict[str, float]:
    require_memory(lattice.comm, _BYTES_A_SITE * lattice.volume / lattice.comm.size, f"the benchmark on {lattice}")
    solver = DiracSolver(WilsonOperator(GaugeField.hot(lattice), _KAPPA))
    layout = solver.cg.matrix.layout
    sources = [layout.pack(Noise(seed).gaussian(lattice, "benchmark", SPINOR_COMPONENTS)) for seed in range(BATCH)]
    solver.solve(sources[0], _TOLERANCE)
    iterations = solver.cg.iterations
    alone = seconds_a_call(lambda: [solver.solve(source, _TOLERANCE) for source in sources], lattice.comm, seconds)
    together = seconds_a_call(lambda: solver.solve_many(sources, _TOLERANCE), lattice.comm, seconds)
    return {"iterations": iterations, "seconds_one_by_one": alone, "seconds": together, "speed_up": alone / together}


def measure(options: argparse.Namespace) -> Table:
    lattices = [Lattice(shape, grid=options.grid) for shape in options.lattice]
    return table_from_rows([setting(lattice) | _timings(lattice, options.seconds) for lattice in lattices])
