"""The measurements of a chain, on their way from its fields to its table. Every method that takes work is collective.

An exact measurement is the work of one rank. So on several ranks each field goes to another one and waits there,
while the chain goes on. When all of them hold a field, they measure at once. The rows are those of a lone rank.
"""

import time
from collections import deque
from dataclasses import dataclass, replace
from functools import partial

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.physics import quarks_of
from ...lattice.geometry.lattice import Lattice, parse_shape
from ...lattice.geometry.noise import Noise
from ...lattice.runtime.errors import RunError
from ...lattice.runtime.parallel import from_all
from ..hmc.footprint import bytes_a_rank
from ..observables.columns import Request, Values
from ..observables.measurement import (
    Row,
    RowMaker,
    check_fits,
    chosen_method,
    exact_values,
    links_on_rank,
    measure_rows,
    singular_value_columns,
)
from ..observables.measuring_ranks import measuring_ranks
from ..parameters import Parameters, ensemble_name, noise_stream

_IMPORT_SECONDS = 2.0  # the first measurement may also have to load SciPy


def chain_request(parameters: Parameters) -> Request:
    return Request(
        **vars(replace(quarks_of(parameters), mu=0.0)),
        method=parameters.measure_method,
        noise_vectors=parameters.noise_vectors,
        max_iterations=parameters.max_iterations,
        no_source_columns=parameters.no_source_columns,
        singular_values=parameters.singular_values,
    )


def chain_noise(parameters: Parameters, trajectory: int) -> Noise:
    """The chain's own generator, from which measurements draw for purposes of their own."""
    return Noise(parameters.seed, trajectory, noise_stream(parameters))


def check_measurable(parameters: Parameters, copies: int = 1) -> None:
    """Raise `InputError` if this machine cannot hold the measurements of `copies` such chains at once. One rank."""
    if parameters.measure_every:
        check_fits(parse_shape(parameters.lattice), chain_request(parameters), copies, "--measure-method")


def field_name(parameters: Parameters, trajectory: int) -> str:
    return f"trajectory {trajectory} of the chain {ensemble_name(parameters)}"


def measure_in_chain(field: GaugeField, parameters: Parameters, trajectory: int) -> Row:
    """The row of measurements.csv, after its `trajectory`. The field and the chain's noise are left as they are."""
    name, noise = field_name(parameters, trajectory), chain_noise(parameters, trajectory)
    return next(measure_rows(field, chain_request(parameters), [parameters.mu], noise, name))


@dataclass
class _Waiting:
    """`values` is None but on the rank that holds the field."""

    rank: int
    values: partial[Values] | None
    row: partial[Row]
    spectrum: Values  # all ranks find it together, while they have the field


class ChainMeasurements:
    """Fields enter with `add`. Their rows come from `rows`, and stay until they are dropped."""

    def __init__(self, lattice: Lattice) -> None:
        self.seconds: float | None = None  # that the last fields took at once
        self._lattice = lattice
        self._ranks: list[int] = []
        self._timings: deque[float] = deque(maxlen=3)  # in seconds per field
        self._spectrum_seconds = 0.0  # of the last field that was handed over
        self._entries: dict[int, _Waiting | Row] = {}  # by trajectory

    def __len__(self) -> int:
        return len(self._entries)

    def prepare(self, parameters: Parameters) -> None:
        """Choose the ranks that measure, or refuse if there is no memory for any."""
        lattice, request = self._lattice, chain_request(parameters)
        self._timings.clear()
        self._spectrum_seconds = 0.0
        if parameters.measure_every and self.is_exact(parameters) and not self._ranks:
            taken = bytes_a_rank(parameters, lattice.grid)
            self._ranks = measuring_ranks(lattice, request, taken, "--measure-method")

    def is_exact(self, parameters: Parameters) -> bool:
        return chosen_method(self._lattice.shape, chain_request(parameters)) == "exact"

    def expected_seconds(self, parameters: Parameters) -> float:
        """What a measurement adds to the chain's time, or 0 if nothing shows that yet. One rank."""
        if self._timings or not self.is_exact(parameters):
            return min(self._timings, default=0.0) + self._spectrum_seconds
        from ..observables.exact import seconds_needed  # SciPy's linear algebra is slow to import

        return seconds_needed(self._lattice.shape, chain_request(parameters)) / max(len(self._ranks), 1)

    def _took(self, seconds: float, fields: int = 1) -> None:
        self._timings.append(max(seconds - _IMPORT_SECONDS * (not self._timings), 0) / fields)

    def _waiting(self) -> dict[int, _Waiting]:
        return {number: entry for number, entry in self._entries.items() if isinstance(entry, _Waiting)}

    @property
    def can_wait(self) -> bool:
        """Whether all entries wait, and a rank is left for the next field."""
        return len(self._waiting()) == len(self) < len(self._ranks)

    def defers(self, parameters: Parameters) -> bool:
        """Whether `add` hands a field over, and leaves the exact work to `rows`."""
        return len(self._ranks) > 1 and self.is_exact(parameters)

    def add(self, field: GaugeField, parameters: Parameters, trajectory: int) -> None:
        request, busy = chain_request(parameters), {entry.rank for entry in self._waiting().values()}
        if not self.defers(parameters):
            start = time.monotonic()
            self._entries[trajectory] = measure_in_chain(field, parameters, trajectory)
            self._took(time.monotonic() - start)
            return
        rank, mu = next(rank for rank in self._ranks if rank not in busy), parameters.mu
        start, spectrum = time.monotonic(), singular_value_columns(field, request, mu)
        self._spectrum_seconds = time.monotonic() - start
        links, maker = links_on_rank(field, request, rank), RowMaker(field, request, field_name(parameters, trajectory))
        values = None if links is None else partial(next, exact_values(links, request, [mu]))
        self._entries[trajectory] = _Waiting(rank, values, partial(maker.row, mu), spectrum)

    def _measure(self, waiting: dict[int, _Waiting]) -> None:
        start = time.monotonic()
        outcome: Values | RunError | None
        try:
            outcome = next((entry.values() for entry in waiting.values() if entry.values), None)
        except RunError as error:
            outcome = error
        outcomes = from_all(self._lattice.comm, outcome)
        self.seconds = time.monotonic() - start
        self._took(self.seconds, len(self._ranks))
        failures = []
        for number, entry in waiting.items():
            if isinstance(result := outcomes[entry.rank], RunError):
                failures.append(f"trajectory {number}: {result}")
                del self._entries[number]
            else:
                self._entries[number] = entry.row(result) | entry.spectrum
        if failures:
            raise RunError(failures[0])

    def rows(self) -> list[Row]:
        """Measure what waits, and return all rows. A field on which that fails is reported, and dropped."""
        if waiting := self._waiting():
            self._measure(waiting)
        return [{"trajectory": number, **row} for number, row in self._entries.items() if isinstance(row, dict)]

    def drop(self, first: int = 0) -> None:
        """Forget the trajectories from `first` on."""
        self._entries = {number: entry for number, entry in self._entries.items() if number < first}
