"""The options that describe a chain, on the command line and in a TOML file."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...lattice.io.files.paths import as_path
from ...lattice.runtime.errors import InputError
from ...lattice.runtime.parallel import on_root
from ...solvers.dynamics.integrators import SCHEMES
from ...solvers.observables.columns import METHODS, NO_SOURCE_CHOICES
from ...solvers.parameters import NAMES, PHYSICS, SUMS, Parameters, overridden, resolved
from ...solvers.storage.run_record import read_input
from .options import Parser, integer_list, number, number_list
from .physics_options import Convert, Option, add_options, exact_integer, or_auto, physics_options


def _shifts(text: str) -> list[float]:
    return [] if text.lower() == "none" else number_list(text)


_GROUPS: dict[str, dict[str, Option]] = {
    "chain": {
        "thermalize": (exact_integer, "N", "the number of trajectories for thermalisation and tuning"),
        "trajectories": (
            exact_integer,
            "N",
            "the total number of trajectories after thermalisation; increase it to extend a chain",
        ),
        "tau": (number, "T", "the length of a trajectory"),
        "seed": (exact_integer, "N", "the seed of the random numbers, from 0 to 2^64 - 1"),
        "start": (str, "hot|cold|FILE", "the first configuration: random links, unit links, or a gauge file"),
        "save_every": (exact_integer, "N", "after thermalisation, save every Nth configuration in configs/; 0: none"),
        "measure_every": (
            exact_integer,
            "N",
            "after thermalisation, measure the quark observables on every Nth configuration; 0: on none",
        ),
        "measure_method": (str, "|".join(METHODS), "auto chooses exact on lattices up to about 6x6x6x4"),
        "noise_vectors": (exact_integer, "N", "the number of noise vectors per stochastic measurement"),
        "no_source_columns": (
            str,
            "|".join(NO_SOURCE_CHOICES),
            "in a run with a pion source, whether to measure the observables without the source too",
        ),
        "singular_values": (exact_integer, "N", "each measurement also gives the N lowest singular values of D"),
    },
    "algorithm": {
        "steps": (or_auto(exact_integer), "N", "the number of steps per trajectory on the integrator's outer level"),
        "integrator": (
            str,
            "|".join(SCHEMES),
            "the integration scheme of all levels, or a list with one for each level, the outermost first",
        ),
        "inner_steps": (
            or_auto(integer_list),
            "LIST",
            "for each inner level, the number of its steps per link update of the next outer level; "
            "the last entry is for the gauge action, and 0 puts that on the next outer level",
        ),
        "mass_shifts": (or_auto(_shifts), "LIST|none", "Hasenbusch splitting: the shifts that are added to M†M"),
        "force_tolerance": (
            or_auto(number),
            "R",
            "the relative residual at which CG stops when it computes the force; auto is tuned, or 1e-8 with --steps",
        ),
        "action_tolerance": (number, "R", "the relative residual at which CG stops when it computes the action"),
        "max_iterations": (exact_integer, "N", "the run ends with an error if a solve needs more iterations"),
        "sums": (str, "|".join(SUMS), "reproducible gives the same chain, bit for bit, on any number of ranks"),
        "retune": (
            exact_integer,
            "N",
            "tune the algorithm of an existing chain again, for N trajectories; to repeat this, give another N",
        ),
    },
}


def add_chain_options(
    parser: Parser, lists: Mapping[str, Convert] | None = None, other_defaults: Mapping[str, Any] | None = None
) -> None:
    """Add an option for each of `Parameters`. Those named in `lists` take a list, read by its converter."""
    parser.add_argument(
        "file", nargs="?", type=Path, metavar="RUN.toml", help="a file of parameters; options override its values"
    )
    defaults = resolved(Parameters()) | {"kappa_spatial": "kappa", **(other_defaults or {})}
    for title, options in {"physics": physics_options(PHYSICS), **_GROUPS}.items():
        add_options(parser, title, options, defaults, lists or {})


def given_values(options: argparse.Namespace, with_file: bool = True) -> dict[str, Any]:
    """What the file says, overridden by the command line. Collective."""
    file = options.file if with_file else None
    typed = {name: value for name in NAMES if (value := getattr(options, name, None)) is not None}
    return overridden(on_root(MPI.COMM_WORLD, lambda: read_input(file, typed)) if file else {}, typed)


def take_path(values: dict[str, Any], name: str) -> Path | None:
    """Remove the path `name` from a file's values."""
    value = values.pop(name, None)
    if value is not None and not (isinstance(value, str) and value.strip()):
        raise InputError(f"{name} must be a path in quotes, not {value!r}")
    return None if value is None else as_path(value)
