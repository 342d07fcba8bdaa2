"""The plaquette, the energy and the topological charge of one field along its Wilson flow."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...lattice.fields.flow import LARGEST_STABLE_STEP, WilsonFlow
from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.packed_links import PackedLinks
from ...lattice.geometry.rank_grid import shape_text
from ...lattice.io.flow_tables import DECIMALS, largest_time
from ...lattice.io.tables import Table, table_from_rows
from ...lattice.runtime.checks import real_number
from ...lattice.runtime.errors import InputError

STEP = 0.05
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class Course:
    """So many equal steps."""

    step: float
    steps: int

    @classmethod
    def of(cls, shape: Sequence[int], time: float | None, step: float | None, notes: list[str]) -> Course:
        """From the user's values, of which None is the default."""
        step = STEP if step is None else round(real_number("step", step, 1e-6, 1), DECIMALS)
        if time is None:
            steps = max(math.floor(largest_time(min(shape)) / step + 1e-9), 1)
        else:
            steps = math.ceil(real_number("time", time, 0, 1e6) / step - 1e-6)
        if steps > _MOST_STEPS:
            raise InputError(f"the flow would take {steps} steps of {step:g}, but at most {_MOST_STEPS} are allowed")
        course = cls(step, steps)
        if time is not None and course.time > time + 1e-6 * step:
            notes.append(
                f"the time {time:g} is not a multiple of the step {step:g}, so the flow goes to {course.time:g}"
            )
        if step > LARGEST_STABLE_STEP:
            notes.append(f"steps of {step:g} make the flow unstable; use at most {LARGEST_STABLE_STEP}")
        if course.time > largest_time(min(shape)):
            notes.append(
                f"on {shape_text(shape)}, the radius sqrt(8t) of the flow is more than half of the shortest extent "
                f"after t = {largest_time(min(shape)):g}, so the later values depend on the size of the box"
            )
        return course

    @property
    def time(self) -> float:
        return round(self.steps * self.step, DECIMALS)

    def rows(self, links: PackedLinks) -> Iterator[dict[str, float]]:
        """Before the first step and after each. The links flow. Collective."""
        flow = WilsonFlow(links)
        for number in range(self.steps + 1):
            if number:
                flow.advance(self.step)
            yield {"flow_step": self.step, "flow_time": round(number * self.step, DECIMALS), **flow.observables()}


def wilson_flow(field: GaugeField, time: float | None = None, step: float | None = None) -> Table:
    """The Wilson flow of a field, with a row for t = 0 and for each step. The field is not changed. Collective.

    By default the step is 0.05, and the flow ends when its radius √(8t) is half of the shortest extent.
    """
    notes: list[str] = []
    course = Course.of(field.lattice.shape, time, step, notes)
    if not field.packed.is_in_su3():
        raise InputError("the flow needs links in SU(3); GaugeField.reunitarize() projects them")
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return table_from_rows(list(course.rows(field.packed.copy())))
