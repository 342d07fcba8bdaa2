"""Run the Wilson flow on gauge files or on runs, for the scales t0 and w0 and the topological charge."""

import argparse
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from denseqcd.analytics import FlowAnalysis, analyze_flow
from denseqcd.analytics.scale.flow_plots import plot_outputs
from denseqcd.analytics.statistics.error_text import with_error
from denseqcd.drivers._cli.destinations import SCALE
from denseqcd.drivers._cli.options import Parser, argument, number, output
from denseqcd.drivers._cli.output import deliver, say
from denseqcd.drivers._cli.program import run
from denseqcd.drivers._reports.field_progress import FieldProgress
from denseqcd.lattice.geometry.lattice import parse_shape
from denseqcd.lattice.io.guard import KEPT_FLOW, check_outputs
from denseqcd.lattice.io.tables import Table, write_table
from denseqcd.lattice.runtime.checks import whole_number
from denseqcd.lattice.runtime.errors import InputError
from denseqcd.lattice.runtime.parallel import on_root
from denseqcd.solvers.batch.flow_job import FLOW, flow_fields
from denseqcd.solvers.observables.flow import STEP


def _parser() -> Parser:
    parser = Parser(
        prog="denseqcd flow",
        description=__doc__,
        epilog=f"The results of a run are also kept in DIR/{KEPT_FLOW}, which then gives the defaults of --time and "
        "--step. If the program is interrupted, give the same command again to continue.",
    )
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="FILE|DIR", help="gauge files, or the folders of runs or scans")
    add(
        "--time",
        type=float,
        metavar="T",
        help="the last flow time, in lattice units (default: where sqrt(8t) is half of the shortest extent)",
    )
    add("--step", type=float, metavar="E", help=f"the step of the flow time (default: {STEP})")
    add(
        "--out", type=output(FLOW), metavar="TABLE", help="write a row for each field and time (for files: or print it)"
    )
    add("--scale", type=output(SCALE), metavar="TABLE", help="write t0, w0 and the charge, with a row per ensemble")
    add("--plot", type=Path, metavar="DIR", help="plot t^2 E and the history of the charge into this folder")
    add(
        "--skip",
        type=argument(lambda text: whole_number("skip", number(text), 0, 10**12)),
        default=0,
        metavar="N",
        help="leave the first N production trajectories of each run out of the analysis",
    )
    add("--lattice", type=argument(parse_shape), metavar="XxYxZxT", help="the size, for files that do not store it")
    return parser


def _check(options: argparse.Namespace) -> None:
    if options.skip and any(path.is_file() for path in options.paths):
        raise InputError("--skip is only for runs; leave out the files that you do not want")
    if options.plot:
        tables = [(path, sort) for path, sort in ((options.out, FLOW), (options.scale, SCALE)) if path]
        check_outputs([*tables, *plot_outputs(options.plot)])


def _show(analysis: FlowAnalysis) -> None:
    for results in analysis.results:
        flows = results.flows
        unit = "trajectories" if flows.ensemble.has_trajectories else "files"
        fields = f"{len(flows.fields)} field{'s' * (len(flows.fields) > 1)}"
        say(f"# {flows.ensemble.label}: {fields}, flowed to t = {flows.times[-1]:g} in steps of {flows.step:g}")
        for name, estimate in results.estimates.items():
            words = [f"{name} = {with_error(estimate.value, estimate.error)}"]
            words[0] += f" at t = {results.charge_time:g}" * name.startswith("topological")
            words += [f"tau = {estimate.tau:.1f} {unit}"] * math.isfinite(estimate.tau)
            words += [f"flagged: {' '.join(sorted(estimate.flags))}"] * bool(estimate.flags)
            say(f"#   {', '.join(words)}")
    for note in analysis.notes:
        warnings.warn(note, stacklevel=1)


def _analyse(table: Table, options: argparse.Namespace) -> None:
    analysis = analyze_flow(table, skip=options.skip)
    _show(analysis)
    if options.scale:
        write_table(options.scale, analysis.table)
    if options.plot:
        say(f"# {len(analysis.plot(options.plot))} plots in {options.plot}")


def main(words: Sequence[str]) -> None:
    options = _parser().parse(words)
    on_root(MPI.COMM_WORLD, lambda: _check(options))
    given = {name: getattr(options, name) for name in ("time", "step", "lattice", "out")}
    with FieldProgress() as display:
        table = flow_fields(options.paths, **given, progress=display.show)
    if "file" in table and not options.out:
        deliver({name: values for name, values in table.items() if name not in ("lattice", "flow_step")}, None)
    display.say_where_kept()
    on_root(MPI.COMM_WORLD, lambda: _analyse(table, options))


if __name__ == "__main__":
    run(main)
