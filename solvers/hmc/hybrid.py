"""One trajectory of Hybrid Monte Carlo for the weight det(D†D + λ²) exp(−S_g − S_own).

With the source on the even sites, the first factor is |det D_oo|² det(M†M + 4λ²), where M is the even-odd Schur
complement. What the even-odd split leaves of a clover term shares the level of the heaviest quark term.
S_own is the sum of a user's terms. They share the innermost level of the integrator with the gauge action S_g.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from ...lattice.fields.gauge import GaugeField
from ...lattice.fields.packed_links import MOMENTUM_COMPONENTS
from ...lattice.fields.physics import quarks_of
from ...lattice.fields.wilson import WilsonOperator
from ...lattice.geometry.noise import Noise
from ...lattice.runtime.timers import Timers
from ...lattice.simd.layout import Field
from ..dynamics.actions import Action
from ..dynamics.clover_determinant import CloverDeterminant
from ..dynamics.force_checks import stiffness
from ..dynamics.gauge_action import STIFFNESS, gauge_action
from ..dynamics.integrators import Integrator, Level, RunawayError, scheme_of
from ..dynamics.pseudofermions import Determinant, Tolerances, split_determinant
from ..dynamics.terms import Term
from ..linear.cg import ConjugateGradient
from ..parameters import Parameters

_LARGEST_ENERGY = 1e100
_SHIFT_BYTES = 400  # per site, for two quark fields
_CLOVER_BYTES = 2500  # per site
_STOUT_BYTES = 1600  # per site, and on top of that for each step:
_STOUT_STEP_BYTES = 260
_TERM_BYTES = 4000  # per site, for a few plain copies of the links


@dataclass(frozen=True)
class Algorithm:
    """How a trajectory is integrated. It changes the cost and the acceptance, never the ensemble.

    The last of `inner_steps` is the gauge level's, or 0 if the gauge action shares the level outside. Each one before
    it gives a level of its own to one of the heaviest quark terms; the other terms share the outermost level.
    `force_tolerance` is the tuning's choice. Without it, the tolerances of the parameters hold as they stand.
    """

    integrator: str
    steps: int
    inner_steps: tuple[int, ...]
    mass_shifts: tuple[float, ...]
    force_tolerance: float | None = None


@dataclass(frozen=True)
class WarmUp:
    """Departures from the exact algorithm that carry a rough start past zero modes and large dH."""

    leniency: float = 0.0  # taken off dH in the Metropolis test
    regulator: float = 0.0  # added to M†M


@dataclass(frozen=True)
class Outcome:
    accepted: bool
    dH: float
    iterations: int
    work: float  # of the solver
    variance: float  # an estimate of the variance of dH for this algorithm
    cut_short: bool  # whether it ran away; dH is then a lower bound
    heavy_work: float = 0.0  # the part of `work` that the heaviest quark term took
    force_error: float | None = None  # the norm of the error of the quark force at the end, if it was measured


def bytes_per_site(parameters: Parameters) -> int:
    """A bound on the memory of a chain, above that of the interpreter. For a user's terms it is only a guess."""
    quarks = quarks_of(parameters)
    stout = _STOUT_BYTES + _STOUT_STEP_BYTES * quarks.stout_steps if quarks.stout_steps else 0
    improved = _CLOVER_BYTES * bool(quarks.csw) + stout if quarks.kappa or quarks.kappa_spatial else 0
    return _built_in_bytes(parameters) + improved + _TERM_BYTES * bool(parameters.terms)


def _built_in_bytes(parameters: Parameters) -> int:
    if any(int(extent) % 2 for extent in parameters.lattice):
        return 12000  # lanes stay empty, and quark fields fill all sites
    quarks = quarks_of(parameters)
    if not (quarks.kappa or quarks.kappa_spatial):
        return 4500
    return 8000 + _SHIFT_BYTES * max(len(parameters.mass_shifts or ()) - 2, 0)


