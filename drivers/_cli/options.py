"""Command lines: a parser whose errors are `InputError`, and which guards outputs."""

import argparse
import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from mpi4py import MPI

from ...lattice.io.files.paths import as_file_path, as_path
from ...lattice.io.files.typed_numbers import integer as integer
from ...lattice.io.files.typed_numbers import integer_list as integer_list
from ...lattice.io.files.typed_numbers import lattice_list as lattice_list
from ...lattice.io.files.typed_numbers import number as number
from ...lattice.io.files.typed_numbers import number_list as number_list
from ...lattice.io.guard import Sort, check_outputs
from ...lattice.runtime.errors import InputError
from ...lattice.runtime.parallel import on_root

T = TypeVar("T")


@dataclass(frozen=True)
class _Destination:
    path: Path
    sort: Sort


class Parser(argparse.ArgumentParser):
    """An argument parser that takes `--mu -1:1:21`, refuses repeats and prints on rank 0 only.

    The type `Path` is for a file to read or a folder. A file to write has the type `output(sort)`.
    `refused` says why this program lacks some options that others have. The options in `repeatable` may come twice.
    """

    def __init__(self, *args: Any, refused: Mapping[str, str] | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **{"allow_abbrev": False, **kwargs})
        self._refused = refused or {}
        self.repeatable: set[str] = set()
        # argparse takes only plain negative numbers as values; no option of ours starts with a digit.
        self._negative_number_matcher = re.compile(r"-[\d.]")
        for kind, convert in ((Path, as_path), (int, integer), (float, number)):
            self.register("type", kind, argument(convert))

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)

    def parse(self, words: Sequence[str]) -> argparse.Namespace:
        """Parse the words after the program's name, and check the files that they would write. Collective."""
        # Text copied from a typeset page has other dashes.
        words = [re.sub(r"^−(?=[\d.])", "-", re.sub(r"^[–—−]{1,2}(?=[a-z])", "--", word)) for word in words]
        before_files = words[: words.index("--")] if "--" in words else words
        names = [word.split("=")[0] for word in before_files if word.startswith("--")]
        for name in names:
            if name in self._refused:
                raise InputError(f"{name} does not apply: {self._refused[name]}")
            if names.count(name) > 1 and name not in self.repeatable:
                raise InputError(f"{name} is given twice")
        options, unknown = self.parse_known_args(words)
        if unknown:
            word = unknown[0].split("=")[0]
            nearest = difflib.get_close_matches(word.lower(), self.option_names(words), n=1)
            hint = f"did you mean {nearest[0]}?" if nearest else "see --help"
            if not re.match(r"-+[^\W\d]", word):
                hint = "a list has commas and no spaces, and a path with spaces needs quotes"
            raise InputError(f"unknown argument {word}; {hint}")
        _guard(options)
        return options

    def option_names(self, words: Sequence[str] = ()) -> list[str]:
        """With those of the subcommand that the words choose."""
        names = list(self._option_string_actions)
        for action in self._actions:
            if isinstance(action.choices, dict):
                for command in [word for word in words if word in action.choices][:1]:
                    names += action.choices[command].option_names(words)
        return names


def _guard(options: argparse.Namespace) -> None:
    """Check each destination, and leave its path in its place."""
    given = [one for value in vars(options).values() for one in (value if isinstance(value, list) else [value])]
    inputs = [one for one in given if isinstance(one, Path)]
    destinations = {name: value for name, value in vars(options).items() if isinstance(value, _Destination)}
    if outputs := [(one.path, one.sort) for one in destinations.values()]:
        on_root(MPI.COMM_WORLD, lambda: check_outputs(outputs, inputs))
    vars(options).update({name: one.path for name, one in destinations.items()})


def output(sort: Sort) -> Callable[[str], Any]:
    """The argparse `type` of a file to write. `Parser.parse` turns its value into a checked `Path`."""

    def destination(text: str) -> _Destination:
        if text == "-":
            raise InputError("- cannot be used for the standard output; give the name of a file")
        return _Destination(as_file_path(text), sort)

    return argument(destination)


def argument(convert: Callable[[str], T]) -> Callable[[str], T]:
    """Wrap a converter as an argparse `type`, so that its `InputError` reaches the user unchanged."""

    def converted(text: str) -> T:
        try:
            return convert(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return converted
