"""Options from a TOML file that stands among a program's paths. Its keys are the names of the options."""

import argparse
import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...lattice.io.files.text import shown
from ...lattice.io.toml_files import read_toml
from ...lattice.runtime.errors import InputError
from ...lattice.runtime.parallel import on_root
from .options import Parser


def _word(key: str, value: Any, known: Sequence[str]) -> str:
    if key not in known:
        nearest = difflib.get_close_matches(key, known, n=1)
        raise InputError(f"unknown key {shown(key)}; " + (f"did you mean {nearest[0]}?" if nearest else "see --help"))
    parts = value if isinstance(value, list) else [value]
    if any(isinstance(part, bool) or not isinstance(part, int | float | str) for part in parts):
        raise InputError(f"{key} must be a number, a text or a list of numbers")
    return f"--{key.replace('_', '-')}={','.join(map(str, parts))}"


def parse_with_file(parser: Parser, words: Sequence[str]) -> argparse.Namespace:
    """For a parser with `paths`, whose options all take a value and default to None. Those typed win. Collective."""
    options = parser.parse(words)
    files: list[Path] = [path for path in options.paths if path.suffix.lower() == ".toml"]
    if not files:
        return options
    paths = [path for path in options.paths if path not in files]
    if len(files) > 1 or not paths:
        raise InputError("give gauge files or run folders, and at most one TOML file of options")
    values = on_root(MPI.COMM_WORLD, lambda: read_toml(files[0]))
    known = [name for name in vars(options) if name != "paths"]
    typed = {name: value for name in known if (value := getattr(options, name)) is not None}
    try:
        stated = [_word(key, value, known) for key, value in values.items() if key not in typed]
        options = parser.parse([*stated, "--", *map(str, options.paths)])
    except InputError as error:
        raise InputError(f"{files[0]}: {error}") from None
    vars(options).update(typed, paths=paths)
    return options
