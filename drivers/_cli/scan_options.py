"""The options of `scan`: those of a chain, with lists, on the command line and in a TOML file."""

from functools import partial
from pathlib import Path

from ...lattice.fields.physics import DEFINITIONS
from ...solvers.chains.scan_plan import LISTED, read_list
from ...solvers.chains.scan_record import DEFAULTS
from .chain_options import add_chain_options
from .options import Parser, argument, number
from .stopping import add_walltime_option
from .unit_options import add_unit_options


def scan_parser(description: str | None) -> Parser:
    parser = Parser(
        prog="denseqcd scan",
        description=description,
        epilog="A LIST is one value (0.5), several values (0,0.6,1.3) or a range (0:2.4:25 for 25 points). Several "
        "seeds give replicas. Repeat the command to resume the scan, or add points or trajectories to extend it. "
        "Options that you omit are taken from its folder.",
    )
    lists = {name: partial(read_list, name) for name in LISTED if name == "seed" or DEFINITIONS[name].scanned}
    add_chain_options(parser, lists, DEFAULTS)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder of the scan (default: runs/scan)")
    parser.add_argument(
        "--ranks-per-chain", type=argument(number), metavar="N", help="the number of ranks for each chain (default: 1)"
    )
    add_walltime_option(parser)
    parser.add_argument("--dry-run", action="store_true", help="only check the input and list the chains")
    add_unit_options(parser)
    return parser
