"""Measure determinants, densities, condensates or the pion correlator on gauge files or on runs."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from denseqcd.analytics.statistics.pion_average import average_correlators
from denseqcd.drivers._cli.options import Parser, argument, integer_list, number, output
from denseqcd.drivers._cli.output import deliver
from denseqcd.drivers._cli.physics_options import add_valence_options
from denseqcd.drivers._cli.program import run
from denseqcd.drivers._reports.field_progress import FieldProgress
from denseqcd.lattice.geometry.lattice import parse_shape
from denseqcd.lattice.io.run_rows import singular_value_names
from denseqcd.lattice.io.tables import Table
from denseqcd.lattice.runtime.errors import InputError
from denseqcd.solvers.batch.many_fields import measure_fields, pion_correlators
from denseqcd.solvers.batch.measure_tasks import KEPT, MEASURE
from denseqcd.solvers.observables.columns import METHODS, NO_SOURCE, NO_SOURCE_CHOICES, NO_SOURCE_FLAG, NOISE_VECTORS

_FOR_MEASUREMENTS = (
    *("method", "determinant_only", "noise_vectors", "no_source_columns", "seed"),
    *("singular_values", "weight_from"),
)
_FOR_CORRELATORS = ("source_site", "average")


def _parser() -> Parser:
    parser = Parser(
        prog="denseqcd measure",
        description=__doc__,
        epilog="For a run, an option that you leave out has the run's value, and the results are also added to "
        f"DIR/{KEPT}. For a file written by denseqcd, leave out --kappa to use the parameters stored in the file. "
        "If the program is interrupted, give the same command again to continue.",
    )
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="FILE|DIR", help="gauge files, or the folders of runs or scans")
    add("--out", type=output(MEASURE), metavar="TABLE", help="write all columns here (default: print the main ones)")
    add("--lattice", type=argument(parse_shape), metavar="XxYxZxT", help="the size, for files that do not store it")
    add_valence_options(parser)
    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        metavar="|".join(METHODS),
        help="auto is exact up to about 6x6x6x4, and stochastic on larger lattices (default: auto)",
    )
    add("--determinant-only", action="store_true", help="measure only the determinant and densities; fast for many mu")
    add(
        "--noise-vectors",
        type=int,
        metavar="N",
        help=f"the number of noise vectors of the stochastic method (default: {NOISE_VECTORS})",
    )
    add(
        "--no-source-columns",
        metavar="|".join(NO_SOURCE_CHOICES),
        help="with a pion source, measure or skip the columns NAME_no_source. They need the inverse of D without the "
        "source, which can be slow (default: measure)",
    )
    add("--seed", type=int, metavar="N", help="the seed of the noise vectors; each field gets its own (default: 0)")
    add("--max-iterations", type=argument(number), metavar="N", help="the largest number of iterations of one solve")
    add = parser.add_argument_group("further columns").add_argument
    add("--singular-values", type=int, metavar="N", help="add the N lowest singular values of the Dirac operator")
    add(
        "--weight-from",
        type=argument(number),
        metavar="L",
        help="add log_weight_ratio, the logarithm of the weight that leads from the pion source L to --pion-source",
    )
    add = parser.add_argument_group("pion correlator").add_argument
    add(
        "--pion-correlator",
        action="store_true",
        help="measure only the pion correlator and its effective mass, with one row for each time t",
    )
    add("--source-site", type=argument(integer_list), metavar="X,Y,Z,T", help="the point source (default: 0,0,0,0)")
    add("--average", action="store_true", help="average the correlator over the fields, and give errors")
    return parser


def _check(options: argparse.Namespace) -> None:
    """Refuse options that would have no effect."""
    when, unused = ("with", _FOR_MEASUREMENTS) if options.pion_correlator else ("without", _FOR_CORRELATORS)
    for name in unused:
        if getattr(options, name) is not None and getattr(options, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} has no meaning {when} --pion-correlator")


def _main_columns(table: Table) -> Table:
    """Without the columns that say nothing here, or that only an analysis needs."""
    hidden = singular_value_names(table)[1:-1]

    def is_shown(name: str, values: np.ndarray) -> bool:
        if name in hidden:
            return False
        if name == NO_SOURCE_FLAG:
            return bool(np.any(values == "failed"))
        if name.endswith(("_noise", "noise_vectors")) or NO_SOURCE in name or name.startswith("polyakov"):
            return False
        if name.endswith("_err") or name in ("pion_source", "pion_condensate", "log_source_weight"):
            return bool(np.any(np.abs(values) > 0))
        if name == "kappa_spatial":
            return bool(np.any(values != table["kappa"]))
        return values.dtype.kind != "f" or not np.isnan(values).all()

    return {name: values for name, values in table.items() if is_shown(name, values)}


def _without_lattice(table: Table) -> Table:
    return {name: values for name, values in table.items() if name != "lattice"}


def main(words: Sequence[str]) -> None:
    options = _parser().parse(words)
    _check(options)
    given = {name: value for name, value in vars(options).items() if value is not None and value is not False}
    is_correlator, is_average = given.pop("pion_correlator", False), given.pop("average", False)
    with FieldProgress() as display:
        if is_correlator:
            reduce = average_correlators if is_average else _without_lattice
            table = pion_correlators(**given, reduce=reduce, progress=display.show)
        else:
            table = _main_columns(measure_fields(**given, progress=display.show))
    if not options.out:
        deliver(table, None)
    display.say_where_kept()


if __name__ == "__main__":
    run(main)
