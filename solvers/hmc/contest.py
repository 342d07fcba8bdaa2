"""Find the algorithm with the least cost of an accepted trajectory, from trial trajectories.

Costs are counted, in CG iterations, and never timed. So a seed fixes the choice on any machine.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..dynamics.gauge_action import gauge_term, has_rectangles
from ..dynamics.integrators import scheme_name, scheme_of
from ..parameters import MAX_STEPS, Parameters
from .hybrid import Algorithm, Outcome

# The cost of a force with its bookkeeping, in CG iterations in single precision on the same lattice.
_QUARK_FORCE_COST = 11.0
_CLOVER_COST = 24.0  # the term and its chain rule, once for each field on which quarks kick
_STOUT_COST = 18.0  # the same for each stout step
_GAUGE_FORCE_COST = 6.0
_RECTANGLE_FORCE_COST = 10.0  # on top of that
_TERM_FORCE_COST = 80.0  # of a user's terms: that of a Polyakov-loop source in NumPy
_ENDS_COST = 0.7  # heat bath and energies, in steps

_LEAST_ACCEPTANCE = 0.8  # below this, rejections come in runs and cost more than they seem to
_CORRELATION = 1.7  # readings of H along one trajectory scatter this much less in variance than dH does
_POOLING = 0.15  # trials whose step sizes differ by about this fraction count for one another
_UNSTABLE = 5.0  # a scatter of dH
_TRIALS_EACH = 3
HARD_SOLVE = 1000  # iterations
_DEPTH = 3  # of the spectrum, as `_shifts` takes it, where solves are not hard
_IMPROVED_DEPTHS = (60, 12)  # for a single shift. Dearer forces favour fewer steps, and so a smaller shift
_HOPELESS = 1.7  # a contender that seems this many times dearer than the best gets no more trials

# In pure gauge theory dH scatters by about this times √(sites) (step √β)^order.
_GAUGE_ERROR = {"omelyan": 0.07, "force-gradient": 0.028, "omelyan4": 0.003}
_GAUGE_DH = 0.15
_SHARED_GAUGE_DH = 0.2  # where each step of the gauge action costs a solve too


@dataclass(frozen=True)
class Contender:
    """An algorithm whose steps are still open."""

    integrator: str
    mass_shifts: tuple[float, ...] = ()
    heavy_level: bool = False  # whether the heaviest quark term has a level of its own
    shares_gauge: bool = False  # whether the gauge action is on the level of that term, and has none of its own

    def algorithm(self, steps: int, parameters: Parameters, own_beta: float = 0.0) -> Algorithm:
        """With the given inner steps, or else enough that the gauge level adds little to dH.

        A user's terms are on that level too, and count as so much more β.
        """
        if parameters.inner_steps is not None:
            return Algorithm(self.integrator, steps, tuple(parameters.inner_steps), self.mass_shifts)
        level = self.heavy_level + (not self.shares_gauge)  # that of the gauge action
        if not level:
            return Algorithm(self.integrator, steps, (0,), self.mass_shifts)
        scheme = scheme_of(self.integrator, level)
        drift = parameters.tau / steps * math.prod(max(scheme_of(self.integrator, i).drifts) for i in range(level))
        error = _GAUGE_ERROR[scheme_name(self.integrator, level)] * math.sqrt(sites(parameters))
        beta = gauge_term(parameters).wilson_beta + own_beta
        allowed = _SHARED_GAUGE_DH if self.shares_gauge else _GAUGE_DH
        gauge_steps = math.ceil(drift * math.sqrt(beta) * (error / allowed) ** (1 / scheme.order))
        inner = (1,) * (level - 1) + (max(gauge_steps, 1),) + (0,) * self.shares_gauge
        return Algorithm(self.integrator, steps, inner, self.mass_shifts)

    def first_steps(self, plain_steps: float) -> int:
        """A guess, from the steps that the Omelyan scheme needs without shifts."""
        easier = (0.33 if self.heavy_level else 0.5) if self.mass_shifts else 1
        return min(max(2, math.ceil(easier * (2 / scheme_of(self.integrator).forces) ** 0.7 * plain_steps)), MAX_STEPS)


@dataclass(frozen=True)
class Trial:
    contender: int
    steps: int
    scatter: float  # of dH
    work: float | None  # of the solver, a step; unknown if the trajectory was cut short
    heavy_share: float = 0.0  # the part of that work that the heaviest quark term took

    @classmethod
    def of(cls, contender: int, steps: int, outcome: Outcome) -> "Trial":
        scatter = math.sqrt(_CORRELATION * outcome.variance)
        work = None if outcome.cut_short else outcome.work / (steps + _ENDS_COST)
        return cls(contender, steps, scatter, work, outcome.heavy_work / (outcome.work or 1))


def sites(parameters: Parameters) -> int:
    return math.prod(map(int, parameters.lattice))


def _chain_rule_cost(parameters: Parameters) -> float:
    return _CLOVER_COST * bool(parameters.csw) + _STOUT_COST * parameters.stout_steps


def rounded(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    third = round(3 * math.log10(value))
    return float(f"{(1, 2, 5)[third % 3]}e{third // 3}")


def _shifts(iterations: float, count: int, depth: float = 1) -> tuple[float, ...]:
    """Shifts that cut the spectrum of M†M, which ends near 2, into equal ratios.

    `depth` extends it downwards, for single near-zero modes, which the iterations hardly show.

    They are rounded, so that one CG iteration more or less changes nothing.
    """
    condition = depth * max(iterations / 10, 3) ** 2
    return tuple(sorted({rounded(2 * condition ** (-i / (count + 1))) for i in range(1, count + 1)}))


def _splittings(parameters: Parameters, iterations: float) -> list[tuple[float, ...]]:
    if parameters.mass_shifts is not None or parameters.inner_steps is not None:
        return [tuple(parameters.mass_shifts or ())]
    if iterations > HARD_SOLVE:
        return [_shifts(iterations, 3, depth=100), _shifts(iterations, 3)]
    thresholds = ((300, (2, 1)), (90, (1,)), (70, (0, 1)), (0, (0,)))
    counts = next(counts for least, counts in thresholds if iterations > least)
    single = _IMPROVED_DEPTHS if _chain_rule_cost(parameters) else (_DEPTH,)
    return [_shifts(iterations, count, depth) for count in counts for depth in (single if count == 1 else (_DEPTH,))]


def contenders(parameters: Parameters, iterations: float) -> list[Contender]:
    """What is worth a trial if a solve takes so many iterations (0 without quarks), the likeliest first.

    Light terms have small but spiky forces, which suit the Omelyan scheme. The heaviest term and the gauge action have
    large and smooth ones, which suit the force gradient. A user's terms may be slow or stiff, so they keep their level.
    """
    given = parameters.integrator
    second, fourth, mixed = (given or name for name in ("omelyan", "force-gradient", "omelyan,force-gradient"))
    if not iterations:
        return [Contender(name) for name in dict.fromkeys((fourth, second, given or "omelyan4"))]
    shares = not parameters.terms and parameters.inner_steps is None
    first, *others = _splittings(parameters, iterations)
    if parameters.inner_steps is not None:
        field = [Contender(name, first, bool(first)) for name in (fourth, second)]
    elif iterations > HARD_SOLVE and others:
        field = [Contender(second, first), *(Contender(fourth, shifts, True) for shifts in (*others, first))]
    elif first:
        field = [
            Contender(mixed, first, True, shares),
            Contender(fourth, first),
            Contender(fourth, first, True, shares),
        ]
        field[2:2] = [Contender(mixed, shifts, True, shares) for shifts in others]
    else:
        field = [Contender(fourth), Contender(mixed), Contender(second, (), False, shares)]
        field[2:2] = [Contender(mixed, shifts, True, shares) for shifts in others]
    return list(dict.fromkeys(field))


class Contest:
    """What the trials so far say about the contenders."""

    def __init__(
        self, parameters: Parameters, field: Sequence[Contender], trials: Sequence[Trial], own_beta: float = 0.0
    ) -> None:
        self.own_beta = own_beta
        self.parameters = parameters
        self.field = field
        self.trials = [[trial for trial in trials if trial.contender == index] for index in range(len(field))]

    def acceptance(self, index: int, steps: int, explore: bool = False) -> float:
        """erfc(σ/√8) for the scatter σ of each trial, scaled to `steps`. A mean of these is robust to spikes."""
        order, total, weights = scheme_of(self.field[index].integrator).order, 0.0, 0.0
        for trial in self.trials[index]:
            ratio = trial.steps / steps
            # Longer steps may cross the limit of stability, so a choice judges them with a higher power.
            scatter = trial.scatter * ratio ** (order if ratio < 1 or explore else 1.5 * order)
            weight = (1 + (math.log(ratio) / _POOLING) ** 2) ** -3
            total, weights = total + weight * math.erfc(scatter / math.sqrt(8)), weights + weight
        return total / weights

    def _solver_work(self, trial: Trial, algorithm: Algorithm) -> float:
        """That of a trial, scaled to one step of `algorithm`. The steps of the heaviest term's level may differ."""
        contender, growth = self.field[trial.contender], 1.0
        if contender.heavy_level:
            tried = contender.algorithm(trial.steps, self.parameters, self.own_beta)
            growth = max(algorithm.inner_steps[0], 1) / max(tried.inner_steps[0], 1)
        return (trial.work or 0.0) * (1 + trial.heavy_share * (growth - 1))

    def _work(self, index: int, steps: int) -> float:
        algorithm = self.field[index].algorithm(steps, self.parameters, self.own_beta)
        solves = [self._solver_work(trial, algorithm) for trial in self.trials[index] if trial.work is not None]
        if not solves:
            return 1e12 * steps
        work, scheme = sum(solves) / len(solves) * (steps + _ENDS_COST), scheme_of(algorithm.integrator)
        if not work:  # no quarks
            return _GAUGE_FORCE_COST * scheme.forces * (steps + _ENDS_COST)
        terms = len(algorithm.mass_shifts) + 2 - len(algorithm.inner_steps)
        for level, inner in enumerate(algorithm.inner_steps, 1):
            work += _QUARK_FORCE_COST * scheme.forces * steps * terms
            # An outer level kicks on fields that the innermost one visits too, except for its force gradient.
            fields = scheme.forces if level == len(algorithm.inner_steps) else 2 * bool(scheme.displacement)
            work += _chain_rule_cost(self.parameters) * fields * steps
            if inner:
                steps, terms, scheme = steps * len(scheme.drifts) * inner, 1, scheme_of(algorithm.integrator, level)
        gauge = _GAUGE_FORCE_COST * bool(self.parameters.beta) + _TERM_FORCE_COST * bool(self.parameters.terms)
        gauge += _RECTANGLE_FORCE_COST * has_rectangles(self.parameters)
        return work + gauge * scheme.forces * steps

    def cost(self, index: int, steps: int, explore: bool = False) -> float:
        """The work for an accepted trajectory, with a steep penalty on a low acceptance."""
        acceptance = max(self.acceptance(index, steps, explore), 1e-3 * steps / MAX_STEPS)
        return self._work(index, steps) / acceptance * max(_LEAST_ACCEPTANCE / acceptance, 1) ** 4

    def best_steps(self, index: int, explore: bool) -> int:
        """The cheapest count near those tried. Only exploring may go below them."""
        tried = [trial.steps for trial in self.trials[index]]
        if min(trial.scatter for trial in self.trials[index]) > _UNSTABLE:  # no power law holds yet
            return min(2 * max(tried), MAX_STEPS)
        fewest = max(1, min(tried) * 2 // 3) if explore else min(tried)
        most = min(math.ceil(1.5 * max(tried)), MAX_STEPS)
        return min(range(fewest, most + 1), key=lambda steps: self.cost(index, steps, explore))

    def _ranking(self, explore: bool) -> list[tuple[float, int, int]]:
        choices = [(index, self.best_steps(index, explore)) for index, trials in enumerate(self.trials) if trials]
        return sorted((self.cost(index, steps, explore), index, steps) for index, steps in choices)

    def winner(self) -> tuple[int, int]:
        """The contender and its steps."""
        return self._ranking(explore=False)[0][1:]

    def next_trial(self, first_steps: int) -> tuple[int, int]:
        """Every contender that has a chance gets a few trials; after that the leader must keep its lead."""
        ranking = self._ranking(explore=True)
        for index, trials in enumerate(self.trials):
            if not trials:
                return index, self.field[index].first_steps(first_steps)
        open_cases = [
            (len(self.trials[index]), index, steps)
            for cost, index, steps in ranking
            if len(self.trials[index]) < (_TRIALS_EACH if cost < _HOPELESS * ranking[0][0] else 2)
        ]
        return min(open_cases)[1:] if open_cases else ranking[0][1:]
