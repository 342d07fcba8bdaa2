"""Linear solvers, actions, integrators and the Markov chain."""

from .chain import Chain
from .measurement import measure
from .parameters import Parameters
from .pion import pion_correlator
from .propagator import solve
from .stopping import Stop

__all__ = [
    "Chain",
    "Parameters",
    "Stop",
    "measure",
    "pion_correlator",
    "solve",
]
