"""Measure pion, rho and nucleon correlators and the PCAC mass on gauge files or runs, and fit the masses."""

import argparse
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path

from mpi4py import MPI

from denseqcd.analytics.hadrons.masses import MASS_TABLE, checked_window, hadron_masses
from denseqcd.analytics.hadrons.plots import MASS_PLOT
from denseqcd.drivers._cli.option_file import parse_with_file
from denseqcd.drivers._cli.options import Parser, argument, integer_list, number, output
from denseqcd.drivers._cli.output import deliver, say
from denseqcd.drivers._cli.physics_options import add_valence_options
from denseqcd.drivers._cli.program import STOPPED, run
from denseqcd.drivers._cli.stopping import add_walltime_option, take_stop
from denseqcd.drivers._reports.field_progress import FieldProgress
from denseqcd.drivers._reports.hadron_report import show_correlators, show_masses
from denseqcd.lattice.geometry.lattice import parse_shape
from denseqcd.lattice.io.guard import KEPT_HADRONS, check_outputs, is_regular_file
from denseqcd.lattice.io.hadron_tables import read_correlators
from denseqcd.lattice.io.tables import Table, is_hdf5_name
from denseqcd.lattice.runtime.checks import whole_number
from denseqcd.lattice.runtime.errors import InputError
from denseqcd.lattice.runtime.parallel import on_root
from denseqcd.solvers.batch.hadron_job import HADRONS, hadron_correlators
from denseqcd.solvers.batch.work import StoppedError
from denseqcd.solvers.observables.hadrons.sources import SOURCE_TYPES

_FOR_FITS = ("masses", "plot", "window", "skip_fields")


def _parser() -> Parser:
    parser = Parser(
        prog="denseqcd hadrons",
        description=__doc__,
        epilog="Quark options that you leave out are taken from the run, or from a file written by denseqcd. A run "
        f"keeps its correlators in DIR/{KEPT_HADRONS}, and does not measure them again. If the program is interrupted, "
        "give the same command again to continue; for files this needs --out. The exit status is 0 at the end, "
        f"{STOPPED} if the wall time or a signal stopped it early, 1 after a failure, and 2 for bad input.",
    )
    add = parser.add_argument
    add(
        "paths",
        nargs="+",
        type=Path,
        metavar="FILE|DIR",
        help="gauge files in the order of their chain, or the folders of runs or scans, or tables from --out to fit "
        "again. A file NAME.toml gives options",
    )
    add("--out", type=output(HADRONS), metavar="TABLE", help="write the correlators, with a row for each field and t")
    add("--lattice", type=argument(parse_shape), metavar="XxYxZxT", help="the size, for files that do not store it")
    add("--max-iterations", type=argument(number), metavar="N", help="the largest number of iterations of one solve")
    add_walltime_option(parser, "store what is done")
    add_valence_options(parser)
    add = parser.add_argument_group(
        "sources", "If you give none of these, a run goes on with the number, type and radius that it has."
    ).add_argument
    add("--sources", type=int, metavar="N", help="the sources on each field, evenly spaced in time (default: 1)")
    add("--source-type", metavar="|".join(SOURCE_TYPES), help="one site, or noise on a time slice (default: point)")
    add(
        "--smearing-radius",
        type=float,
        metavar="R",
        help="Gaussian smearing of the sources, to this rms radius in lattice spacings on a free field (default: 0)",
    )
    add(
        "--source-site",
        type=argument(integer_list),
        metavar="X,Y,Z,T",
        help="the first source (default: random, but the origin for files without --seed)",
    )
    add(
        "--seed",
        type=int,
        metavar="N",
        help="the seed of the sites and the noise; each field gets its own (default: 0)",
    )
    add = parser.add_argument_group("fits").add_argument
    add("--masses", type=output(MASS_TABLE), metavar="TABLE", help="write the masses, with a row for each ensemble")
    add("--plot", type=Path, metavar="DIR", help="plot the effective masses and their fits into this folder")
    add(
        "--window", type=argument(integer_list), metavar="FIRST,LAST", help="the times of all fits (default: automatic)"
    )
    add("--skip-fields", type=int, metavar="N", help="leave the first N fields of each chain out of the fits")
    return parser


def _check(options: argparse.Namespace) -> None:
    """What would otherwise fail only after the solves."""
    checked_window(options.window)
    whole_number("skip_fields", options.skip_fields or 0)
    outputs = [
        (options.out, HADRONS),
        (options.masses, MASS_TABLE),
        (options.plot and options.plot / "*.png", MASS_PLOT),
    ]
    check_outputs([(path, sort) for path, sort in outputs if path], options.paths)
    if options.walltime and not _can_resume(options):
        raise InputError(
            "--walltime needs --out for gauge files, because the finished work is stored beside that table"
        )


def _can_resume(options: argparse.Namespace) -> bool:
    return bool(options.out) or options.paths[0].is_dir()


def _stored_table(options: argparse.Namespace) -> Table | None:
    """The correlators, if the paths are tables."""
    files = filter(is_regular_file, options.paths)
    tables = [path for path in files if path.suffix.lower() == ".csv" or _is_table(path)]
    if not tables:
        return None
    if len(tables) < len(options.paths):
        raise InputError(f"{tables[0]} is a table, so the other paths must be tables too")
    if kept := next((path for path in tables if path.name == KEPT_HADRONS), None):
        raise InputError(f"{kept} belongs to a run; give the run's folder instead")
    for name, value in vars(options).items():
        if value is not None and name not in ("paths", *_FOR_FITS):
            raise InputError(f"--{name.replace('_', '-')} has no meaning for a table, which is only fitted again")
    return read_correlators(tables)


def _is_table(path: Path) -> bool:
    with suppress(InputError, OSError):
        return is_hdf5_name(path) and HADRONS.recognises(path)
    return False


def _report(table: Table, options: argparse.Namespace) -> None:
    """The masses of many fields, or the correlators of one."""
    is_one_field = len(set(table["plaquette"])) == 1
    if is_one_field and not options.out:
        show_correlators(table)
    if is_one_field and all(getattr(options, name) is None for name in _FOR_FITS):
        return
    masses = hadron_masses(table, skip_fields=options.skip_fields or 0, window=options.window, plot=options.plot)
    show_masses(masses)
    if options.masses:
        deliver(masses, options.masses)
    if options.plot:
        say(f"# effective masses are plotted in {options.plot}")


def _fit_again(options: argparse.Namespace) -> bool:
    if table := _stored_table(options):
        _report(table, options)
    return bool(table)


def main(words: Sequence[str]) -> int:
    options = parse_with_file(_parser(), words)
    on_root(MPI.COMM_WORLD, lambda: _check(options))
    if on_root(MPI.COMM_WORLD, lambda: _fit_again(options)):
        return 0
    stop, can_resume = take_stop(options, {}, "field"), on_root(MPI.COMM_WORLD, lambda: _can_resume(options))
    given = {name: value for name, value in vars(options).items() if name not in (*_FOR_FITS, "walltime")}
    try:
        with stop if can_resume else nullcontext(), FieldProgress() as display:
            table = hadron_correlators(**given, progress=display.show, stop=stop)
    except StoppedError as stopped:
        say(f"# {stopped}")
        return STOPPED
    on_root(MPI.COMM_WORLD, lambda: _report(table, options))
    display.say_where_kept()
    return 0


if __name__ == "__main__":
    run(main)