class HybridMonteCarlo:
    """Updates `field` in place. Every method is collective.

    `terms` are the user's. The tuning sets `own_beta` to what `measure_own_beta` has found for them.
    """

    def __init__(self, field: GaugeField, parameters: Parameters, terms: Sequence[Term] = ()) -> None:
        self.terms = terms
        self.own_beta = 0.0
        self.field = field
        self.parameters = parameters
        self.quarks = quarks = quarks_of(parameters)
        self.solver = None
        if quarks.kappa or quarks.kappa_spatial:
            operator = WilsonOperator.of(field, quarks)
            schur = quarks.allows_even_odd(field.lattice.shape) and (
                quarks.diagonal_is_regular or quarks.source_is_even
            )
            symmetric = schur and bool(quarks.csw) and not quarks.pion_source  # the source is defined with the other M
            limit = parameters.max_iterations
            self.solver = ConjugateGradient(operator, schur, max_iterations=limit, symmetric=symmetric)
        # Plain Wilson quarks have no chain rule to share.
        self._links = self.solver.matrix.links if self.solver and (quarks.csw or quarks.stout_steps) else None
        self.timers = self.solver.timers if self.solver else Timers()
        self._copy: tuple[int, Field] | None = None

    def links_copy(self) -> Field:
        """A copy of the present links, which nobody may change. Callers share it, to save memory."""
        if self._copy is None or self._copy[0] != self.field.packed.version:
            self._copy = None
            self._copy = self.field.packed.version, self.field.packed.data.copy()
        return self._copy[1]

    def levels(self, algorithm: Algorithm, regulator: float = 0.0) -> list[Level]:
        parameters = self.parameters
        gauge = [gauge_action(parameters, self.field, self._links), *(one.bound_to(self.field) for one in self.terms)]
        if self.solver is None:
            return [Level(gauge, scheme_of(algorithm.integrator), algorithm.steps)]
        shifts = [self.quarks.source_strength**2 + regulator + shift for shift in (0, *algorithm.mass_shifts)]
        tuned = algorithm.force_tolerance
        tolerances = Tolerances(tuned or parameters.force_tolerance, parameters.action_tolerance, bool(tuned))
        quarks = split_determinant(self.solver, shifts, tolerances)
        shared = len(quarks) + 1 - len(algorithm.inner_steps)
        groups: list[list[Action]] = [[*quarks[:shared]]]
        groups += [[action] for action in quarks[shared:]]
        if self.solver.matrix.inverted_parts:
            groups[-1].append(CloverDeterminant(self.solver.matrix))
        if parameters.beta or self.terms:
            groups += [gauge] if algorithm.inner_steps[-1] else [groups.pop() + gauge]
        steps = (algorithm.steps, *algorithm.inner_steps)
        return [Level(group, scheme_of(algorithm.integrator, i), steps[i]) for i, group in enumerate(groups)]

    def refresh(self, algorithm: Algorithm, noise: Noise, regulator: float = 0.0) -> Integrator:
        """Draw the pseudofermions and the momenta."""
        levels, lattice = self.levels(algorithm, regulator), self.field.lattice
        for level in levels:
            for action in level.actions:
                action.refresh(noise)
        momenta = self.field.packed.layout.pack(noise.gaussian(lattice, "momenta", MOMENTUM_COMPONENTS))
        # Far more than all of H, which per site is about 16, plus 12 for each quark term, plus at most 9 β.
        most_kinetic = lattice.volume * (1000 + 100 * (self.parameters.beta + self.own_beta))
        moves_back = bool(algorithm.force_tolerance)
        return Integrator(self.field, momenta, levels, self.timers, most_kinetic, moves_back, self._links)

    def trajectory(
        self, algorithm: Algorithm, tau: float, noise: Noise, warm_up: WarmUp | None = None, probe: bool = False
    ) -> Outcome:
        """Propose a field and accept or reject it. After a `ConvergenceError` the field is the one that failed.

        With `probe`, H is read after every step, which tells far more about the size of dH than dH alone.
        A probe or a warm-up also measures the error of the force, if its tolerance is a tuned one.
        """
        is_tuning, force_error = probe or warm_up is not None, None
        warm_up = warm_up or WarmUp()
        iterations, work = self._counts()
        start, cut_short = self.links_copy(), False
        with self.timers.timing("heat bath and energy"):
            motion = self.refresh(algorithm, noise, warm_up.regulator)
            quarks = [one for level in motion.levels for one in level.actions if isinstance(one, Determinant)]
            energies = [motion.energy()]
            try:
                for _ in range(algorithm.steps - 1 if probe else 0):
                    motion.advance(tau / algorithm.steps, 1)
                    energies.append(motion.energy(rough=True))
                motion.advance(tau / algorithm.steps, 1 if probe else algorithm.steps)
                if is_tuning and algorithm.force_tolerance:
                    force_error = self._force_error(quarks)
                energies.append(motion.energy())
            except RunawayError as runaway:
                energies.append(min(_LARGEST_ENERGY, runaway.kinetic))
                cut_short = True
        dH = energies[-1] - energies[0]
        accepted = dH - warm_up.leniency < -math.log(noise.chance("metropolis"))
        if accepted:
            self.field.reunitarize()
        else:
            self.field.packed.restore(start)
        self._copy = None
        variance, heavy_work = 2 * statistics.variance(energies), quarks[-1].work if quarks else 0.0
        iterations, work = self._counts()[0] - iterations, self._counts()[1] - work
        return Outcome(accepted, dH, iterations, work, variance, cut_short, heavy_work, force_error)

    def _force_error(self, quarks: Sequence[Determinant]) -> float:
        layout = self.field.packed.layout
        error = layout.zeros(MOMENTUM_COMPONENTS)
        with quarks[0].matrix.links.derivative(error):
            for term in quarks:
                term.add_force_error(error)
        return math.sqrt(layout.dot(error, error))

    def measure_own_beta(self) -> float:
        """The β at which the gauge action needs steps as short as the user's terms need on the present field.

        It has two digits, so that the rounding errors of another rank grid do not change it.
        """
        actions = [term.bound_to(self.field) for term in self.terms]
        return float(f"{stiffness(actions, self.field) / STIFFNESS:.2g}")

    def solve_iterations(self, noise: Noise, regulator: float = 0.0, tolerance: float | None = None) -> int:
        """The iterations of one solve on the present field, without mass shifts."""
        before, _ = self._counts()
        if self.solver:
            tolerances = Tolerances(tolerance or self.parameters.force_tolerance, self.parameters.action_tolerance)
            [action] = split_determinant(self.solver, [self.quarks.source_strength**2 + regulator], tolerances)
            action.refresh(noise)
            action.value(rough=True)
        return self._counts()[0] - before

    def _counts(self) -> tuple[int, float]:
        return (self.solver.iterations, self.solver.work) if self.solver else (0, 0.0)
