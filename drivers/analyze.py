"""Compute means and errors from runs and scans, reweight and extrapolate them, and draw plots."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from denseqcd.analytics import analyze
from denseqcd.analytics.ensembles.analysis_plots import plot_outputs
from denseqcd.drivers._cli.destinations import ANALYSIS
from denseqcd.drivers._cli.options import Parser, argument, number, output
from denseqcd.drivers._cli.output import say
from denseqcd.drivers._cli.program import run
from denseqcd.drivers._cli.unit_options import add_unit_options, unit_keywords
from denseqcd.drivers._reports.analysis_report import show
from denseqcd.lattice.io.guard import check_outputs
from denseqcd.lattice.io.tables import write_table
from denseqcd.lattice.runtime.errors import InputError

_NO_ROWS = {
    "reweighted": "there is nothing to reweight: first run `denseqcd measure DIR --method exact --mu LIST`, where "
    "LIST has the run's own mu and at least one other value",
    "landmarks": "--landmarks needs two or more runs that differ only in mu",
    "extrapolated": "--extrapolated needs two or more runs that differ only in pion_source",
    "equation_of_state": "--equation-of-state needs the measured densities of two or more runs that differ in mu, and "
    "otherwise only in the pion source",
}


def _parser() -> Parser:
    parser = Parser(prog="denseqcd analyze", description=__doc__, epilog="Tables that have no file name are printed.")
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="DIR", help="a run folder, or a folder that contains runs"
    )
    for option, name, meaning in (
        ("--out", "table", "write the results, with one row per ensemble"),
        ("--reweighted", "reweighted", "write the results reweighted to other mu and pion sources"),
        ("--landmarks", "landmarks", "write each scan's half filling, hole charge and minimum of the sign"),
        ("--extrapolated", "extrapolated", "write the results extrapolated to zero pion source"),
        ("--equation-of-state", "equation_of_state", "write the pressure, the energy density and the speed of sound"),
    ):
        parser.add_argument(option, type=output(ANALYSIS[name]), metavar="TABLE", help=meaning)
    parser.add_argument(
        "--plot", type=Path, metavar="DIR", help="plot the histories, observables and fits into this folder"
    )
    parser.add_argument(
        "--skip",
        type=argument(number),
        default=0,
        metavar="N",
        help="discard the first N production trajectories of each chain",
    )
    add_unit_options(parser)
    return parser


def main(words: Sequence[str]) -> None:
    options = _parser().parse(words)
    if MPI.COMM_WORLD.rank != 0:
        return
    files = {name: path for name in ANALYSIS if (path := getattr(options, "out" if name == "table" else name))}
    if options.plot:
        check_outputs([*((path, ANALYSIS[name]) for name, path in files.items()), *plot_outputs(options.plot)])
    analysis = analyze(options.folders, skip=options.skip, **unit_keywords(options))
    for name in files:
        if not getattr(analysis, name):
            raise InputError(_NO_ROWS[name])
    show(analysis, files)
    for name, path in files.items():
        write_table(path, getattr(analysis, name))
    if options.plot:
        say(f"# {len(analysis.plot(options.plot))} plots in {options.plot}")


if __name__ == "__main__":
    run(main)
