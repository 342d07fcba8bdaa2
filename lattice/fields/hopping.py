"""Set up one block of the hopping term H = 1 − D for the kernels: its weights, links and halos."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..geometry.rank_grid import largest_block
from ..simd.halo import BACKWARD, Halo
from ..simd.layout import BATCH, Field, Layout, Part, aligned_copy
from ..simd.stencil import Stencil, stencil_for
from .physics import Quarks

if TYPE_CHECKING:
    from ..kernels.dirac import Hopping

SPINOR_COMPONENTS = 24
FLOPS_PER_SITE = 1320  # the conventional count
_HALF_SPINOR_COMPONENTS = 12
_MATRIX_COMPONENTS = 18
# Links that take more than a core's own cache are stored as two rows, and the third is rebuilt.
_CACHE_BYTES = 2**19


def _weights(stencil: Stencil, quarks: Quarks) -> Field:
    """The factor of each lane, [dagger, kind, lane]. It includes the 2 of the projectors 1 ± γ_4."""
    forward, backward = (2 * quarks.kappa * math.exp(sign * quarks.mu) for sign in (1, -1))
    spatial = [quarks.kappa_spatial] * 6
    by_slot = np.array([[*spatial, forward, backward], [*spatial, backward, forward]])
    signs = np.where(stencil.wraps, np.array(quarks.boundary)[stencil.slots // 2, None], 1)
    return aligned_copy(by_slot[:, stencil.slots, None] * signs * stencil.live, stencil.layout.dtype)


def fits_in_cache(layout: Layout) -> bool:
    """Whether whole links do. That affects rounding, so it depends on sizes and never on timing."""
    lattice = layout.lattice
    sites = lattice.volume if lattice.reproducible else math.prod(largest_block(lattice.shape, lattice.grid))
    return sites * 8 * _MATRIX_COMPONENTS * layout.dtype.itemsize <= _CACHE_BYTES


def link_store(layout: Layout, part: Part) -> Field:
    """Room for the links of the hops to `part`. Its size tells the kernels their form; see stored_links.pxi."""
    if layout.precision == "batch":
        return layout.zeros(8 * _MATRIX_COMPONENTS // BATCH, part)
    return layout.zeros(8 * 6 * (3 if fits_in_cache(layout) else 2), part)


def short_links_in(store: Field) -> Field:
    """Room for links of 16 bits, in the memory of a store in single precision."""
    sites, _, lanes = store.shape
    return np.ndarray((sites, 8 * _MATRIX_COMPONENTS // 2, lanes), store.dtype, store)


def hopping_block(layout: Layout, part: Part, quarks: Quarks, store: Field) -> "Hopping":
    """The hops to the sites of `part`, whose links must still be loaded."""
    stencil = stencil_for(layout, part)
    return layout.kernels.Hopping(
        stencil,
        store,
        _weights(stencil, quarks),
        Halo(stencil, _HALF_SPINOR_COMPONENTS),
        Halo(stencil, _MATRIX_COMPONENTS, (BACKWARD,)),
    )
