"""Monte Carlo simulation of the effective Polyakov-loop theory. Each point runs on one MPI rank."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from denseqcd.analytics import effective_grid
from denseqcd.analytics.effective.bond_action import ORDERS
from denseqcd.analytics.effective.loop_simulation import FLAGS, SIZE, SWEEPS, THERMALIZE
from denseqcd.analytics.plots.simulation_plot import simulation_figure
from denseqcd.analytics.plots.theory_plots import check_plot_path, overview_layout, save_figure
from denseqcd.analytics.statistics.error_text import with_error
from denseqcd.drivers._cli.destinations import EFFECTIVE
from denseqcd.drivers._cli.options import Parser
from denseqcd.drivers._cli.output import deliver, say
from denseqcd.drivers._cli.physics_options import IMPROVED_ACTIONS
from denseqcd.drivers._cli.program import run
from denseqcd.drivers._cli.theory_table import (
    LIST_HELP,
    add_list,
    add_output_options,
    parameters,
    point_progress,
    status_columns,
)
from denseqcd.lattice.io.journal import discard_journal
from denseqcd.lattice.io.tables import Table
from denseqcd.lattice.runtime.parallel import on_root

_LISTS = {
    "kappa": "hopping parameter",
    "beta": "inverse gauge coupling",
    "nt": "time extent",
    "mu": "quark chemical potential in lattice units",
}
_NUMBERS = {
    "nf": (2, "number of degenerate flavours"),
    "size": (SIZE, "spatial extent of the lattice"),
    "sweeps": (SWEEPS, "measured sweeps per point, divided between a hot and a cold start"),
    "thermalize": (THERMALIZE, "thermalisation sweeps per chain"),
    "seed": (0, "random seed, from 0 to 2^64 - 1"),
}
_SHOWN = ("polyakov_isospin", "polyakov", "polyakov_conj", "isospin_density", "quark_density", "sign")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="effective", description=__doc__, refused=IMPROVED_ACTIONS, epilog=LIST_HELP)
    for name, meaning in _LISTS.items():
        add_list(parser, name, meaning)
    add = parser.add_argument
    add("--order", choices=ORDERS, default="full", help="order of the effective action (default full)")
    for name, (default, meaning) in _NUMBERS.items():
        add(f"--{name}", type=int, default=default, metavar="N", help=f"{meaning} (default {default})")
    add_output_options(parser, EFFECTIVE)
    return parser.parse(words)


def _print(table: Table) -> None:
    varying = [name for name in _LISTS if np.ptp(table[name])]
    say(", ".join(f"{name} = {table[name][0]}" for name in (*_LISTS, "order", *_NUMBERS) if name not in varying))
    results = {name: list(map(with_error, table[name], table[f"{name}_err"])) for name in _SHOWN}
    deliver(
        {**{name: table[name] for name in varying}, **results, **{n: table[n] for n in status_columns(table)}}, None
    )


def _report(table: Table, out: Path | None, plot: Path | None, resume: Path | None) -> None:
    if out:
        deliver(table, out)
    else:
        _print(table)
    if plot:
        save_figure(simulation_figure(table, _SHOWN), plot)
    if resume:
        discard_journal(resume)
    for flag, meaning in FLAGS.items():
        if count := np.count_nonzero(table["status"] == flag):
            warnings.warn(f"{count} of {len(table['status'])} points have the status {flag}: {meaning}", stacklevel=1)


def main(words: Sequence[str]) -> None:
    options, world = _parse(words), MPI.COMM_WORLD
    lists, out, plot = parameters(options, list(_LISTS), "a simulation"), options.out, options.plot
    if plot:
        check_plot_path(plot)
        overview_layout({name: len(set(values)) for name, values in lists.items()}, len(_SHOWN), "curves")
    target = out or plot
    resume = target and target.with_name(f"{target.name}.resume")
    settings = {name: getattr(options, name) for name in ("order", *_NUMBERS)}
    with point_progress(resume) as progress:
        table = effective_grid(**lists, **settings, resume=resume, progress=progress)
    on_root(world, lambda: _report(table or {}, out, plot, resume))


if __name__ == "__main__":
    run(main)
