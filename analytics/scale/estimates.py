"""t₀, w₀ and the topological charge of one ensemble, with their errors and flags.

A spline in t interpolates each field's t²E. A scale is where the mean of a curve g first rises through 0.3. To first
order one field moves it by −(g − 0.3)/⟨g'⟩, and the Γ-method gives the error of that series.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...lattice.fields.flow import LARGEST_STABLE_STEP
from ...lattice.io.flow_tables import largest_time
from ..arrays import Real
from ..statistics.gamma_method import CLOCK, MIN_INDEPENDENT, Estimate, Samples, drifts, replicas_disagree
from .flow_ensembles import FlowedField, FlowEnsemble

REFERENCE = 0.3
# Of the radius √(8t) to an extent. At t₀ the radius is about 0.42 fm, so this asks for a box of 1.2 fm.
BOX_FRACTION = 0.35
# Up to this step, t₀ and w₀² were within 3e-4 of those at step 0.0125, on quenched 8⁴ fields with β from 5 to 5.85.
FINE_STEP = 0.1
DEGREE = 5  # of the splines
# The charge is frozen if its nearest integer changes, or it decorrelates, less than once in so many fields.
FROZEN_FIELDS = 10
_SMOOTH_TIME = 0.25  # before it, the charge is not near an integer
_OF_THE_CHAIN = {"short", "drift", "replicas"}


@dataclass(frozen=True)
class Flows:
    """The curves of an ensemble that have one step size, each cut to the same number of steps."""

    ensemble: FlowEnsemble
    fields: tuple[FlowedField, ...]
    step: float
    steps: int

    @cached_property
    def times(self) -> Real:
        return np.asarray(self.fields[0].curve.rows["flow_time"][: self.steps + 1], float)

    def column(self, name: str) -> Real:
        """[time, field]."""
        return np.array([field.curve.rows[name][: self.steps + 1] for field in self.fields], float).T

    @cached_property
    def energies(self) -> Real:
        """t²E, [time, field]."""
        return self.times[:, None] ** 2 * self.column("energy")

    @cached_property
    def chains(self) -> dict[str, slice]:
        edges = [n for n, field in enumerate(self.fields) if not n or field.chain != self.fields[n - 1].chain]
        return {self.fields[a].chain: slice(a, b) for a, b in itertools.pairwise([*edges, len(self.fields)])}

    @cached_property
    def _samples(self) -> Samples:
        numbers, clock = np.array([(field.number, field.clock) for field in self.fields]).T
        return Samples([{"trajectory": numbers[c], CLOCK: clock[c]} for c in self.chains.values()], ["trajectory"])

    @property
    def spacing(self) -> float:
        """The trajectories from one field to the next."""
        return self._samples.spacing

    def mean(self, values: Real) -> Estimate:
        """Of one number for each field."""
        mean, series = self._samples.estimate(self._samples.mean(values)), [values[c] for c in self.chains.values()]
        doubts = ["drift"] * drifts(series) + ["replicas"] * replicas_disagree(series)
        return mean.flagged(doubts + ["short"] * (len(values) < MIN_INDEPENDENT))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(self.times, self.energies, min(DEGREE, self.steps))

    def curve(self, name: str, t: Any) -> tuple[Real, Real]:
        """What is 0.3 at `t0` or `w0`, and its slope, for each field: t²E, or t d/dt of that."""
        if name == "t0":
            return self._spline(t), self._spline(t, 1)
        factor = np.asarray(t)[..., None]
        return factor * self._spline(t, 1), self._spline(t, 1) + factor * self._spline(t, 2)

    def crossing(self, name: str) -> float:
        """The flow time at which the mean of `curve` first reaches 0.3, or NaN."""
        from scipy.optimize import brentq

        if not self.steps:
            return math.nan
        above = np.flatnonzero(self.curve(name, self.times)[0].mean(axis=1) > REFERENCE)
        if not len(above):
            return math.nan
        return float(brentq(lambda t: self.curve(name, t)[0].mean() - REFERENCE, *self.times[above[0] - 1 :][:2]))


def _merit(flows: Flows) -> tuple[Any, ...]:
    reaches = flows.energies.mean(axis=1).max() > REFERENCE
    return flows.step <= LARGEST_STABLE_STEP, reaches, len(flows.fields) if reaches else 0, flows.times[-1], -flows.step


def best_flows(ensemble: FlowEnsemble) -> Flows:
    """Of the sets of curves that reach t₀, the one with most fields. If none does, the one that goes furthest."""
    options = []
    for step, steps in sorted({(field.curve.step, field.curve.steps) for field in ensemble.fields}):
        fields = tuple(field for field in ensemble.fields if field.curve.step == step and field.curve.steps >= steps)
        options.append(Flows(ensemble, fields, step, steps))
    return max(options, key=_merit)


def box_flags(lattice: Sequence[int], time: float) -> list[str]:
    extents = {"box": min(lattice[:3]), "warm": lattice[3]}
    return [flag for flag, extent in extents.items() if time > largest_time(extent, BOX_FRACTION)]


def _scale(flows: Flows, name: str) -> Estimate:
    if math.isnan(time := flows.crossing(name)):
        return Estimate(flags=frozenset({"unreached"}))
    values, slopes = flows.curve(name, time)
    found = flows.mean(time - (values - REFERENCE) / slopes.mean())
    found = found.flagged(box_flags(flows.ensemble.lattice, time))
    found = found.flagged(["coarse"] * (flows.step > FINE_STEP or flows.steps < DEGREE))
    return found if name == "t0" else replace(found, value=math.sqrt(time), error=found.error / (2 * math.sqrt(time)))


def _is_frozen(flows: Flows, charges: Real, mean: Estimate) -> bool:
    """A charge that stays near one integer may seem to fluctuate fast, so the changes of sector are counted too."""
    changes = np.concatenate([np.diff(np.rint(charges[chain])) != 0 for chain in flows.chains.values()])
    is_stuck = len(changes) >= FROZEN_FIELDS // 2 and changes.sum() < len(changes) / FROZEN_FIELDS
    is_slow = "short" in mean.flags and 2 * mean.tau / flows.spacing > FROZEN_FIELDS
    return bool(is_stuck or is_slow)


@dataclass(frozen=True)
class FlowResults:
    flows: Flows
    charge_time: float  # the flow time nearest to t₀, or else the last
    charges: Real  # at that time
    estimates: dict[str, Estimate]  # by their columns


def flow_results(flows: Flows) -> FlowResults:
    estimates = {name: _scale(flows, name) for name in ("t0", "w0")}
    t0, lattice = estimates["t0"].value, flows.ensemble.lattice
    place = flows.steps if math.isnan(t0) else round(t0 / flows.step)
    charges, time = flows.column("topological_charge")[place], float(flows.times[place])
    mean, square, sites = flows.mean(charges), flows.mean(charges**2), math.prod(lattice)
    square = replace(square, value=square.value / sites, error=square.error / sites)
    of_the_box = box_flags(lattice, time if math.isnan(t0) else t0) + ["unreached"] * math.isnan(t0)
    estimates |= {
        "topological_charge": mean.flagged(of_the_box),
        "topological_susceptibility": square.flagged(of_the_box),
    }
    # The flow lowers the action, so a plaquette that falls is an error of the integrator.
    is_unstable = flows.step > LARGEST_STABLE_STEP or (np.diff(flows.column("plaquette"), axis=0) < -1e-6).any()
    doubts = ["unstable"] * bool(is_unstable) + ["frozen"] * (time >= _SMOOTH_TIME and _is_frozen(flows, charges, mean))
    # A quantity that seems to fluctuate fast is still coupled to the slow ones.
    doubts += estimates["t0"].flags & _OF_THE_CHAIN
    estimates["topological_susceptibility"] = estimates["topological_susceptibility"].flagged(mean.flags)
    return FlowResults(flows, time, charges, {name: one.flagged(doubts) for name, one in estimates.items()})
