"""Warn early if a chain will spend most of its time on measurements. One rank, and no effect on the chain."""

import math
import statistics
import warnings
from collections import deque

from ...lattice.runtime.job import RankWarning
from ..hmc.schedule import Schedule
from ..parameters import Parameters, ensemble_name
from .chain_measurements import ChainMeasurements
from .stopping import duration_text

_WORTH_A_WORD = 60.0  # seconds of all remaining measurements
_TIMED = 3  # trajectories
# The chains of a scan are alike, so a process warns once for each lattice and way of measuring.
_told: set[tuple[object, ...]] = set()


class MeasuringTime:
    def __init__(self, measurements: ChainMeasurements) -> None:
        self._measurements = measurements
        self._trajectories: deque[float] = deque(maxlen=_TIMED)

    def check(self, parameters: Parameters, schedule: Schedule, done: int, seconds: float) -> None:
        """After the trajectory `done`, which took so many `seconds`, and before its measurement."""
        self._trajectories.append(seconds)
        every, kind = (
            parameters.measure_every,
            (parameters.lattice, parameters.measure_method, parameters.measure_every),
        )
        if not every or kind in _told or (len(self._trajectories) < _TIMED and not schedule.is_due(every, done)):
            return
        count = parameters.trajectories // every - schedule.produced(done - 1) // every
        measurement, trajectory = self._measurements.expected_seconds(parameters), statistics.median(self._trajectories)
        measuring, updating = count * measurement, (schedule.last - done + 1) * trajectory
        if measuring < max(updating, _WORTH_A_WORD):
            return
        _told.add(kind)
        if self._measurements.is_exact(parameters):
            cheaper = "--measure-method stochastic, which gives no determinant and so no sign and no reweighting"
        else:
            can_skip = parameters.pion_source and parameters.no_source_columns == "measure"
            cheaper = "fewer --noise-vectors" + " or --no-source-columns skip" * bool(can_skip)
        if parameters.singular_values:
            cheaper = f"fewer --singular-values, or {cheaper}"
        warnings.warn(
            f"the chain {ensemble_name(parameters)} will spend about {measuring / (measuring + updating):.0%} of its "
            f"time on measurements: {count} of them take about {duration_text(measurement)} each, and a trajectory "
            f"takes {duration_text(trajectory)}. With --measure-every {math.ceil(measurement / trajectory)} they would "
            f"take half of the time. Or use {cheaper}. You can change these options when you resume",
            RankWarning,
            stacklevel=1,
        )
