"""The quark determinant as pseudofermion actions, for A = M†M.

With shifts a_0 < a_1 < … < a_n the weight det(A + a_0) splits into the ratios det(A + a_i)/det(A + a_i+1) and
det(A + a_n). The heat baths add up independent Gaussian fields η, so they need no Hermitian γ5 D and hold at any μ.

Every solve starts from a guess that depends on the present gauge field alone, which keeps HMC reversible.
The force may then be inexact: that lowers the acceptance, but leaves the ensemble as it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ...lattice.fields.hopping import SPINOR_COMPONENTS
from ...lattice.geometry.noise import Noise
from ...lattice.simd.layout import Field
from ..linear.cg import Solver

_ROUGH_TOLERANCE = 1e-4
_ROUGH_FACTOR = 10  # an error in the force gradient's displacement counts about this many times less than in a kick
_LOOSEST_FACTOR = 30
_TIGHTEST = 1e-13  # a residual that CG reaches easily with a shift
_ACTION_ERROR = 100  # the bound on the error of a term, in units of the action's tolerance
_MOST_GROWTH = 300  # of a heat bath's residual; beyond it, making up for that costs more than the solve that it saves


@dataclass(frozen=True)
class Tolerances:
    """Relative residuals of CG.

    `tuned` ones let each solve stop as early as its purpose allows. A term with the weight w then takes `force`/√w,
    which gives about the same error in all forces. The others hold for every solve as they stand.
    """

    force: float
    action: float
    tuned: bool = False

    def of_force(self, weight: float, rough: bool = False) -> float:
        if not self.tuned:
            return max(_ROUGH_TOLERANCE, self.force) if rough else self.force
        return self.force * min(max(weight**-0.5, 1), _LOOSEST_FACTOR) * (_ROUGH_FACTOR if rough else 1)


class Determinant:
    """det(A + a), with S = φ†(A + a)⁻¹φ and φ = M†η_1 + √a η_2."""

    kind = "quark force"

    def __init__(self, solver: Solver, shift: float, tolerances: Tolerances, name: str) -> None:
        self.solver = solver
        self.matrix = solver.matrix
        self.shift = shift
        self.tolerances = tolerances
        self.name = name
        self.weight = 1.0  # the factor of φ†(A + a)⁻¹φ in S
        self.phi = self.matrix.zeros()
        self.work = 0.0  # of the solver
        self._solved: tuple[int, Field] | None = None  # the field's version, and the solution on it
        self._known: tuple[int, float] | None = None  # the field's version, and φ†(A + a)⁻¹φ from the heat bath
        self._hint: Field | None = None

    def _gaussian(self, noise: Noise, index: int) -> Field:
        """η with the weight exp(−η†η)."""
        layout = self.matrix.layout
        values = noise.gaussian(layout.lattice, f"{self.name} {index}", SPINOR_COMPONENTS)
        eta = layout.pack(values, self.matrix.part)
        eta *= math.sqrt(0.5)
        return eta

    def _solve(self, source: Field, shift: float, tolerance: float, guess: Field | None = None) -> Field:
        before = self.solver.work
        x = self.solver.solve(source, shift, tolerance, guess, rough=self.tolerances.tuned)
        self.work += self.solver.work - before
        return x

    def _image(self, chi: Field, dagger: bool) -> Field:
        image = self.matrix.zeros()
        self.matrix.apply(image, chi, dagger)
        return image

    def _set_from(self, chi: Field) -> None:
        """φ = M†χ. Without a shift φ†A⁻¹φ is then χ†χ, which saves a solve."""
        self.phi = self._image(chi, dagger=True)
        self._known = self.matrix.field.packed.version, self.matrix.layout.dot(chi, chi)

    def _draw(self, noise: Noise) -> Field:
        phi = self._image(self._gaussian(noise, 1), dagger=True)
        if self.shift:
            phi += math.sqrt(self.shift) * self._gaussian(noise, 2)
        return phi

    def _heat_bath(self, noise: Noise) -> None:
        if self.tolerances.tuned and not self.shift:
            self._set_from(self._gaussian(noise, 1))
        else:
            self.phi = self._draw(noise)

    def refresh(self, noise: Noise) -> None:
        self._solved = self._hint = self._known = None
        self._heat_bath(noise)

    def _solution(self) -> Field:
        """(A + a)⁻¹φ as the force uses it."""
        version = self.matrix.field.packed.version
        if self._solved is None or self._solved[0] != version:
            self._solved = None  # frees its memory for the solve
            self._solved = version, self._solve(self.phi, self.shift, self.tolerances.of_force(self.weight), self._hint)
        self._hint = None
        return self._solved[1]

    def _accurate_solution(self) -> Field:
        """(A + a)⁻¹φ as the action uses it. A residual r changes `value` by at most w r†r/a."""
        tolerance = self.tolerances.action
        if self.tolerances.tuned and self.shift:
            most = self.weight * self.matrix.layout.dot(self.phi, self.phi) / self.shift
            tolerance = max(tolerance, math.sqrt(_ACTION_ERROR * tolerance / most))
        return self._solve(self.phi, self.shift, tolerance, self._solution())

    def add_force_error(self, momenta: Field) -> None:
        """momenta += the derivative as it is computed, less the accurate one."""
        self.matrix.add_force(momenta, self._solution(), -self.weight)
        accurate = self._accurate_solution()
        self.matrix.add_force(momenta, accurate, self.weight)
        self._solved = self.matrix.field.packed.version, accurate  # for `value`; the trajectory must be over

    def value(self, rough: bool = False) -> float:
        layout = self.matrix.layout
        if self._known and self._known[0] == self.matrix.field.packed.version:
            return self.weight * self._known[1]
        x = self._solution() if rough else self._accurate_solution()
        image = self.matrix.zeros()
        self.matrix.normal(image, x, self.shift)
        # This form is stationary in x, so its error is of second order in the residual.
        return self.weight * (2 * layout.dot(self.phi, x) - layout.dot(x, image))

    def add_derivative(self, momenta: Field, scale: float, rough: bool = False) -> None:
        if rough:
            # The next solve is on a field close to this one, and a function of it.
            self._solved = None
            x = self._hint = self._solve(self.phi, self.shift, self.tolerances.of_force(self.weight, rough=True))
        else:
            x = self._solution()
        self.matrix.add_force(momenta, x, -scale * self.weight)


class DeterminantRatio(Determinant):
    """det(A + a)/det(A + b) for b > a, with S = φ†φ + (b − a) φ†(A + a)⁻¹φ."""

    def __init__(self, solver: Solver, shift: float, heavier: float, tolerances: Tolerances, name: str) -> None:
        super().__init__(solver, shift, tolerances, name)
        self.heavier = heavier
        self.weight = heavier - shift

    def _draw(self, noise: Noise) -> Field:
        """φ = (A + b)⁻¹ [(A + a) η_3 + √(b − a) (M†η_1 + √a η_2)]."""
        source = self.matrix.zeros()
        self.matrix.normal(source, self._gaussian(noise, 3), self.shift)
        source += math.sqrt(self.weight) * super()._draw(noise)
        return self._solve(source, self.heavier, self.tolerances.action)

    def _heat_bath(self, noise: Noise) -> None:
        if self.shift or not self.tolerances.tuned:
            self.phi = self._draw(noise)
            return
        # The same φ is M†χ, for χ = (MM† + b)⁻¹ξ = (ξ − Mφ)/b and ξ = Mη_3 + √b η_1.
        dot, eta = self.matrix.layout.dot, self._gaussian(noise, 3)
        xi = self._image(eta, dagger=False)
        xi += math.sqrt(self.heavier) * self._gaussian(noise, 1)
        source = self._image(xi, dagger=True)
        growth = max(math.sqrt(dot(source, source) / dot(eta, eta)) / self.heavier, 1)  # M†χ = φ + residual/b
        if growth > _MOST_GROWTH or self.tolerances.action < growth * _TIGHTEST:
            self.phi = self._solve(source, self.heavier, self.tolerances.action)
            return
        phi = self._solve(source, self.heavier, self.tolerances.action / growth)
        xi -= self._image(phi, dagger=False)
        xi /= self.heavier
        self._set_from(xi)

    def value(self, rough: bool = False) -> float:
        return self.matrix.layout.dot(self.phi, self.phi) + super().value(rough)


def split_determinant(solver: Solver, shifts: Sequence[float], tolerances: Tolerances) -> list[Determinant]:
    """The terms of det(A + shifts[0]), the lightest first."""
    ratios = [
        DeterminantRatio(solver, light, heavy, tolerances, f"ratio {index}")
        for index, (light, heavy) in enumerate(pairwise(shifts))
    ]
    return [*ratios, Determinant(solver, shifts[-1], tolerances, "determinant")]
