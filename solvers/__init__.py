"""Linear solvers, actions, integrators and the Markov chain."""

from .chain import Chain
from .parameters import Parameters
from .propagator import solve
from .stopping import Stop

__all__ = [
    "Chain",
    "Parameters",
    "Stop",
    "solve",
]
