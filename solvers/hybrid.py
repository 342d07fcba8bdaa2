"""One trajectory of Hybrid Monte Carlo for the weight det(D†D + λ²) exp(−S_g)."""

import math
from dataclasses import dataclass

from ..lattice.gauge import MOMENTUM_COMPONENTS, GaugeField
from ..lattice.layout import Field
from ..lattice.noise import Noise
from ..lattice.wilson import WilsonOperator
from .actions import Action, GaugeAction
from .cg import ConjugateGradient
from .integrators import SCHEMES, Level, integrate
from .parameters import Parameters, spatial_kappa
from .pseudofermions import Tolerances, split_determinant


@dataclass(frozen=True)
class Algorithm:
    """How a trajectory is integrated. It changes the cost and the acceptance, never the ensemble.

    The last of `inner_steps` is the gauge level's. Each one before it gives a level of its own to one of the
    heaviest quark terms; the other terms share the outermost level.
    """

    integrator: str
    steps: int
    inner_steps: tuple[int, ...]
    mass_shifts: tuple[float, ...]


@dataclass(frozen=True)
class Outcome:
    accepted: bool
    dH: float
    iterations: int
    work: float


class HybridMonteCarlo:
    """Updates `field` in place. Every method is collective."""

    def __init__(self, field: GaugeField, parameters: Parameters) -> None:
        self.field = field
        self.parameters = parameters
        self.solver = None
        if parameters.kappa or spatial_kappa(parameters):
            operator = WilsonOperator(
                field, parameters.kappa, parameters.mu, kappa_spatial=spatial_kappa(parameters)
            )
            # A pion source shifts D†D. The same shift of the Schur complement would be another theory.
            schur = field.lattice.even_odd and not parameters.pion_source
            self.solver = ConjugateGradient(operator, schur, max_iterations=parameters.max_iterations)

    def levels(self, algorithm: Algorithm) -> list[Level]:
        parameters, scheme = self.parameters, SCHEMES[algorithm.integrator]
        gauge = GaugeAction(self.field, parameters.beta)
        if self.solver is None:
            return [Level([gauge], scheme, algorithm.steps)]
        shifts = [parameters.pion_source**2 + shift for shift in (0, *algorithm.mass_shifts)]
        tolerances = Tolerances(parameters.force_tolerance, parameters.action_tolerance)
        terms: list[Action] = [*split_determinant(self.solver, shifts, tolerances), gauge]
        shared = len(terms) - len(algorithm.inner_steps)
        inner = [
            Level([term], scheme, n) for term, n in zip(terms[shared:], algorithm.inner_steps, strict=True)
        ]
        return [Level(terms[:shared], scheme, algorithm.steps), *(inner if parameters.beta else inner[:-1])]

    def refresh(self, levels: list[Level], noise: Noise) -> Field:
        """Draw the pseudofermions, and return new momenta."""
        for level in levels:
            for action in level.actions:
                action.refresh(noise)
        return self.field._layout.pack(noise.gaussian(self.field.lattice, "momenta", MOMENTUM_COMPONENTS))

    def energy(self, levels: list[Level], momenta: Field) -> float:
        """H = Σ tr P² + S."""
        kinetic = self.field._layout.dot(momenta, momenta) / 2
        return kinetic + sum(action.value() for level in levels for action in level.actions)

    def trajectory(self, algorithm: Algorithm, tau: float, noise: Noise, leniency: float = 0.0) -> Outcome:
        """Propose a field and accept or reject it. After a `ConvergenceError` the field is the one that failed.

        A `leniency` is taken off dH in the Metropolis test, which is only for warming up.
        """
        iterations, work = self._counts()
        start = self.field._data.copy()
        levels = self.levels(algorithm)
        momenta = self.refresh(levels, noise)
        before = self.energy(levels, momenta)
        integrate(self.field, momenta, levels, tau)
        dH = self.energy(levels, momenta) - before
        accepted = math.isfinite(dH) and dH - leniency < -math.log(noise.chance("metropolis"))
        if accepted:
            self.field.reunitarize()
        else:
            self.field._restore(start)
        return Outcome(accepted, dH, self._counts()[0] - iterations, self._counts()[1] - work)

    def _counts(self) -> tuple[int, float]:
        return (self.solver.iterations, self.solver.work) if self.solver else (0, 0.0)
