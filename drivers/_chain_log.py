"""The log of a chain: a few lines at its start and end, and one a trajectory. All functions are collective."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..lattice.rank_grid import largest_block, shape_text
from ..solvers import Chain
from ..solvers.parameters import PHYSICS, resolved
from ._output import say

_POOR_ACCEPTANCE = 0.5


def _pairs(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {list(v) if isinstance(v, tuple) else v}" for name, v in values.items())


def log_start(chain: Chain, out: Path) -> None:
    lattice, values = chain.field.lattice, resolved(chain.parameters)
    say("# " + _pairs({name: values[name] for name in (*PHYSICS, "tau", "seed")}))
    say(
        f"# {lattice.comm.size} rank{'s' * (lattice.comm.size > 1)} as {shape_text(lattice.grid)}, "
        f"blocks of up to {shape_text(largest_block(lattice.shape, lattice.grid))} sites, {lattice.isa} kernels"
    )
    if chain.trajectory:
        say(f"# resuming {out} after trajectory {chain.trajectory}")
    else:
        say(f"# a new chain in {out}, start = {values['start']}")
    _log_algorithm(chain)
    say(
        f"# {'trajectory':>10} {'stage':>10} {'':8} {'dH':>10} {'plaquette':>10} {'Polyakov loop':>19} iterations seconds"
    )


def _log_algorithm(chain: Chain) -> None:
    if tuned := chain._tuned():
        say("# production: " + _pairs(tuned))


def log_trajectory(chain: Chain, row: dict[str, Any]) -> None:
    say(
        f"{row['trajectory']:12d} {row['stage']:>10} {'accepted' if row['accepted'] else 'rejected'} "
        f"{row['dH']:+10.3g} {row['plaquette']:10.7f} {row['polyakov_re']:+9.5f}{row['polyakov_im']:+9.5f}i "
        f"{row['iterations']:10d} {row['seconds']:7.3f}"
    )
    if row["trajectory"] == chain.parameters.thermalize:
        _log_algorithm(chain)


def log_end(chain: Chain, out: Path) -> None:
    history = chain.history()
    accepted = history["accepted"][history["stage"] == "production"] if history else np.empty(0)
    if len(accepted) == 0:
        say(f"# finished: no trajectories of production in {out}")
        return
    say(f"# finished: {len(accepted)} trajectories of production in {out}, {accepted.mean():.0%} accepted")
    if accepted.mean() < _POOR_ACCEPTANCE:
        warnings.warn(
            f"only {accepted.mean():.0%} of the trajectories were accepted, so the chain moves slowly or not at "
            "all; thermalise for longer, or take more steps",
            stacklevel=1,
        )
