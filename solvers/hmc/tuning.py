"""Thermalisation: warm up from a rough start, then choose the algorithm, then freeze it.

The first third is the warm-up. It is not exact: the Metropolis test is lenient, and a regulator added to M†M,
which fades away, carries the field past the zero modes that a disordered field has at large μ. After a rejection
it takes smaller steps. The rest of thermalisation is exact HMC, whose trajectories are the trials of a `Contest`.
Unless the steps are given, the warm-up already uses the likeliest contender for its present field. Both stages then
measure the error of the force, and the tolerance follows that.
A chain that tunes again holds another contest, with no warm-up.

Each candidate algorithm needs about four trials. With no thermalisation at all, the algorithm is a guess.
A user's terms enter as `own_beta` in the state. It is measured on the chain's field until a contest begins.
"""

import dataclasses
import math
from typing import Any

from ...lattice.geometry.noise import Noise
from ..dynamics.gauge_action import gauge_term
from ..parameters import MAX_STEPS, Parameters, is_auto
from .contest import Contender, Contest, Trial, contenders, sites
from .hybrid import Algorithm, HybridMonteCarlo, Outcome, WarmUp
from .schedule import Schedule
from .tolerance import tuned_tolerance, with_error

_LONGEST_WARM_UP = 60
_REGULATORS = (0.3, 1e-3)  # the first, and the last that is not zero
_LENIENCY = 0.02  # in dH, per site
_MOST_CARE = 16  # the most that steps shrink by
_ROUGH_DH = 0.1  # of the leniency. A larger dH heats the field, so the steps shrink although it is accepted
_ROUGH_SOLVE = 1e-4  # a tolerance that is reached in 1/_FULL_SOLVE of the iterations of the default one
_FULL_SOLVE = 2.3
_TRIALS_A_CONTENDER = 4
_HARDER = 1.5
_MEMORY = 100  # older trials are forgotten, since the field has moved on


def warm_up_length(parameters: Parameters) -> int:
    return min(math.ceil(parameters.thermalize / 3), _LONGEST_WARM_UP)


def algorithm_record(algorithm: Algorithm) -> dict[str, Any]:
    values = dataclasses.asdict(algorithm)
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items() if v is not None}


def of_terms(state: dict[str, Any]) -> dict[str, Any]:
    """What the state of a `Tuner` knows of a user's terms. This outlasts each tuning."""
    return {"own_beta": state["own_beta"]} if "own_beta" in state else {}


def restarted(state: dict[str, Any], done: int) -> dict[str, Any]:
    """The state of a `Tuner` that holds a new contest after the trajectory `done`."""
    kept = {"previous" if name == "frozen" else name: value for name, value in state.items()}
    return kept | {"field": [], "trials": [], "since": done}


