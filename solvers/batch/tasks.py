"""The work on one field, and its results in the journal. Only `Task.rows` and `Task.completed` communicate.

A result is the rows of one field at one point, with what tells that field from others. It is only taken in place of
new work if all settings are the same, and if the file still holds that field.
"""

import json
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ...lattice.fields.gauge import GaugeField
from ...lattice.io.gauge.header import Header
from ...lattice.io.journal import Journal
from ..observables.measurement import Row


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """One field. `labels` are the first columns of its rows, and `keeper` is the run whose folder keeps them.

    `points` are the parts of the work that go to the journal one by one, such as values of μ or numbers of sources.
    """

    header: Header
    labels: dict[str, Any]
    points: tuple[float, ...] = (0,)
    keeper: Path | None = None

    @abstractmethod
    def settings(self, rows: Sequence[Row] = ()) -> str:
        """All that a result depends on, beside its field and point. Rows that have failed may depend on more."""

    @abstractmethod
    def rows(self, field: GaugeField, points: Sequence[float]) -> Iterator[list[Row]]:
        """The rows of each point in turn, as JSON data. It may change the field. Collective."""

    def is_complete(self, rows: Sequence[Row]) -> bool:
        """Whether the earlier rows of a point have all that this task asks for."""
        return True

    def completed(self, field: GaugeField, rows: Sequence[Row]) -> list[Row]:
        """Such rows, with what they lack. Collective."""
        return list(rows)

    def identity(self, rows: Sequence[Row] = ()) -> str:
        return f"({str(self.header.path.resolve())!r}, {self.settings(rows)})"


def same_field(plaquette: float, other: float) -> bool:
    """To the rounding of a sum over any number of ranks."""
    return abs(plaquette - other) <= 1e-13


class Result(NamedTuple):
    plaquette: float
    rows: list[Row]
    fingerprint: int | None = None  # some tables and older journals have none

    def is_of(self, plaquette: float, loop: complex, fingerprint: int) -> bool:
        """The plaquette alone would not notice a shift, or a rotation by the centre of SU(3)."""
        if self.fingerprint is not None:
            return self.fingerprint == fingerprint
        row = self.rows[0]
        stated = complex(row.get("polyakov_re", loop.real), row.get("polyakov_im", loop.imag))
        return same_field(self.plaquette, plaquette) and abs(stated - loop) <= 1e-12


Known = dict[float, Result]  # by point


def record(journal: Journal, task: Task, point: float, result: Result) -> None:
    journal.append(0, json.dumps([task.identity(result.rows), point, *result]).encode())


def recorded(journal: Journal | None) -> defaultdict[str, Known]:
    """By the identity of their task."""
    results: defaultdict[str, Known] = defaultdict(dict)
    for _, text in journal.records() if journal else ():
        identity, point, *result = json.loads(text)
        results[identity][point] = Result(*result)
    return results
