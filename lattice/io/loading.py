"""From a header to a checked field that is split over the ranks. Collective."""

import math

from ..errors import InputError
from ..gauge import GaugeField
from ..geometry import Lattice
from ..memory import require_memory
from ..rank_grid import largest_block, shape_text
from .header import Header
from .soundness import Findings, file_faults, full_links, joined, take_census

_BYTES_A_SITE = 3000  # the peak while a field is read, checked and written again


def load(header: Header, lattice: Lattice) -> tuple[GaugeField, Findings]:
    """The links exactly as the file has them, if they pass every check."""
    path, comm = header.path, lattice.comm
    if header.shape != lattice.shape:
        raise InputError(f"{path} holds a {shape_text(header.shape)} lattice, not {shape_text(lattice.shape)}")
    needed = _BYTES_A_SITE * math.prod(largest_block(lattice.shape, lattice.grid))
    require_memory(comm, needed, f"the {shape_text(lattice.shape)} field in {path}")

    links, checksum = header.read_block(lattice), None
    if header.algorithm and header.checksum is not None:
        checksum = header.algorithm.over_ranks(comm, links, lattice.site_numbers)
    links = full_links(links)
    census = joined(comm.allgather(take_census(links, lattice.site_numbers)))
    field = GaugeField(lattice, links)
    del links
    values = (math.nan, math.nan) if census.defects else (field.plaquette(), field.link_trace())
    findings = Findings(checksum, census, *values)
    if faults := comm.bcast(file_faults(header, findings)):
        raise InputError(f"{path} cannot be used: {'; '.join(faults)}")
    return field, findings
