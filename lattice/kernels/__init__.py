"""The Cython kernels, built once for each instruction set. This module chooses among them at run time.

dirac.pyx has the Wilson operator and CG, gauge.pyx all that is made of links alone, and portable.pyx what
needs no vectors. The .pxi files are their parts. No kernel is compiled against MPI.
"""

import importlib
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from mpi4py import MPI

from ..runtime.errors import InputError
from .arguments import Field
from .portable import instruction_sets

if TYPE_CHECKING:
    from . import dirac, gauge

VECTOR_BYTES = {"baseline": 16, "neon": 16, "avx2": 32, "avx512": 64}


class DiracKernels(Protocol):
    BatchCG: "type[dirac.BatchCG]"
    Hopping: "type[dirac.Hopping]"
    Matrix: "type[dirac.Matrix]"
    OverlappedCG: "type[dirac.OverlappedCG]"
    ReproducibleSums: "type[dirac.ReproducibleSums]"
    dot: "Callable[[Field, Field], float]"
    site_dots: "Callable[[Field, Field, Field], None]"
    combine: "Callable[[Field, float, Field, float, Field], None]"
    multiply_sites: "Callable[[Field, Field, Field], None]"
    multiply_adds: Callable[[int, float], tuple[int, float]]


class GaugeKernels(Protocol):
    Plaquettes: "type[gauge.Plaquettes]"
    FieldStrength: "type[gauge.FieldStrength]"
    FieldStrengthForce: "type[gauge.FieldStrengthForce]"
    Rectangles: "type[gauge.Rectangles]"
    move: "Callable[[Field, Field, float, bool], None]"
    reunitarize: "Callable[[Field], None]"
    SecondDerivative: "type[gauge.SecondDerivative]"
    strength_squares: "Callable[[Field, Field], None]"
    through_exponential: "Callable[[Field, Field, Field], None]"
    build_clover: "Callable[[Field, Field, float], None]"
    invert_sites: "Callable[[Field, Field, Field], None]"
    add_trace_weights: "Callable[[Field, Field, float], None]"
    add_spinor_weights: "Callable[[Field, Field, Field, float], None]"


def choose_instruction_set(comm: MPI.Intracomm, wanted: str | None) -> str:
    """The wanted one, that of DENSEQCD_ISA, or the fastest that every rank's processor has. Collective."""
    offers, wishes = zip(*comm.allgather((instruction_sets(), wanted or os.environ.get("DENSEQCD_ISA"))), strict=True)
    common = [name for name in offers[0] if all(name in offer for offer in offers)]
    if not common:
        raise InputError("the ranks run on processors with no instruction set in common")
    if wishes[0] and wishes[0] not in common:
        raise InputError(f"the instruction set {wishes[0]!r} is not available; choose from {', '.join(common)}")
    return wishes[0] or common[-1]


def dirac_kernels(isa: str, precision: str) -> DiracKernels:
    return importlib.import_module(f".dirac_{isa}_{precision}", __name__)


def gauge_kernels(isa: str) -> GaugeKernels:
    return importlib.import_module(f".gauge_{isa}", __name__)