class Tuner:
    """Runs the trajectories that tune. `state` is plain data, and all that a checkpoint needs."""

    def __init__(self, hmc: HybridMonteCarlo, state: dict[str, Any] | None = None) -> None:
        self.hmc = hmc
        self.parameters = parameters = hmc.parameters
        self._warm_up_length = warm_up_length(parameters)
        self._last = Schedule.of(parameters, state).last_of_tuning
        shifts = tuple(parameters.mass_shifts or ()) if hmc.solver else ()
        self._plain = Contender(parameters.integrator or "omelyan", shifts, bool(shifts))
        regulator = _REGULATORS[0] if parameters.start == "hot" else 0.0
        self.state = state or {}
        hmc.own_beta = self.state.get("own_beta", 0.0)
        if "own_beta" not in self.state:
            self._measure_terms()
        if "frozen" not in self.state:
            # The steps that are being replaced may be far off, so they count as much as the guess.
            care = math.sqrt(max(self.state.get("previous", {}).get("steps", 0) / self._guess, 1))
            fresh = {"care": care, "regulator": regulator, "iterations": 0.0, "field": [], "trials": []}
            self.state = fresh | self.state
        if not self._last:
            self._freeze()

    @property
    def _guess(self) -> int:
        """dH grows as √(sites) step², and 8 steps suit a unit length on 4⁴ at β = 6."""
        steps = 8 * self.parameters.tau * (sites(self.parameters) / 256) ** 0.125
        if (
            not self.hmc.solver or self.parameters.inner_steps
        ):  # so no inner steps adapt to a user's terms or to rectangles
            rectangles = max(gauge_term(self.parameters).wilson_beta - max(self.parameters.beta, 6), 0)
            steps *= math.sqrt(1 + (self.hmc.own_beta + rectangles) / 6)
        return min(math.ceil(steps), MAX_STEPS)

    def _measure_terms(self) -> None:
        if self.hmc.terms:
            self.hmc.own_beta = self.hmc.measure_own_beta()
            self.state = self.state | {"own_beta": self.hmc.own_beta}

    @property
    def algorithm(self) -> Algorithm:
        """That of production, once the tuning is over."""
        frozen: dict[str, Any] = {n: tuple(v) if isinstance(v, list) else v for n, v in self.state["frozen"].items()}
        return Algorithm(**frozen)

    def regulator(self, number: int) -> float:
        """That of the next trajectory, which has this number."""
        return self.state["regulator"] if number <= self._warm_up_length else 0.0

    def thermalize(self, noise: Noise) -> Outcome:
        """Run the trajectory numbered `noise.event`."""
        if not self.state["trials"]:
            self._measure_terms()
        if noise.event <= self._warm_up_length:
            outcome = self._warm_up(noise)
        elif self.parameters.steps:
            outcome = self.hmc.trajectory(self._plain_algorithm(), self.parameters.tau, noise)
        else:
            outcome = self._trial(noise)
        if noise.event == self._last:
            self._freeze()
        return outcome

    def _plain_algorithm(self) -> Algorithm:
        steps = self.parameters.steps or min(math.ceil(self._guess * self.state["care"]), MAX_STEPS)
        return self._plain.algorithm(steps, self.parameters, self.hmc.own_beta)

    def _algorithm(self, contender: Contender, steps: int) -> Algorithm:
        """With the tolerance that suits the latest trajectories, unless the user gave one."""
        algorithm = contender.algorithm(steps, self.parameters, self.hmc.own_beta)
        if not self.hmc.solver or not is_auto(self.parameters.force_tolerance):
            return algorithm
        tolerance = tuned_tolerance(self.parameters, self.state.get("force_errors", ()), self.state["iterations"])
        return dataclasses.replace(algorithm, force_tolerance=tolerance)

    def _note_error(self, algorithm: Algorithm, outcome: Outcome) -> None:
        if algorithm.force_tolerance and outcome.force_error is not None:
            errors = with_error(self.state.get("force_errors", ()), outcome.force_error, algorithm.force_tolerance)
            self.state = self.state | {"force_errors": errors}

    def _warm_up_algorithm(self, noise: Noise) -> Algorithm:
        if self.parameters.steps or not self.hmc.solver:
            return self._plain_algorithm()
        tolerance, factor = (_ROUGH_SOLVE, _FULL_SOLVE) if is_auto(self.parameters.force_tolerance) else (None, 1)
        iterations = factor * self.hmc.solve_iterations(noise, self.state["regulator"], tolerance)
        contender = contenders(self.parameters, iterations)[0]
        if not contender.mass_shifts:  # a rough field needs a gauge level
            contender = self._plain
        return self._algorithm(contender, contender.first_steps(self._guess * self.state["care"]))

    def _warm_up(self, noise: Noise) -> Outcome:
        care, regulator, algorithm = self.state["care"], self.state["regulator"], self._warm_up_algorithm(noise)
        tau = self.parameters.tau / (care if self.parameters.steps else 1)  # given steps stay as they are
        leniency = _LENIENCY * sites(self.parameters)
        outcome = self.hmc.trajectory(algorithm, tau, noise, WarmUp(leniency, regulator))
        if outcome.accepted:
            first, last = _REGULATORS
            is_rough = algorithm.mass_shifts and not self.parameters.steps and outcome.dH > max(_ROUGH_DH * leniency, 2)
            care = min(1.25 * care, _MOST_CARE) if is_rough else max(0.8 * care, 1.0)
            regulator *= (last / first) ** (1 / max(0.7 * self._warm_up_length, 1))
            regulator = regulator if regulator >= last else 0.0
        else:
            care, regulator = min(2 * care, _MOST_CARE), max(regulator, 0.01 * outcome.cut_short)
        self.state = self.state | {"care": care, "regulator": regulator}
        self._note_error(algorithm, outcome)
        return outcome

    def _contest(self) -> Contest:
        field = [Contender(name, tuple(shifts), *levels) for name, shifts, *levels in self.state["field"]]
        if not field:
            room = (self._last - max(self._warm_up_length, self.state.get("since", 0))) // _TRIALS_A_CONTENDER
            field = contenders(self.parameters, self.state["iterations"])[:room] or [self._plain]
        return Contest(self.parameters, field, [Trial(*trial) for trial in self.state["trials"]], self.hmc.own_beta)

    def _gauge_the_solver(self, noise: Noise) -> None:
        """Begin the contest, or begin it anew if solves are harder than its contenders were chosen for.

        At low temperature the spectrum of D fills in around zero, which the regulator has hidden.
        """
        iterations = self.hmc.solve_iterations(noise)
        if not self.state["trials"] or iterations > _HARDER * self.state["iterations"]:
            self.state = self.state | {"iterations": iterations, "field": [], "trials": []}

    def _trial(self, noise: Noise) -> Outcome:
        trials = [Trial(*trial) for trial in self.state["trials"]]
        if not trials or trials[-1].work is None:
            self._gauge_the_solver(noise)
        contest = self._contest()
        index, steps = contest.next_trial(self._plain_algorithm().steps)
        algorithm = self._algorithm(contest.field[index], steps)
        outcome = self.hmc.trajectory(algorithm, self.parameters.tau, noise, probe=True)
        self._note_error(algorithm, outcome)
        records = [*self.state["trials"], dataclasses.astuple(Trial.of(index, steps, outcome))]
        field = [dataclasses.astuple(contender) for contender in contest.field]
        self.state = self.state | {"field": field, "trials": records[-_MEMORY:]}
        return outcome

    def _freeze(self) -> None:
        if "frozen" in self.state:
            return
        algorithm = self._plain_algorithm()
        if self.state["trials"]:
            contest = self._contest()
            index, steps = contest.winner()
            algorithm = self._algorithm(contest.field[index], steps)
        frozen, changes = algorithm_record(algorithm), self.state.get("changes", [])
        if previous := self.state.get("previous"):
            changes = [*changes, {"first_trajectory": self._last + 1, "before": previous, "after": frozen}]
        self.state = {"frozen": frozen, **of_terms(self.state), **({"changes": changes} if changes else {})}
