"""The options of the physics parameters, made from their definitions, for every program that takes them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ...lattice.fields.definitions import AUTO, Extents, Real, Record, Whole, Word
from ...lattice.fields.physics import DEFINITIONS, OF_THE_QUARKS
from .options import Parser, argument, integer_list, number, number_list

Convert = Callable[[str], Any]
Option = tuple[Convert, str, str]  # with what stands for its value in --help, and its help
# What a `Parser` has `refused` if its program follows arXiv:1509.00087.
IMPROVED_ACTIONS = dict.fromkeys(
    ("--csw", "--stout-steps", "--stout-rho", "--gauge-action"),
    "this program follows arXiv:1509.00087, which has plain Wilson quarks and the Wilson gauge action. For improved "
    "actions, use hmc, scan and measure",
)
_OF_VALENCE_QUARKS: dict[str, Option] = {
    "mu": (number_list, "LIST", "the chemical potentials, such as 0,0.6,1.3, or 0:2.4:25 for 25 points from 0 to 2.4"),
    "boundary": (integer_list, "X,Y,Z,T", "the quarks' boundary conditions: 1 is periodic, -1 antiperiodic"),
}


def exact_integer(text: str) -> int | float:
    """Exact for seeds of 64 bits. The parameter's own check refuses what is not whole."""
    try:
        return int(text)
    except ValueError:
        return number(text)


def or_auto(convert: Convert) -> Convert:
    return lambda text: AUTO if text.lower() == AUTO else convert(text)


# How to read one value of each kind of parameter.
_CONVERTERS: dict[type, Convert] = {Real: number, Whole: exact_integer, Word: str, Extents: str}


def physics_options(names: Iterable[str]) -> dict[str, Option]:
    options = {}
    for name in names:
        one = DEFINITIONS[name]
        if isinstance(one.kind, Record):
            continue
        convert, placeholder, text = _CONVERTERS[type(one.kind)], one.kind.placeholder, one.help
        options[name] = (or_auto(convert), f"{placeholder}|{AUTO}", text) if one.auto else (convert, placeholder, text)
    return options


def add_options(
    parser: Parser, title: str, options: Mapping[str, Option], defaults: Mapping[str, Any], lists: Mapping[str, Convert]
) -> None:
    """A group of options, each None if it is not given. Those named in `lists` take a list, read by its converter."""
    group = parser.add_argument_group(title)
    for name, (convert, placeholder, text) in options.items():
        if name in lists:
            words = f"; takes {placeholder}" if "|" in placeholder else ""
            convert, placeholder, text = lists[name], "LIST", text + words
        default = f" (default: {defaults[name]})" if name in defaults else ""
        group.add_argument(
            "--" + name.replace("_", "-"),
            type=argument(convert),
            metavar=placeholder,
            help=(text + default).replace("%", "%%"),
        )


def add_valence_options(parser: Parser) -> None:
    """The quarks of a program that measures on stored fields."""
    quarks = physics_options(OF_THE_QUARKS) | _OF_VALENCE_QUARKS
    defaults = {name: DEFINITIONS[name].default for name in OF_THE_QUARKS if name != "kappa"}
    add_options(parser, "quarks", quarks, defaults | {"kappa_spatial": "kappa", "boundary": "1,1,1,-1"}, {})
