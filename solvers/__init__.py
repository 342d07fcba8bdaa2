"""Linear solvers, actions, integrators and the Markov chain."""

from .chain import Chain
from .parameters import Parameters
from .propagator import solve

__all__ = [
    "Chain",
    "Parameters",
    "solve",
]
