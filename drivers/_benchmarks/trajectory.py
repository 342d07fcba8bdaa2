"""Measure the time per trajectory and per accepted trajectory after thermalisation, and the memory per site.

It takes the options of `hmc`. A workload stands for several of them.
"""

import argparse
from typing import Any

import numpy as np
from mpi4py import MPI

from ...lattice import InputError, RunError
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.memory import peak_memory
from ...solvers import Chain
from ...solvers.parameters import parameters_from
from .._cli.chain_options import add_chain_options, given_values
from .._cli.options import Parser
from .._cli.output import progress_bar
from .hopping import machine_limits, setting

# The length √2 is what Grid and Bridge++ call 1.
WORKLOADS: dict[str, dict[str, Any]] = {
    "A": {"lattice": "4x4x4x4", "beta": 5.0, "kappa": 0.15, "mu": 0.0, "tau": 2**0.5},
    "B": {"lattice": "4x4x4x4", "beta": 5.0, "kappa": 0.15, "mu": 1.3, "tau": 2**0.5},
    "C": {"lattice": "8x8x8x8", "beta": 5.6, "kappa": 0.156, "mu": 0.0, "tau": 2**0.5},
    "D": {"lattice": "8x8x8x8", "beta": 5.6, "kappa": 0.156, "mu": 0.5, "pion_source": 0.01, "tau": 1.0},
    "clover": {"lattice": "8x8x8x8", "beta": 5.3, "kappa": 0.135, "mu": 0.0, "csw": "auto", "tau": 2**0.5},
}


def add_options(parser: Parser) -> None:
    add_chain_options(parser)
    described = "; ".join(f"{name}: {v['lattice']}, beta {v['beta']}, mu {v['mu']}" for name, v in WORKLOADS.items())
    parser.add_argument("--workload", choices=WORKLOADS, help=f"a standard set of the options above ({described})")


def measure(options: argparse.Namespace) -> Table:
    parameters = parameters_from(WORKLOADS.get(options.workload, {}) | given_values(options))
    if not parameters.trajectories:
        raise InputError("trajectories is 0, so there is nothing to time")
    idle = peak_memory()
    chain = Chain(parameters)
    with progress_bar(parameters.thermalize + parameters.trajectories, "trajectories") as bar:
        for _ in chain:
            bar.update()
    lattice = chain.field.lattice
    memory = MPI.COMM_WORLD.allreduce(peak_memory() - idle) / lattice.volume
    history = {name: column[parameters.thermalize :] for name, column in chain.history().items()}
    # In equilibrium this has the mean of `accepted`, and scatters far less.
    weights = np.exp(-np.abs(history["dH"]))
    acceptance, seconds = np.mean(2 * weights / (1 + weights)), np.median(history["seconds"])
    if not acceptance:
        raise RunError("the acceptance is zero; raise --thermalize or --steps")
    algorithm = {
        k: " ".join(map(str, v)) if isinstance(v, list) else v for k, v in (chain.status.algorithm or {}).items()
    }
    row = setting(lattice) | algorithm | {"iterations": history["iterations"].mean(), "acceptance": acceptance}
    row |= {"seconds": seconds, "seconds_accepted": seconds / acceptance, "bytes_a_site": round(memory)}
    return table_from_rows([row | machine_limits(lattice.isa, "double", 0.5)])
