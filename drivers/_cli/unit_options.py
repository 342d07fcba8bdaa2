"""The options that give an analysis physical units."""

import argparse
from pathlib import Path
from typing import Any

from ...analytics.scale.scale_setting import SOURCE, SQRT_T0
from .options import Parser, argument, number

_NAMES = ("scale", "scale_skip", "spacing", "spacing_err", "sqrt_t0", "sqrt_t0_err")


def add_unit_options(parser: Parser) -> None:
    add = parser.add_argument_group(
        "physical units", "--scale or --spacing adds columns and axes in MeV. With both, --scale gives the pion mass."
    ).add_argument
    add(
        "--scale",
        action="append",
        type=Path,
        metavar="DIR",
        help="a cold run at the same couplings, after flow and hadrons; repeat the option for several couplings",
    )
    parser.repeatable.add("--scale")
    add(
        "--scale-skip",
        type=argument(number),
        metavar="N",
        help="discard the first N production trajectories of the cold runs (default: as many as of the others)",
    )
    add("--spacing", type=float, metavar="FM", help="the lattice spacing in fm")
    add("--spacing-err", type=float, metavar="FM", help="its error (default: 0)")
    add(
        "--sqrt-t0",
        type=float,
        metavar="FM",
        help=f"the physical value of sqrt(t0) in fm (default: {SQRT_T0.value}, for two flavours, from {SOURCE})",
    )
    add("--sqrt-t0-err", type=float, metavar="FM", help=f"its error (default: {SQRT_T0.error}, or 0 with --sqrt-t0)")


def unit_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """For `analyze`."""
    return {name: getattr(options, name) for name in _NAMES}
