"""Solve the effective Polyakov-loop theory in mean field, on a grid in μ, nt, β and κ."""

from collections.abc import Sequence

from denseqcd.analytics import deconfinement_line, mean_field_grid
from denseqcd.analytics.effective.bond_action import ORDERS
from denseqcd.analytics.mean_field.deconfinement import LOOPS
from denseqcd.analytics.mean_field.solutions import SCHEMES, TOLERANCE
from denseqcd.drivers._cli.destinations import MEAN_FIELD
from denseqcd.drivers._cli.options import Parser, argument, number
from denseqcd.drivers._cli.physics_options import IMPROVED_ACTIONS
from denseqcd.drivers._cli.program import run
from denseqcd.drivers._cli.theory_table import add_list, add_shared_options, parameters, produce
from denseqcd.lattice.runtime.errors import InputError

_RESULTS = ("mean_field", "polyakov", "polyakov_conj", "isospin_density", "quark_density", "sign")


def main(words: Sequence[str]) -> None:
    parser = Parser(prog="mean_field", description=__doc__, refused=IMPROVED_ACTIONS)
    add_list(parser, "beta", "inverse gauge coupling")
    add_shared_options(parser, MEAN_FIELD)
    add = parser.add_argument
    add("--order", choices=ORDERS, default="full", help="order of the effective action (default full)")
    add(
        "--scheme",
        choices=SCHEMES,
        default="linear",
        help="linear (default) follows arXiv:1509.00087; saddle is more accurate but slower",
    )
    add(
        "--tolerance",
        type=argument(number),
        default=TOLERANCE,
        metavar="X",
        help="required accuracy (default %(default)g)",
    )
    add("--transition", choices=("beta", "temperature"), help="find the deconfinement line in this variable")
    add("--loop", choices=LOOPS, help="the Polyakov loop that locates the transition (default mean_field)")
    options = parser.parse(words)
    method = {name: getattr(options, name) for name in ("nf", "order", "scheme", "tolerance")}
    if options.transition:
        used = ["kappa", "nt" if options.transition == "beta" else "beta", "mu"]
        values = parameters(options, used, f"--transition {options.transition}")
        values |= {**method, "loop": options.loop or LOOPS[0]}
        critical = [f"{options.transition}_c"]
        printed = [*critical, "transition", "loop_below", "loop_above"]
        produce(options, deconfinement_line, values, printed, critical, critical)
    elif options.loop:
        raise InputError("--loop needs --transition")
    else:
        values = parameters(options, ["kappa", "beta", "nt", "mu", "volume"], "a grid") | method
        produce(options, mean_field_grid, values, _RESULTS, _RESULTS, _RESULTS[:2])


if __name__ == "__main__":
    run(main)
