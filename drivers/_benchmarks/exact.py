"""Time the exact measurement of one configuration on one core, and compare with NumPy's dense inverse of D."""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.physics import as_stored
from ...lattice.fields.wilson import WilsonOperator
from ...lattice.geometry.lattice import parse_shape
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.memory import peak_memory
from ...lattice.runtime.parallel import on_root
from ...solvers import Chain, Parameters
from ...solvers.observables.columns import Request
from ...solvers.observables.measurement import check_fits
from ...solvers.observables.measurement import measure as measure_field
from .._cli.options import argument, number

T = TypeVar("T")

_BETA, _TRAJECTORIES = 5.5, 20  # of pure gauge theory, which gives about the paper's plaquette
_MOST_DENSE_SITES = 4**4
_LARGEST_DIFFERENCE = 1e-7
_SECONDS, _MOST_RUNS = 2.5, 5


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--lattice", type=argument(parse_shape), default="4x4x4x4", metavar="XxYxZxT", help="(default %(default)s)")
    add("--kappa", type=argument(number), default=0.15, metavar="K", help="(default %(default)s)")
    add("--mu", type=argument(number), default=1.3, metavar="MU", help="(default %(default)s)")
    add("--csw", type=argument(number), default=0.0, metavar="X", help="(default %(default)s)")
    add("--pion-source", type=argument(number), default=0.0, metavar="L", help="(default %(default)s)")
    add("--pion-source-on", default="all", metavar="all|even", help="(default %(default)s)")


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    """The fastest of as many runs as it takes to fill a few seconds."""
    times: list[float] = []
    while sum(times) < _SECONDS and len(times) < _MOST_RUNS:
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def _dense(field: GaugeField, options: argparse.Namespace, exact: Table, seconds: float) -> dict[str, float]:
    """The inverse alone is timed. D comes from the operator's kernels, so `difference` is an independent check."""
    operator = WilsonOperator(field, options.kappa, options.mu, csw=options.csw)
    shape = (*field.lattice.shape[::-1], 4, 3)
    transposed = np.array([operator.apply(unit.reshape(shape)).ravel() for unit in np.eye(math.prod(shape))])
    inverse, dense_seconds = _timed(lambda: np.linalg.inv(transposed.T))
    upper, lower = 2 * inverse.diagonal().real.reshape(-1, 2, 6).sum(axis=2).mean(axis=0)
    expected = {"condensate_no_source": upper + lower, "isospin_condensate_no_source": upper - lower}
    difference = max(abs(exact[name][0] - value) for name, value in expected.items())
    if not difference <= _LARGEST_DIFFERENCE:
        warnings.warn(f"the exact method and the dense inverse differ by {difference:.1e}", stacklevel=1)
    return {"dense_seconds": dense_seconds, "speedup": dense_seconds / seconds, "difference": difference}


def _measure(options: argparse.Namespace) -> Table:
    couplings = {"kappa": options.kappa, "pion_source": options.pion_source}
    couplings |= as_stored({"pion_source_on": options.pion_source_on, "csw": options.csw})
    request = Request(kappa_spatial=options.kappa, method="exact", **couplings)
    request.check_lattice(options.lattice)
    check_fits(options.lattice, request)
    parameters = Parameters(lattice=options.lattice, beta=_BETA, kappa=0, thermalize=_TRAJECTORIES, trajectories=0)
    chain = Chain(parameters, comm=MPI.COMM_SELF)
    chain.run()
    with threadpool_limits(1):
        exact, seconds = _timed(lambda: measure_field(chain.field, mu=options.mu, method="exact", **couplings))
        peak = peak_memory()
        row = {"lattice": shape_text(options.lattice), **couplings, "mu": options.mu}
        row |= {"seconds": seconds, "peak_gigabytes": peak / 1e9}
        if math.prod(options.lattice) <= _MOST_DENSE_SITES:
            row |= _dense(chain.field, options, exact, seconds)
    return table_from_rows([row])


def measure(options: argparse.Namespace) -> Table:
    """One row, in CPU seconds, with the whole process's peak memory before the dense inverse. Collective."""
    return on_root(MPI.COMM_WORLD, lambda: _measure(options))
