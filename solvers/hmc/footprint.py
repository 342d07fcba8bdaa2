"""The memory that a chain needs, estimated from its parameters alone."""

import math
from collections.abc import Sequence

from mpi4py import MPI

from ...lattice.geometry.lattice import parse_shape
from ...lattice.geometry.rank_grid import largest_block, shape_text, surface
from ...lattice.runtime.memory import require_memory
from ..dynamics.gauge_action import has_rectangles
from ..linear.singular_values import memory_needed
from ..parameters import Parameters
from .hybrid import bytes_per_site

LINK_BYTES = 576  # per site
_PYTHON_BYTES = 80e6  # the interpreter, NumPy, HDF5 and MPI
_HALO_BYTES = 2500  # for each site of a face that another rank needs
_RECTANGLE_BYTES = 900  # per site, for the larger work array of the gauge force
_RECTANGLE_HALO_BYTES = 350
_IMPROVED_HALO_BYTES = 2600  # for the field strength, or the chain rule of stout links


def bytes_a_rank(parameters: Parameters, grid: Sequence[int]) -> float:
    """At the peak, on the rank with the largest block. Measurements come on top, but for the singular values."""
    shape = parse_shape(parameters.lattice)
    sites = math.prod(largest_block(shape, grid))
    faces = surface(shape, grid)
    rectangles = has_rectangles(parameters) * (_RECTANGLE_BYTES * sites + _RECTANGLE_HALO_BYTES * faces)
    halo = _HALO_BYTES + _IMPROVED_HALO_BYTES * bool(parameters.csw or parameters.stout_steps)
    count = parameters.singular_values if parameters.measure_every else 0
    spectrum = memory_needed(shape, count, math.prod(shape) / sites) if count else 0
    return _PYTHON_BYTES + bytes_per_site(parameters) * sites + halo * faces + rectangles + spectrum


def require_room(parameters: Parameters, grid: Sequence[int], comm: MPI.Intracomm) -> None:
    """Refuse the chain if the ranks of `comm`, each with a block of `grid`, do not fit on their nodes. Collective."""
    what = f"a chain on {shape_text(parse_shape(parameters.lattice))}"
    require_memory(comm, bytes_a_rank(parameters, grid), what)
