"""Compute means and errors from runs and scans, reweight them, and draw plots."""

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
}


def _parser() -> Parser:
    parser = Parser(prog="denseqcd analyze", description=__doc__, epilog="Tables that have no file name are printed.")
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="DIR", help="a run folder, or a folder that contains runs"
    )
    for option, name, meaning in (
        ("--out", "table", "write the results, with one row per ensemble"),
        ("--reweighted", "reweighted", "write the results reweighted to other mu and to zero pion source"),
        ("--landmarks", "landmarks", "write each scan's half filling, hole charge and minimum of the sign"),
    ):
        parser.add_argument(option, type=output(ANALYSIS[name]), metavar="TABLE", help=meaning)
    parser.add_argument(
        "--plot", type=Path, metavar="DIR", help="plot the histories, and the observables against mu, into this folder"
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
    given = {"table": options.out, "reweighted": options.reweighted, "landmarks": options.landmarks}
    files = {name: path for name, path in given.items() if path}
    if options.plot:
        check_outputs([*((path, ANALYSIS[name]) for name, path in files.items()), *plot_outputs(options.plot)])
    analysis = analyze(options.folders, skip=options.skip, **unit_keywords(options))
    for name in files:
        if not getattr(analysis, name):
            raise InputError(_NO_ROWS[name])
    show(analysis, **{name: name not in files for name in given})
    for name, path in files.items():
        write_table(path, getattr(analysis, name))
    if options.plot:
        say(f"# {len(analysis.plot(options.plot))} plots in {options.plot}")


if __name__ == "__main__":
    run(main)
