"""Simulation of full QCD. The public names are those in `__all__`.

From the bottom up: linear, dynamics, determinants, observables, parameters.py, hmc, storage, chains, batch. Each
imports only those before it.
"""

from .batch.flow_job import flow_fields
from .batch.hadron_job import hadron_correlators
from .batch.many_fields import measure_fields, pion_correlators
from .chains.chain import Chain
from .chains.scan_job import run_scan
from .chains.stopping import Stop
from .dynamics.force_checks import check_force
from .dynamics.terms import Term
from .linear.propagator import solve
from .observables.flow import wilson_flow
from .observables.hadrons.correlators import hadron_correlator
from .observables.measurement import measure
from .observables.pion import pion_correlator
from .parameters import Parameters

__all__ = [
    "Chain",
    "Parameters",
    "Stop",
    "Term",
    "check_force",
    "flow_fields",
    "hadron_correlator",
    "hadron_correlators",
    "measure",
    "measure_fields",
    "pion_correlator",
    "pion_correlators",
    "run_scan",
    "solve",
    "wilson_flow",
]
