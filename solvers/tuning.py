"""Choose the algorithm in thermalisation."""

import dataclasses
import math
from typing import Any

from ..lattice.noise import Noise
from .hybrid import Algorithm, HybridMonteCarlo, Outcome


class Tuner:
    """Runs the trajectories of thermalisation. `state` is plain data, and all that a checkpoint needs."""

    def __init__(self, hmc: HybridMonteCarlo, state: dict[str, Any] | None = None) -> None:
        self.hmc = hmc
        self.state = state or {"steps": math.ceil(10 * hmc.parameters.tau)}

    @property
    def algorithm(self) -> Algorithm:
        p = self.hmc.parameters
        return Algorithm(
            p.integrator or "omelyan",
            p.steps or self.state["steps"],
            tuple(p.inner_steps or (1,)),
            tuple(p.mass_shifts or ()),
        )

    def record(self) -> dict[str, Any]:
        return dataclasses.asdict(self.algorithm)

    def thermalize(self, noise: Noise) -> Outcome:
        leniency = 0.01 * self.hmc.field.lattice.volume * (3 * noise.event <= self.hmc.parameters.thermalize)
        outcome = self.hmc.trajectory(self.algorithm, self.hmc.parameters.tau, noise, leniency)
        self.state = {"steps": self.state["steps"] + (outcome.dH > 2)}
        return outcome
