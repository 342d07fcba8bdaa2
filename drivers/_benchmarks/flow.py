"""Time a stout step with its part of the force, and a step of the Wilson flow, against the gauge force."""

import argparse
from collections.abc import Callable

from ...lattice import GaugeField, Lattice
from ...lattice.fields.flow import WilsonFlow
from ...lattice.fields.link_loops import MOMENTUM_COMPONENTS
from ...lattice.fields.stout import StoutLinks
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.memory import require_memory
from .hopping import add_lattice_options, setting
from .machine import seconds_a_call

add_options = add_lattice_options

_BYTES_A_SITE = 7000
_STOUT_STEPS = 3  # going back through one step alone would be cheaper than in general
_ROUNDS = 5  # the jobs take turns, so that a change of the machine's speed affects all alike


def _jobs(lattice: Lattice) -> dict[str, Callable[[], object]]:
    require_memory(lattice.comm, _BYTES_A_SITE * lattice.volume / lattice.comm.size, f"the benchmark on {lattice}")
    links = GaugeField.hot(lattice).packed
    momenta, force = (links.layout.zeros(MOMENTUM_COMPONENTS) for _ in range(2))
    stout, flow = StoutLinks(links, _STOUT_STEPS, 0.1), WilsonFlow(links)

    def smear() -> None:
        links.version += 1
        stout.add_force(momenta, force)

    return {
        "force": lambda: links.add_plaquette_force(momenta, 0.0),
        "update": lambda: links.move(momenta, 0.1),
        "stout": smear,
        "flow": lambda: flow.advance(1e-4),
        "observables": flow.observables,
    }


def measure(options: argparse.Namespace) -> Table:
    rows = []
    for lattice in [Lattice(shape, grid=options.grid) for shape in options.lattice]:
        jobs, seconds = _jobs(lattice), options.seconds / _ROUNDS
        rounds = [{n: seconds_a_call(job, lattice.comm, seconds) for n, job in jobs.items()} for _ in range(_ROUNDS)]
        best = {name: min(times[name] for times in rounds) for name in jobs}
        rows.append(
            setting(lattice)
            | {"force_seconds": best["force"], "stout_step_in_forces": best["stout"] / _STOUT_STEPS / best["force"]}
            | {"flow_step_over_its_parts": best["flow"] / (3 * (best["force"] + best["update"]))}
            | {"observables_in_flow_steps": best["observables"] / best["flow"]}
        )
    return table_from_rows(rows)
